"""Times `pipeline db migrate` on 1,000 small scripts against psql on the same statements.

Run it as `scripts/with-postgres python3 bench/migrate.py`.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from installation import release_binary

SCRIPTS = 1000
ROUNDS = 5

# Inserts are the hardest case, since the record is then most of the work.
KINDS: dict[str, Callable[[int], str]] = {
    "tables": lambda n: f"CREATE TABLE t{n} (id bigint PRIMARY KEY, name text NOT NULL);\n",
    "inserts": lambda n: (
        f"INSERT INTO notes VALUES ({n}, 'note');\n" if n > 1 else "CREATE TABLE notes (id int, t text);\n"
    ),
}


def on_new_database(server: str, command: list[str | Path]) -> float:
    """Times the command, which is given the database's URL last."""
    reset = ["-c", "DROP DATABASE IF EXISTS bench", "-c", "CREATE DATABASE bench", "-c", "CHECKPOINT"]
    subprocess.run(["psql", f"{server}/postgres", *reset], check=True, capture_output=True)
    start = time.perf_counter()
    subprocess.run([*command, f"{server}/bench"], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)
    server = os.environ.get("PIPELINE_TEST_POSTGRES") or parser.error("run this through scripts/with-postgres")

    print("| 1,000 scripts of | psql | `pipeline db migrate` | Ratio |\n|---|---|---|---|")
    for kind, statement in KINDS.items():
        with tempfile.TemporaryDirectory() as scratch:
            folder, whole = Path(scratch, "scripts"), Path(scratch, "whole.sql")
            folder.mkdir()
            for number in range(1, SCRIPTS + 1):
                (folder / f"{number}_change.sql").write_text(statement(number))
            whole.write_text("".join(statement(number) for number in range(1, SCRIPTS + 1)))
            bare: list[str | Path] = ["psql", "--quiet", "--set=ON_ERROR_STOP=1", "--file", whole]
            ours: list[str | Path] = [binary, "db", "migrate", "--path", folder, "--url"]
            pairs = [(on_new_database(server, bare), on_new_database(server, ours)) for _ in range(ROUNDS)]
        floor, own = (statistics.median(times) for times in zip(*pairs, strict=True))
        print(f"| {kind} | {floor:.2f} s | {own:.2f} s | {own / floor:.2f} |")


if __name__ == "__main__":
    main()
