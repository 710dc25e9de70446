"""What both contenders are given to do, and how it is timed."""

import os
import random
import re
import statistics
import subprocess
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

SLOTS, TRIGGERS, CHAIN, NO_OPS = 8, 20, 20, 200
LOG_LINES, ARTIFACT_MIB = 1_000_000, 256
FILES, FILES_PER_FOLDER = 20_000, 20
# What a stage does to a checkout that it does not leave as it is.
EDIT = "echo more >> src/part-0/module-0/file-0.txt; mkdir build; touch build/app src/part-1/module-30/file.o"
SECRET = "the-secret-to-be-masked"

# Milliseconds, or MiB, by the name of the measure.
Figures = dict[str, float]


def make_data(folder: Path) -> None:
    """`log` has lines of 100 bytes, one in a thousand with the secret. `artifact` does not compress."""
    rng = random.Random(1)
    with open(folder / "log", "w") as log, open(folder / "artifact", "wb") as artifact:
        for number in range(LOG_LINES):
            log.write(f"{number:07} test {rng.getrandbits(96):x} {'ok' if number % 1000 else SECRET}".ljust(99) + "\n")
        artifact.writelines(rng.randbytes(2**20) for _ in range(ARTIFACT_MIB))
    make_repository(folder / "small", 100, rng)
    make_repository(folder / "large", FILES, rng)
    os.sync()


def make_repository(folder: Path, files: int, rng: random.Random) -> None:
    """The files lie under `src`, and have 4.5 kB on average. They compress about as well as source code."""
    words = [f"{rng.getrandbits(rng.randint(8, 40)):x}" for _ in range(2000)]
    lines = [" " * rng.choice([0, 4, 8]) + " ".join(rng.choices(words, k=6)) + "\n" for _ in range(4000)]
    for number in range(files):
        inner = number // FILES_PER_FOLDER
        path = folder / f"src/part-{inner // 25}/module-{inner}/file-{number}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(rng.choices(lines, k=rng.randint(1, 190))))
    git: list[str | Path] = ["git", "-C", folder, "-c", "user.name=Web team", "-c", "user.email=team@example.org"]
    for command in ["init --quiet --initial-branch=main", "add --all", "-c gc.auto=0 commit -qm Files", "gc --quiet"]:
        subprocess.run([*git, *command.split()], check=True)


class Stamps:
    """A file to which jobs add the time."""

    def __init__(self, folder: Path) -> None:
        self.file = folder / "stamps"
        self.command = f"date +%s%N >> '{self.file}'"

    def gaps(self, run: Callable[[], object]) -> list[float]:
        """In milliseconds: from now to the first stamp, and from each to the next."""
        start = time.time_ns()
        run()
        stamps = [start, *map(int, self.file.read_text().split())]
        self.file.unlink()
        return [(later - earlier) / 1e6 for earlier, later in pairwise(stamps)]

    def median(self, run: Callable[[], object], rounds: int, skip: int = 0) -> float:
        return statistics.median(gap for _ in range(rounds) for gap in self.gaps(run)[skip:])


def mebibytes(pid: int, field: str = "VmRSS") -> float:
    found = re.search(rf"{field}:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    assert found
    return int(found[1]) / 1024


def cpu_seconds(pid: int) -> float:
    """With those of its children that have ended."""
    ticks = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:15]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def chain(command: str, length: int = CHAIN, **more: object) -> dict[str, object]:
    return {f"s{n}": {"run": command, "needs": [f"s{n - 1}"] if n else [], **more} for n in range(length)}
