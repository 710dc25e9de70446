"""Puts the workloads through Buildbot: one master on SQLite and one worker, new for each workload."""

import json
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from installation import DEADLINE_SECONDS
from workloads import CHAIN, NO_OPS, SLOTS, TRIGGERS, Figures, Stamps, mebibytes

PACKAGES = ["buildbot==4.3.*", "buildbot-worker==4.3.*", "buildbot-www==4.3.*", "zstandard"]
FILES = Path(__file__).parent / "rival_files"


def installed(folder: Path) -> Path:
    """Returns the folder of its programs."""
    if not (folder / "bin/buildbot").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "--quiet", *PACKAGES], check=True)
    return folder / "bin"


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return int(server.getsockname()[1])


def until(holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + DEADLINE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(0.25)
        with suppress(OSError):
            if holds():
                return
    raise TimeoutError("Buildbot did not get there")


@dataclass
class Buildbot:
    port: int
    stamps: Stamps
    pids: list[int]
    builds: int = 0

    def call(self, path: str, body: object = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}/api/v2/{path}", data)
        request.add_header("Content-Type", "application/json")
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
            return json.load(answer)

    def run(self, builds: int, starts: int = 1, stamps: int = 1) -> None:
        """Returns once so many builds have passed. It asks nothing of the master while stamps are to come."""
        for _ in range(starts):
            self.call("forceschedulers/start", {"jsonrpc": "2.0", "id": 0, "method": "force", "params": {}})
        until(lambda: not stamps or len(self.stamps.file.read_text().split()) >= stamps)
        until(lambda: not self.call("buildrequests?complete=false&limit=1")["buildrequests"])
        self.builds += builds
        if [build["results"] for build in self.call("builds")["builds"]] != [0] * self.builds:
            raise RuntimeError("not all of Buildbot's builds have passed")


@contextmanager
def start(programs: Path, data: Path, is_patched: bool, workload: str) -> Iterator[Buildbot]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=data)))
        master, worker, worker_port = folder / "master", folder / "worker", free_port()
        it = Buildbot(free_port(), Stamps(folder), [])

        def launch(program: str, home: Path) -> None:
            command: list[str | Path] = [programs / program, "start", "--nodaemon", home]
            process = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
            stack.callback(process.terminate)
            it.pids.append(process.pid)

        subprocess.run([programs / "buildbot", "create-master", "--quiet", master], check=True)
        link = [f"127.0.0.1:{worker_port}", "worker", "benchmark"]
        subprocess.run([programs / "buildbot-worker", "create-worker", "--quiet", worker, *link], check=True)
        shutil.copytree(FILES, master, dirs_exist_ok=True)
        given = {"is_patched": is_patched, "workload": workload, "port": it.port, "worker_port": worker_port}
        given |= {"stamp": it.stamps.command, "data": str(data), "chain": CHAIN, "slots": SLOTS}
        (master / "given.json").write_text(json.dumps(given))
        with open(worker / "buildbot.tac", "a") as file:
            file.write((FILES / "no_delay.cfg").read_text() if is_patched else "")
        launch("buildbot", master)
        until(lambda: "BuildMaster is running" in (master / "twistd.log").read_text())
        launch("buildbot-worker", worker)
        until(lambda: it.call("workers")["workers"][0]["connected_to"])
        time.sleep(1)
        yield it


def measure(programs: Path, data: Path, is_patched: bool) -> Figures:
    with start(programs, data, is_patched, "one") as it:
        it.stamps.gaps(lambda: it.run(1))
        found = {"server": mebibytes(it.pids[0]), "runner": mebibytes(it.pids[1])}
        found["trigger"] = it.stamps.median(lambda: it.run(1), TRIGGERS)
    for key, workload in [("hand-off", "chain"), ("checkout", "checkout")]:
        with start(programs, data, is_patched, workload) as it:
            found[key] = it.stamps.median(lambda: it.run(CHAIN, stamps=CHAIN), 1, skip=1)
    with start(programs, data, is_patched, "wide") as it:
        began = time.perf_counter()
        it.run(NO_OPS, starts=NO_OPS // SLOTS, stamps=0)
        found["no-ops"] = (time.perf_counter() - began) * 1000
    with start(programs, data, is_patched, "log") as it:
        found["log"] = it.stamps.median(lambda: it.run(1), 1)
        found["peak"] = mebibytes(it.pids[0], "VmHWM")
    with start(programs, data, is_patched, "artifact") as it:
        found["artifact"] = it.stamps.median(lambda: it.run(2, stamps=2), 1, skip=1)
        found["artifact elsewhere"] = found["artifact"]
    return found
