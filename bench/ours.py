"""Puts the workloads through a server and a runner of ours."""

from functools import partial
from pathlib import Path

from installation import Installation, install
from workloads import LOG_LINES, NO_OPS, SECRET, SLOTS, TRIGGERS, Figures, Stamps, chain, mebibytes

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


def artifact(here: Installation, data: Path, copies: int, rounds: int) -> float:
    """Each run's has another digest, so that none is stored already."""
    stamp, each = Stamps(here.folder).command, f"for n in $(seq {copies}); do"
    make = f"mkdir app; date +%N > app/new; {each} ln '{data}/artifact' app/$n; done; {stamp}"
    use = f"{stamp}; {each} cmp '{data}/artifact' app/$n; done"
    stages = {"make": {"run": make, "artifacts": {"app": "app"}}, "use": {"needs": "make", "inputs": "app", "run": use}}
    return timed(here, "artifact", rounds, 1, stages=stages)


def measure(binary: Path, data: Path, database: str | None) -> Figures:
    with install(binary, SLOTS, database) as here:
        stamp = Stamps(here.folder).command
        found = {"server": mebibytes(here.server_pid), "runner": mebibytes(here.runner_pid)}
        found["trigger"] = timed(here, "one", TRIGGERS, stages={"only": {"run": stamp}})
        found["hand-off"] = hand_off(here)
        here.commit("source", {f"file-{n}": f"line {n}\n" * 100 for n in range(100)}, "Files")
        found["checkout"] = hand_off(here, source={"git": str(here.folder / "source"), "poll": "never"})
        wide = {f"s{n}": {"run": "true"} for n in range(NO_OPS)}
        found["no-ops"] = timed(here, "wide", ROUNDS, stages=wide | {"last": {"run": stamp, "needs": list(wide)}})
        found["log"] = log(here, data, 1, 3)
        found["peak"] = mebibytes(here.server_pid, "VmHWM")
        found["artifact"] = artifact(here, data, 1, 3)
        log(here, data, 10, 1)
        artifact(here, data, 10, 1)
        found["tenfold peak"] = mebibytes(here.server_pid, "VmHWM")
        return found
