"""Puts the workloads through a server and a runner of ours."""

from functools import partial
from pathlib import Path

from installation import Installation, install
from workloads import EDIT, LOG_LINES, NO_OPS, SECRET, SLOTS, TRIGGERS, Figures, Stamps, chain, mebibytes

ROUNDS = 5


def timed(here: Installation, name: str, rounds: int, skip: int = 0, **pipeline: object) -> float:
    here.api.add(name=name, **pipeline)
    return Stamps(here.folder).median(partial(here.api.run, name), rounds, skip)


def hand_off(here: Installation, **more: object) -> float:
    return timed(here, "chain", ROUNDS, 1, stages=chain(Stamps(here.folder).command), **more)


def log(here: Installation, data: Path, copies: int, rounds: int) -> float:
    """A stage does not pass before its log is stored."""
    talk = {"run": f"for _ in $(seq {copies}); do cat '{data}/log'; done", "secrets": ["KEY"]}
    name = f"log-{copies}"
    here.api.add(name=name, stages={"talk": talk, "next": {"needs": "talk", "run": Stamps(here.folder).command}})
    here.api.call("PUT", f"/pipelines/{name}/secrets/KEY", {"value": SECRET})
    taken = Stamps(here.folder).median(partial(here.api.run, name), rounds)
    tail = here.api.fetch("GET", f"/pipelines/{name}/runs/1/stages/talk/log?tail=200000").decode()
    if f"{LOG_LINES - 1:07} test" not in tail or SECRET in tail or "***" not in tail:
        raise RuntimeError("the log is not whole, or not masked")
    return taken


def passing_on(here: Installation, make: str, check: str, rounds: int, to: str) -> float:
    """Each run's artifact has another digest, so that none is stored already."""
    stamp = Stamps(here.folder).command
    first = {"run": f"mkdir app; date +%N > app/new; {make}; sync; {stamp}", "artifacts": {"app": "app"}}
    second = {"needs": "make", "inputs": "app", "run": f"{stamp}; {check}", "runs_on": to}
    here.api.add(name="artifact", stages={"make": first | {"runs_on": "real"}, "use": second})
    return Stamps(here.folder).median(partial(here.api.run, "artifact"), rounds, 1)


def artifact(here: Installation, data: Path, copies: int, rounds: int, to: str) -> float:
    each = f"for n in $(seq {copies}); do"
    return passing_on(
        here, f"{each} ln '{data}/artifact' app/$n; done", f"{each} cmp '{data}/artifact' app/$n; done", rounds, to
    )


def many_files(here: Installation, data: Path, to: str) -> float:
    return passing_on(here, f"cp -r '{data}/large/src' app", f"diff -r '{data}/large/src' app/src", ROUNDS, to)


def with_source(here: Installation, repository: Path, litter: str = "true") -> float:
    stages = chain(f"{Stamps(here.folder).command}; {litter}")
    return timed(here, "source", ROUNDS, 1, stages=stages, source={"git": str(repository), "poll": "never"})


def measure(binary: Path, data: Path, database: str | None) -> Figures:
    with install(binary, SLOTS, database) as here:
        stamp = Stamps(here.folder).command
        found = {"server": mebibytes(here.server_pid), "runner": mebibytes(here.runner_pid)}
        found["server heap"] = mebibytes(here.server_pid, "RssAnon")
        found["runner heap"] = mebibytes(here.runner_pid, "RssAnon")
        found["trigger"] = timed(here, "one", TRIGGERS, stages={"only": {"run": stamp}})
        found["hand-off"] = hand_off(here)
        wide = {f"s{n}": {"run": "true"} for n in range(NO_OPS)}
        found["no-ops"] = timed(here, "wide", ROUNDS, stages=wide | {"last": {"run": stamp, "needs": list(wide)}})
        found["log"] = log(here, data, 1, 3)
        found["peak"] = mebibytes(here.server_pid, "VmHWM")
        here.add_runner("other")
        found["artifact"] = artifact(here, data, 1, ROUNDS, "real")
        found["artifact elsewhere"] = artifact(here, data, 1, ROUNDS, "other")
        log(here, data, 10, 1)
        artifact(here, data, 10, 1, "other")
        found["tenfold peak"] = mebibytes(here.server_pid, "VmHWM")
        found["files"] = many_files(here, data, "real")
        found["files elsewhere"] = many_files(here, data, "other")
    with install(binary, SLOTS, None) as here:
        found["small checkout"] = with_source(here, data / "small")
        found["checkout"] = with_source(here, data / "large")
        found["edited checkout"] = with_source(here, data / "large", EDIT)
    return found
