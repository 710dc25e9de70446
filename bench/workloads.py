"""What both contenders are given to do, and how it is timed."""

import os
import random
import re
import statistics
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

SLOTS, TRIGGERS, CHAIN, NO_OPS = 8, 20, 20, 200
LOG_LINES, ARTIFACT_MIB = 1_000_000, 256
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
    os.sync()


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


def chain(command: str, length: int = CHAIN, **more: object) -> dict[str, object]:
    return {f"s{n}": {"run": command, "needs": [f"s{n - 1}"] if n else [], **more} for n in range(length)}
