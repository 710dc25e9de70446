"""Times a monorepo of 50 components, each built and tested: all of it, after one change, and after none."""

import argparse
import json
import statistics
import time
from pathlib import Path

from installation import Installation, install, release_binary

COMPONENTS, ROUNDS, CHANGED = 50, 5, 11


def fragment(number: int) -> str:
    """The components form a binary tree, in which each is built from its parent's artifact."""
    build: dict[str, object] = {
        "reuse": True,
        "run": "cat source ../*/out > new || :; mv new out",
        "artifacts": {"out": "out"},
    }
    if number > 1:
        build |= {"needs": f"../{number // 2}:build", "inputs": f"../{number // 2}:out"}
    test = {"needs": "build", "inputs": "out", "reuse": {"paths": []}, "run": "test -s out"}
    return json.dumps({"stages": {"build": build, "test": test}})


def timed(here: Installation) -> tuple[float, set[str]]:
    """From before the trigger until the client knows of the end; and the stages that really ran."""
    start = time.perf_counter()
    run = here.api.call("POST", "/pipelines/mono/runs")
    while run["finished_at"] is None:
        time.sleep(0.05)
        run = here.api.call("GET", f"/pipelines/mono/runs/{run['number']}")
    if run["status"] != "passed":
        raise RuntimeError(f"run {run['number']} is {run['status']}")
    return time.perf_counter() - start, {it["name"] for it in run["stages"] if not it["attempts"][0]["reused_from"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    with install(release_binary(parser.parse_args().binary), 8, None) as here:
        numbers = range(1, COMPONENTS + 1)
        files = {f"parts/{number}/stages.yml": fragment(number) for number in numbers}
        files |= {f"parts/{number}/source": str(number) for number in numbers}
        here.commit("mono", files | {".pipeline.yml": "source: { poll: never }\ninclude: parts/*/stages.yml"}, "Start")
        here.api.call("POST", "/pipelines", {"repo": str(here.folder / "mono")})
        print("| A change to | Stages run | Median | Of all |\n|---|---|---|---|")
        whole = 0.0
        for name, changed in [("The component that all depend on", 1), ("One with 6 dependants", CHANGED), ("None", 0)]:
            dependants = [number for number in numbers if changed and any(number >> up == changed for up in range(6))]
            expected = {f"parts/{number}:{stage}" for number in dependants for stage in ("build", "test")}
            times = []
            for turn in range(ROUNDS):
                here.commit("mono", {f"parts/{changed}/source" if changed else "README": f"change {turn}"}, "Change")
                seconds, ran = timed(here)
                if ran != expected:
                    raise RuntimeError(f"these ran, or should have: {sorted(ran ^ expected)}")
                times.append(seconds)
            median = statistics.median(times)
            whole = whole or median
            print(f"| {name} | {len(expected)} | {median:.2f} s | {median / whole:.2f} |")


if __name__ == "__main__":
    main()
