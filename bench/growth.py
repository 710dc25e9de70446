"""Shows what becomes of a hand-off as a server grows, and what followers and idle pipelines cost."""

import argparse
import http.client
import resource
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from pathlib import Path

import ours
import pages
import simulated
from installation import TOKEN, Installation, install, release_binary
from workloads import CHAIN, SLOTS, Stamps, chain, cpu_seconds

RUNNERS, STAGES, FOLLOWERS, LINES, IDLE_SECONDS = 1000, 1000, 100, 200, 60


def row(title: str, small: float, large: float) -> None:
    print(f"| {title} | {small:.1f} ms | {large:.1f} ms | {large / small:.2f} |", flush=True)


def among(here: Installation, count: int) -> tuple[float, float]:
    """The hand-off on the real runner while so many wait, and from one of those to the next."""
    with simulated.connected(here, count) as news:
        real = ours.timed(here, "real", ours.ROUNDS, 1, stages=chain(Stamps(here.folder).command, runs_on="real"))
        here.api.add(name="crowd", stages=chain("true", runs_on=simulated.LABEL))
        gaps: list[float] = []
        for _ in range(ours.ROUNDS):
            here.api.run("crowd")
            gaps += [later - earlier for earlier, later in pairwise(sorted(news.get() for _ in range(CHAIN)))]
        return real, statistics.median(gaps)


def delay_ms(here: Installation, followers: int) -> float:
    """From a line's being written to its being read. Each follower must get every line."""
    talk = f"sleep 2; for _ in $(seq {LINES}); do date +%s%N; sleep 0.02; done"
    here.api.add(name="live", stages={"talk": {"run": talk}})
    number = here.api.call("POST", "/pipelines/live/runs")["number"]
    time.sleep(0.5)

    def follow(_: int) -> list[float]:
        connection = http.client.HTTPConnection(here.api.address)
        path = f"/api/v1/pipelines/live/runs/{number}/stages/talk/log?follow=true"
        connection.request("GET", path, headers={"Authorization": f"Bearer {TOKEN}"})
        delays = [(time.time_ns() - int(line)) / 1e6 for line in connection.getresponse() if line.strip().isdigit()]
        if len(delays) != LINES:
            raise RuntimeError(f"a follower got {len(delays)} lines")
        return delays

    with ThreadPoolExecutor(followers) as pool:
        return statistics.median(delay for delays in pool.map(follow, range(followers)) for delay in delays)


def idle_percent(here: Installation) -> float:
    """Of one core, with the server's children."""
    time.sleep(5)
    before = cpu_seconds(here.server_pid)
    time.sleep(IDLE_SECONDS)
    here.api.connection.close()
    return (cpu_seconds(here.server_pid) - before) / IDLE_SECONDS * 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)
    resource.setrlimit(resource.RLIMIT_NOFILE, (4 * RUNNERS, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    print("| Measure | Small | Large | Ratio |\n|---|---|---|---|")
    with install(binary, SLOTS, None) as here:
        best = ours.hand_off(here)
        long = ours.timed(here, "long", 1, 1, stages=chain(Stamps(here.folder).command, STAGES))
        row("Hand-off: in a chain of 20, and of 1,000", best, long)
        row("A log line's delay: to 1 follower, and to 100", delay_ms(here, 1), delay_ms(here, FOLLOWERS))
        one, many = among(here, 1), among(here, RUNNERS)
        row("Hand-off: while 1 other runner waits, and 1,000", one[0], many[0])
        row("Hand-off without a command: on 1 runner, and among 1,000", one[1], many[1])
    with install(binary, SLOTS, None) as here:
        best = ours.hand_off(here)
        pages.fill(here)
        row("Hand-off: on a new server, and after 100,000 runs", best, ours.hand_off(here))
        print(f"\nIdle with 500 pipelines that wait for webhooks: {idle_percent(here):.2f}% of a core.", flush=True)


if __name__ == "__main__":
    main()
