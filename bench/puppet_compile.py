"""Times `pipeline puppet compile` on 20 roles against 20 separate calls of `puppet`."""

import argparse
import json
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from os import cpu_count
from pathlib import Path

from installation import release_binary

ROLES = [f"role::site{number}" for number in range(1, 21)]
ROUNDS = 3
MODULES = ["apache", "ntp"]

ROLE = """class {role} {{
  include ntp
  class {{ 'apache': default_vhost => false }}
  apache::vhost {{ 'site{number}.example.org': port => {port}, docroot => '/srv/site{number}' }}
}}
"""

# Stands in for Facter in the separate calls, so that they too read nothing from this machine.
FACTER = Path(__file__).parent.parent / "steps/src/puppet/ruby/facter.rb"


def newest_debian_facts() -> str:
    program = 'require "facterdb"; puts FacterDB.facterdb_fact_files.grep(/debian-1\\d-x86_64/).max'
    file = subprocess.run(["ruby", "-e", program], capture_output=True, check=True, text=True).stdout
    return Path(file.strip()).read_text()


def write_code(scratch: Path) -> None:
    roles = scratch / "environments/production/modules/role/manifests"
    roles.mkdir(parents=True)
    for number, role in enumerate(ROLES, 1):
        (roles / f"site{number}.pp").write_text(ROLE.format(role=role, number=number, port=8000 + number))
    (scratch / "facts.json").write_text(newest_debian_facts())
    (scratch / "ruby").mkdir()
    facts = f"Facter.facts = JSON.parse(File.read('{scratch}/facts.json'))"
    (scratch / "ruby/facter.rb").write_text(f"{FACTER.read_text()}require 'json'\n{facts}\n")


def call_puppet(scratch: Path, role: str) -> None:
    folders = [f"--{name}={scratch}/{role}".replace("::", "-") for name in ["confdir", "vardir", "logdir", "rundir"]]
    command = ["ruby", f"-I{scratch}/ruby", "-S", "puppet", "catalog", "compile", "--render-as=json", *folders]
    command += [f"--environmentpath={scratch}/environments", "--basemodulepath=/usr/share/puppet/modules"]
    command += ["--facts_terminus=facter", f"--code=include {role}"]
    catalog = subprocess.run(command, capture_output=True, check=True, text=True).stdout
    if "Apache::Vhost" not in catalog:
        raise RuntimeError(f"puppet did not compile {role}")


def time_calls(scratch: Path, at_once: int) -> float:
    start = time.perf_counter()
    with ThreadPoolExecutor(at_once) as pool:
        list(pool.map(lambda role: call_puppet(scratch, role), ROLES))
    return time.perf_counter() - start


def time_pipeline(binary: Path, scratch: Path) -> float:
    command: list[str | Path] = [binary, "puppet", "compile", scratch / "environments/production", "--json"]
    start = time.perf_counter()
    report = subprocess.run([*command, "--facts", scratch / "facts.json"], capture_output=True, check=True).stdout
    if len(json.loads(report)["catalogs"]) != len(ROLES):
        raise RuntimeError("pipeline did not compile every role")
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)
    for name in MODULES:
        if not Path("/usr/share/puppet/modules", name).exists():
            raise SystemExit(f"Install puppet-module-puppetlabs-{name} first.")

    cores = cpu_count() or 1
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        write_code(scratch)
        rounds = [
            (time_calls(scratch, 1), time_calls(scratch, cores), time_pipeline(binary, scratch)) for _ in range(ROUNDS)
        ]

    medians = [statistics.median(times) for times in zip(*rounds, strict=True)]
    calls = f"{len(ROLES)} calls of `puppet catalog compile`"
    names = [f"{calls}, one after another", f"{calls}, {cores} at a time", "`pipeline puppet compile`"]
    print("| Measure | Median | Ratio |\n|---|---|---|")
    for name, median in zip(names, medians, strict=True):
        print(f"| {name} | {median:.1f} s | {median / medians[0]:.2f} |")


if __name__ == "__main__":
    main()
