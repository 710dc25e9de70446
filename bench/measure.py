"""Measures the release build, and in the same run the floors that its times are compared with."""

import argparse
import os
import re
import statistics
import subprocess
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

from installation import Installation, install, release_binary

SLOTS, TRIGGERS, CHAIN, NO_OPS, ROUNDS = 8, 20, 20, 200, 5


def median_ms(action: Callable[[], object]) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) * 1000

    return statistics.median(once() for _ in range(200))


def durable_write_ms(folder: Path) -> float:
    with open(folder / "floor", "wb", buffering=0) as file:

        def write() -> None:
            file.write(bytes(4096))
            os.fsync(file.fileno())

        return median_ms(write)


def stamp(here: Installation) -> str:
    return f"date +%s%N >> '{here.folder}/stamps'"


def stamps_of(here: Installation, pipeline: str) -> list[float]:
    """Runs the pipeline, and returns the times of the trigger and of each stamp in milliseconds."""
    triggered = time.time_ns()
    here.api.run(pipeline)
    file = here.folder / "stamps"
    stamps = [triggered, *map(int, file.read_text().split())]
    file.unlink()
    return [nanoseconds / 1e6 for nanoseconds in stamps]


def gaps(stamps: list[float]) -> list[float]:
    return [later - earlier for earlier, later in pairwise(stamps)]


def trigger_ms(here: Installation) -> float:
    here.api.add(name="one", stages={"only": {"run": stamp(here)}})
    return statistics.median(gaps(stamps_of(here, "one"))[0] for _ in range(TRIGGERS))


def hand_off_ms(here: Installation, **more: object) -> float:
    stages = {f"s{n}": {"run": stamp(here), "needs": [f"s{n - 1}"] if n else []} for n in range(CHAIN)}
    here.api.add(name="chain", stages=stages, **more)
    return statistics.median(gap for _ in range(ROUNDS) for gap in gaps(stamps_of(here, "chain"))[1:])


def no_op_ms(here: Installation) -> float:
    """From the trigger to a stage that needs all the others, shared out among those."""
    stages: dict[str, object] = {f"s{n}": {"run": "true"} for n in range(NO_OPS)}
    here.api.add(name="wide", stages={**stages, "last": {"run": stamp(here), "needs": list(stages)}})
    return statistics.median(gaps(stamps_of(here, "wide"))[0] for _ in range(ROUNDS)) / NO_OPS


def small_repository(folder: Path) -> str:
    folder.mkdir()
    for number in range(100):
        (folder / f"file-{number}").write_text(f"line {number}\n" * 100)
    git = ["git", "-C", str(folder), "-c", "user.name=bench", "-c", "user.email=bench@example.org"]
    for arguments in (["init", "-q", "-b", "main"], ["add", "."], ["commit", "-qm", "Files"]):
        subprocess.run([*git, *arguments], check=True)
    return str(folder)


def resident_mib(pid: int) -> float:
    found = re.search(r"VmRSS:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    parser.add_argument("--database", metavar="URL", help="an empty PostgreSQL database, in place of SQLite")
    options = parser.parse_args()
    binary = release_binary(options.binary)

    with install(binary, SLOTS, options.database) as here:
        memory = {"Idle server": resident_mib(here.server_pid), "Idle runner": resident_mib(here.runner_pid)}
        spawn = median_ms(lambda: subprocess.run(["/bin/sh", "-c", "true"], check=True))
        no_op = no_op_ms(here)
        times = {
            "Floor: spawning `sh -c true`": spawn,
            "Floor: a 4 KiB write with fsync": durable_write_ms(here.folder),
            "Trigger to first command": trigger_ms(here),
            "Hand-off": hand_off_ms(here),
            "Hand-off, with a checkout of 100 files": hand_off_ms(here, source=small_repository(here.folder / "git")),
            f"A no-op stage, on {SLOTS} slots ({1000 / no_op:.0f} a second)": no_op,
        }
        memory["Server, after all of the above"] = resident_mib(here.server_pid)

    print("| Measure | Median | In spawns of a shell |\n|---|---|---|")
    for name, milliseconds in times.items():
        print(f"| {name} | {milliseconds:.1f} ms | {milliseconds / spawn:.1f} |")
    size = binary.stat().st_size / 2**20
    print(f"\n| Resident memory | Size | In sizes of the binary ({size:.1f} MiB) |\n|---|---|---|")
    for name, mebibytes in memory.items():
        print(f"| {name} | {mebibytes:.1f} MiB | {mebibytes / size:.2f} |")


if __name__ == "__main__":
    main()
