"""Times each page with 500 pipelines and 100,000 runs, against the health check of the same server."""

import argparse
import sqlite3
import statistics
import time
from contextlib import closing
from pathlib import Path

from installation import TOKEN, Installation, install, release_binary

PIPELINES, RUNS_EACH, BROKEN, SAMPLES = 500, 200, 20, 100

REPORT = "<testsuite>" + "".join(f"<testcase name='t{number}'/>" for number in range(20)) + "</testsuite>"
STAGES = {
    "build": {"run": "seq 500 > out; cat out", "artifacts": {"app": "out"}},
    "lint": {"run": "true"},
    "test": {"needs": ["build"], "run": "test ! -e bug", "reports": {"junit": "report.xml"}},
    "staging": {"needs": ["test", "lint"], "inputs": ["app"], "environment": "staging", "run": "true"},
    "smoke": {"needs": ["staging"], "run": "true"},
}


def copy_rows(database: sqlite3.Connection, table: str, of: str, **changed: str) -> None:
    """Copies the first run's rows once for each row of `copies`."""
    names = [name for _, name, *_ in database.execute(f"PRAGMA table_info({table})") if name != "id" or name in changed]
    values = [changed.get(name, f"t.{name} - c.age" if name.endswith("_at") else f"t.{name}") for name in names]
    database.execute(
        f"INSERT INTO {table} ({', '.join(names)}) SELECT {', '.join(values)} FROM copies c, {table} t"
        f" WHERE t.{of} = c.original ORDER BY c.id"
    )


def fill(here: Installation) -> str:
    """One run is real, and the others are copies of its rows, spread over 100 days. Returns a commit."""
    here.commit("source", {"report.xml": REPORT}, "Start")
    names = [f"service-{number}" for number in range(PIPELINES)]
    source = {"git": str(here.folder / "source"), "poll": "never"}
    for number, name in enumerate(names):
        here.api.add(name=name, group=f"team-{number % 12}", source=source, stages=STAGES, bisect=False)
    here.api.call("PUT", "/environments/staging", {"pipelines": names})
    here.api.run(names[0])
    with closing(sqlite3.connect(next((here.folder / "data").glob("*.db")), timeout=60)) as database, database:
        database.execute(
            f"""CREATE TEMP TABLE copies AS
            WITH RECURSIVE numbers(n) AS (SELECT 2 UNION ALL SELECT n + 1 FROM numbers WHERE n <= {RUNS_EACH})
            SELECT 10 + n * {PIPELINES} + p.id AS id, p.id AS pipeline, p.definition, n,
                   (SELECT MAX(id) FROM runs) AS original, ({RUNS_EACH + 1} - n) * 43200000 AS age
            FROM numbers, pipelines p WHERE name LIKE 'service-%'"""
        )
        copy_rows(database, "runs", "id", id="c.id", pipeline_id="c.pipeline", number="c.n", definition="c.definition")
        copy_rows(database, "stages", "run_id", run_id="c.id")
        copy_rows(database, "attempts", "run_id", run_id="c.id", log_size="0")
        copy_rows(database, "run_commits", "run_id", run_id="c.id", commit_id="printf('%040x', c.id)")
        copy_rows(database, "deployments", "run_id", run_id="c.id", pipeline_id="c.pipeline", number="c.n")
        database.execute(f"UPDATE pipelines SET last_number = {RUNS_EACH + 1}")
    commit = here.commit("source", {}, "Change something")
    here.api.run(names[0])
    here.commit("source", {"bug": ""}, "Break something")
    for name in names[:BROKEN]:
        here.api.run(name, "failed")
    here.api.add(name="talker", stages={"talk": {"run": f"yes {'x' * 99} | head -c 200000000"}})
    here.api.run("talker")
    return commit


def milliseconds(here: Installation, path: str) -> float:
    start = time.perf_counter()
    here.api.connection.request("GET", path, headers={"Authorization": f"Bearer {TOKEN}"})
    response = here.api.connection.getresponse()
    body = response.read()
    if response.status != 200:
        raise RuntimeError(f"{path}: {response.status} {body[-500:]!r}")
    return (time.perf_counter() - start) * 1000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    with install(release_binary(parser.parse_args().binary), 4, None) as here:
        commit, pipeline = fill(here), "/pipelines/service-0"
        passed, failed = (f"{pipeline}/runs/{RUNS_EACH + later}" for later in (2, 3))
        pages = {
            "Floor: `/healthz`": "/healthz",
            "Home": "/",
            "Radiator, all 500": "/radiator",
            "cctray feed": "/cctray.xml",
            "Badge": f"{pipeline}/badge.svg",
            "History": pipeline,
            "A red run": failed,
            "A stage with tests": f"{passed}/stages/test",
            "The tail of a 200 MB log": "/pipelines/talker/runs/1/stages/talk",
            "An artifact's files": f"{passed}/artifacts/app",
            "Value stream of a commit": f"/commits/{commit}",
            "Value stream of a run": f"{passed}/stream?environment=staging",
            "Insights": "/insights",
            "Insights of a pipeline": f"{pipeline}/insights",
            "Environments": "/environments",
            "An environment of 500 pipelines": "/environments/staging",
            "Breaks": "/breaks",
            "A break": "/breaks/1",
            "Flaky tests": f"{pipeline}/tests",
            "Deliveries": f"{pipeline}/deliveries",
            **{name.title(): f"/{name}" for name in "queue runners fleets users tokens secrets audit".split()},
        }
        print("| Page | First | Median | 95th percentile | In floors |\n|---|---|---|---|---|")
        floor = 0.0
        for name, path in pages.items():
            times = [milliseconds(here, path) for _ in range(SAMPLES)]
            p95 = statistics.quantiles(times, n=20)[-1]
            floor = floor or p95
            print(
                f"| {name} | {times[0]:.1f} ms | {statistics.median(times):.1f} ms | {p95:.1f} ms | {p95 / floor:.0f} |"
            )


if __name__ == "__main__":
    main()
