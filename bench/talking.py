"""Has thousands of simulated stages each print a line a second, with heartbeats, and checks every log."""

import argparse
import asyncio
import os
import resource
import statistics
import time
from itertools import count
from pathlib import Path

from installation import Installation, install, release_binary
from simulated import LABEL, Link, identity
from workloads import cpu_seconds, mebibytes

SECONDS, STAGES_PER_RUN = 60, 100

# The runners start one after another over this time.
RAMP_SECONDS = 20


def line(number: int) -> str:
    return f"line {number:04} ".ljust(80, ".")


async def talk(address: str, token: str, number: int, start: float, delays: list[float]) -> None:
    """Adds to `delays` how long after its time each line was stored, while all stages were talking."""
    session = os.urandom(32).hex()
    link, beats = Link(address, token, session), Link(address, token, session)
    await asyncio.sleep(start - time.monotonic())
    await link.post("/hello", identity(number))
    for claim in count(1):
        asked = {"runner": identity(number), "number": claim, "resent": False, "free": 1}
        if given := (await link.post("/claim", asked))["assignments"]:
            break
    attempt = f"/attempts/{given[0]['id']}"

    async def beat() -> None:
        while True:
            await beats.post(f"{attempt}/heartbeat", {"urgent": False, "stopping": False})

    heart = asyncio.create_task(beat())
    offset = 0
    began = time.monotonic()
    for second in range(RAMP_SECONDS + SECONDS):
        await asyncio.sleep(began + second - time.monotonic())
        record = f"{time.time_ns() // 10**6} {line(second)}\n"
        await link.send("PUT", f"{attempt}/log?offset={offset}", record)
        offset += len(record)
        if RAMP_SECONDS <= second < SECONDS:
            delays.append((time.monotonic() - began - second) * 1000)
    heart.cancel()
    await link.post(f"{attempt}/finish", {"status": "passed", "outputs": {}, "log_size": offset, "log_tail": ""})


async def load(here: Installation, stages: int) -> str:
    token = here.api.call("POST", "/tokens", {"name": "crowd", "role": "runner"})["token"]
    delays: list[float] = []
    now = time.monotonic()
    starts = [now + RAMP_SECONDS * number / stages for number in range(stages)]
    talkers = asyncio.gather(*(talk(here.api.address, token, *it, delays) for it in enumerate(starts)))
    await asyncio.sleep(RAMP_SECONDS + 10)
    before, began = cpu_seconds(here.server_pid), time.monotonic()
    await asyncio.sleep(SECONDS - 15)
    share = (cpu_seconds(here.server_pid) - before) / (time.monotonic() - began)
    await talkers
    percentiles = statistics.quantiles(delays, n=100)
    memory = mebibytes(here.server_pid, "VmHWM")
    return f"| {stages:,} | {percentiles[49]:.1f} ms | {percentiles[98]:.1f} ms | {share:.0%} | {memory:.0f} MiB |"


def check_logs(here: Installation, runs: int) -> None:
    here.api.connection.close()
    expected = [line(second) for second in range(RAMP_SECONDS + SECONDS)]
    for run in range(1, runs + 1):
        if here.api.call("GET", f"/pipelines/talk/runs/{run}")["status"] != "passed":
            raise RuntimeError(f"run {run} has not passed")
        for stage in range(STAGES_PER_RUN):
            if (
                here.api.fetch("GET", f"/pipelines/talk/runs/{run}/stages/s{stage}/log").decode().splitlines()
                != expected
            ):
                raise RuntimeError(f"the log of s{stage} in run {run} is not whole")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    parser.add_argument("--database", metavar="URL", help="an empty PostgreSQL database, in place of SQLite")
    parser.add_argument("--stages", type=int, default=3000, help="a multiple of 100")
    options = parser.parse_args()
    resource.setrlimit(resource.RLIMIT_NOFILE, (3 * options.stages, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    with install(release_binary(options.binary), 1, options.database) as here:
        here.api.add(name="talk", stages={f"s{n}": {"run": "true", "runs_on": LABEL} for n in range(STAGES_PER_RUN)})
        runs = options.stages // STAGES_PER_RUN
        for _ in range(runs):
            here.api.call("POST", "/pipelines/talk/runs")
        row = asyncio.run(load(here, options.stages))
        check_logs(here, runs)
    print("| Stages | A line's delay, median | 99th percentile | Of a core | Peak memory |\n|---|---|---|---|---|")
    print(row)


if __name__ == "__main__":
    main()
