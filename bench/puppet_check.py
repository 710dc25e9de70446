"""Times `pipeline puppet check` against the bare tools, each called once, on Debian's Puppet modules."""

import argparse
import json
import shutil
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from installation import release_binary

MODULES = ["apache", "concat", "ntp", "stdlib"]
ROUNDS = 5


def timed(*commands: list[str | Path]) -> float:
    start = time.perf_counter()
    for command in commands:
        # Findings are expected, and make the tools exit with 1.
        if subprocess.run(command, capture_output=True).returncode > 1:
            raise RuntimeError(f"{command[0]} could not run")
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)

    with tempfile.TemporaryDirectory() as scratch:
        for name in MODULES:
            installed = Path("/usr/share/puppet/modules", name)
            if not installed.exists():
                raise SystemExit(f"Install puppet-module-puppetlabs-{name} first.")
            shutil.copytree(installed, Path(scratch, name))
        manifests = sorted(Path(scratch).rglob("*.pp"))
        bare: list[list[str | Path]] = [["puppet", "parser", "validate", *manifests], ["puppet-lint", *manifests]]
        ours: list[str | Path] = [binary, "puppet", "check", scratch, "--json"]
        files = json.loads(subprocess.run(ours, capture_output=True).stdout)["files"]
        pairs = [(timed(*bare), timed(ours)) for _ in range(ROUNDS)]

    floor, whole = (statistics.median(times) for times in zip(*pairs, strict=True))
    print("| Measure | Median | Ratio |\n|---|---|---|")
    print(f"| `puppet parser validate`, then `puppet-lint`, on {len(manifests)} manifests | {floor:.1f} s | 1.00 |")
    print(f"| `pipeline puppet check`, on {files} files | {whole:.1f} s | {whole / floor:.2f} |")


if __name__ == "__main__":
    main()
