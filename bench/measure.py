"""Measures the release build beside Buildbot 4 from PyPI, and beside the machine's floors, in one run."""

import argparse
import hashlib
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import ours
import rival
from installation import release_binary
from workloads import make_data

# The key, the title, and how many times less than Buildbot's the figure is to be.
TIMES: list[tuple[str, str, int | None]] = [
    ("checkout", "Hand-off with a checkout of 20,000 files", 8),
    ("hand-off", "Hand-off without a source", 50),
    ("trigger", "Trigger to first command", 30),
    ("no-ops", "200 no-op stages on 8 slots", 100),
    ("log", "A log of 100 MB, until stored", 40),
    ("artifact", "An artifact of 256 MiB, to a stage on the same runner", 6),
    ("artifact elsewhere", "The same, to another runner", 6),
]
CLEANING, SPAWNING, TAR = "`git clean -ffdx` and `git checkout -f`", "Spawning `sh -c true`", "`tar c \\| tar x`"
# The key, the title, the floor, and how many floors the figure may be.
AGAINST_FLOORS = [
    ("checkout", "Hand-off with a checkout of 20,000 files", CLEANING, 1.5),
    ("edited checkout", "The same, after a stage that edits a file and adds some", CLEANING, None),
    ("small checkout", "Hand-off with a checkout of 100 files", SPAWNING, None),
    ("hand-off", "Hand-off without a source", SPAWNING, 6),
    ("files", "An artifact of 20,000 files, to a stage on the same runner", TAR, 1.5),
    ("files elsewhere", "The same, to another runner", TAR, 1.5),
]
SIZES = [
    ("server", "Idle server", 3),
    ("server heap", "Of that, not pages of files", None),
    ("runner", "Idle runner", 3),
    ("runner heap", "Of that, not pages of files", None),
    ("peak", "Server's peak, with the log", None),
    ("tenfold peak", "The same, with 10 times the log and the artifact", None),
]


def median_ms(action: Callable[[], object], rounds: int) -> float:
    def once() -> float:
        start = time.perf_counter()
        action()
        return (time.perf_counter() - start) * 1000

    return statistics.median(once() for _ in range(rounds))


def floors(data: Path) -> dict[str, float]:
    def durably(write: Callable[[], object]) -> None:
        write()
        with open(data / "floor") as file:
            os.fsync(file.fileno())

    def shell(script: str) -> None:
        subprocess.run(["/bin/sh", "-ec", script], cwd=data, check=True)

    def copy_with_tar() -> float:
        shell("rm -rf copy; mkdir copy; sync")
        return median_ms(lambda: shell("tar -C large -c src | tar -C copy -x"), 1)

    artifact = (data / "artifact").read_bytes()
    return {
        CLEANING: median_ms(lambda: shell("cd large; git clean -qffdx; git checkout -qf"), 21),
        TAR: statistics.median(copy_with_tar() for _ in range(ours.ROUNDS)),
        SPAWNING: median_ms(lambda: subprocess.run(["/bin/sh", "-c", "true"], check=True), 200),
        "writing 4 KiB durably": median_ms(lambda: durably(lambda: (data / "floor").write_bytes(bytes(4096))), 200),
        "copying the artifact durably": median_ms(
            lambda: durably(lambda: shutil.copy(data / "artifact", data / "floor")), 3
        ),
        "its SHA-256": median_ms(lambda: hashlib.sha256(artifact), 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    parser.add_argument("--database", metavar="URL", help="an empty PostgreSQL database, in place of SQLite")
    parser.add_argument("--alone", action="store_true", help="leave out Buildbot, which takes five minutes")
    options = parser.parse_args()
    binary = release_binary(options.binary)
    with tempfile.TemporaryDirectory(dir=binary.parent) as folder:
        data = Path(folder)
        make_data(data)
        lowest, own = floors(data), ours.measure(binary, data, options.database)
        profiles = [] if options.alone else [False, True]
        others = [rival.measure(rival.installed(binary.parent / "buildbot"), data, it) for it in profiles] or [{}, {}]

    print("| Measure | pipeline | Buildbot | Ratio | Goal | Buildbot, patched | Ratio |\n|---|---|---|---|---|---|---|")
    for unit, rows in [("ms", TIMES), ("MiB", SIZES)]:
        for key, title, goal in rows:
            theirs = [f"{it[key]:,.0f} {unit} | {it[key] / own[key]:.1f}" if key in it else " | " for it in others]
            print(f"| {title} | {own[key]:,.1f} {unit} | {theirs[0]} | {goal or ''} | {theirs[1]} |")
    print("\n| Measure | pipeline | Floor | Its time | Ratio | Goal |\n|---|---|---|---|---|---|")
    for key, title, floor, most in AGAINST_FLOORS:
        ratio = own[key] / lowest[floor]
        print(f"| {title} | {own[key]:,.1f} ms | {floor} | {lowest[floor]:,.1f} ms | {ratio:.2f} | {most or ''} |")
    rest = [f"{name}, {taken:.1f} ms" for name, taken in lowest.items() if name not in (CLEANING, SPAWNING, TAR)]
    print("\nOther floors: " + "; ".join(rest) + ".")


if __name__ == "__main__":
    main()
