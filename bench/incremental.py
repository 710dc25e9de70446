"""Builds this project as a stage with a cache: cold, and then after several kinds of change."""

import argparse
import re
import subprocess
import time
from pathlib import Path

import installation
from installation import install, release_binary

# The title, the file that gets another line, and the value of a variable that the build does not use.
CHANGES = [
    ("Nothing is cached", "README.md", "1"),
    ("A change to the README", "README.md", "1"),
    ("A change to the command line's code", "cli/src/main.rs", "1"),
    ("A change to `Cargo.lock` as well, from the nearest cache", "Cargo.lock", "1"),
    ("Every source counts as changed", "README.md", "2"),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)
    installation.DEADLINE_SECONDS = 1800
    with install(binary, 1, None) as here:
        source = here.folder / "source"
        subprocess.run(["git", "clone", "--quiet", Path(__file__).resolve().parent.parent, source], check=True)
        cache = {"paths": "target/", "key": "Cargo.lock", "fallback": True}
        stage = {"cache": cache, "run": "cargo build --locked --offline", "env": {"CARGO_INCREMENTAL": "0"}}
        print("| Run | Crates compiled | Time | Of cold |\n|---|---|---|---|")
        cold = 0.0
        for number, (title, file, value) in enumerate(CHANGES, 1):
            comment = "//" if file.endswith(".rs") else "#"
            here.commit("source", {file: f"{(source / file).read_text()}{comment} {number}\n"}, title)
            polled = {"git": str(source), "poll": "never"}
            here.api.add(name="own", source=polled, env={"UNUSED": value}, stages={"build": stage})
            began = time.perf_counter()
            here.api.run("own")
            taken = time.perf_counter() - began
            cold = cold or taken
            log = here.api.fetch("GET", f"/pipelines/own/runs/{number}/stages/build/log").decode()
            compiled = len(re.findall(r"^ +Compiling ", log, re.MULTILINE))
            print(f"| {title} | {compiled} | {taken:.1f} s | {taken / cold:.2f} |", flush=True)


if __name__ == "__main__":
    main()
