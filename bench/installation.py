"""A real server and a separate runner on loopback, for the length of one measurement."""

import http.client
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

TOKEN = "benchmark"
DEADLINE_SECONDS = 300


def release_binary(given: Path | None) -> Path:
    root = Path(__file__).resolve().parent.parent
    if not given:
        subprocess.run(["cargo", "build", "--release", "--locked"], cwd=root, check=True)
    binary = (given or root / "target/release/pipeline").resolve()
    # A file that has just been linked lies in memory in large pieces, and a process is charged for each whole piece.
    with binary.open("rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return binary


class Api:
    def __init__(self, address: str) -> None:
        self.address = address
        self.connection = http.client.HTTPConnection(address, timeout=DEADLINE_SECONDS)

    def fetch(self, method: str, path: str, body: object = None) -> bytes:
        text = None if body is None else json.dumps(body)
        self.connection.request(method, f"/api/v1{path}", text, {"Authorization": f"Bearer {TOKEN}"})
        response = self.connection.getresponse()
        answer = response.read()
        if response.status >= 300:
            raise RuntimeError(f"{method} {path}: {answer!r}")
        return answer

    def call(self, method: str, path: str, body: object = None) -> Any:
        return json.loads(self.fetch(method, path, body))

    def add(self, **pipeline: object) -> None:
        self.call("POST", "/pipelines", {"text": json.dumps(pipeline)})

    def run(self, name: str, outcome: str = "passed") -> None:
        """Triggers the pipeline and returns once it has come to that."""
        run = self.call("POST", f"/pipelines/{name}/runs")
        deadline = time.monotonic() + DEADLINE_SECONDS
        while run["finished_at"] is None and run["status"] != outcome and time.monotonic() < deadline:
            # Seldom, so that watching takes little from what is watched. No figure uses this clock.
            time.sleep(0.25)
            run = self.call("GET", f"/pipelines/{name}/runs/{run['number']}")
        if run["status"] != outcome:
            raise RuntimeError(f"{name}/{run['number']} is {run['status']}")


@dataclass
class Installation:
    api: Api
    folder: Path
    server_pid: int
    runner_pid: int
    add_runner: Callable[[str], int]

    def commit(self, repository: str, files: dict[str, str], subject: str, author: str = "Web team") -> str:
        """Makes the repository if need be, and returns the commit."""
        folder = self.folder / repository
        subprocess.run(["git", "init", "--quiet", "--initial-branch=main", folder], check=True, capture_output=True)
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
        git: list[str | Path] = ["git", "-C", folder, "-c", f"user.name={author}", "-c", "user.email=team@example.org"]
        subprocess.run([*git, "add", "--all"], check=True)
        subprocess.run([*git, "commit", "--quiet", "--allow-empty", "--message", subject], check=True)
        return subprocess.check_output([*git, "rev-parse", "HEAD"], text=True).strip()


@contextmanager
def running(command: list[str | Path], **variables: str) -> Iterator[subprocess.Popen[str]]:
    environment = {**os.environ, "PIPELINE_LOG": "warn", **variables}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.terminate()


@contextmanager
def install(binary: Path, slots: int, database: str | None) -> Iterator[Installation]:
    with ExitStack() as stack:
        # Beside the binary, because the temporary folder may be in memory, where commits cost nothing.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=binary.parent)))
        serve: list[str | Path] = [binary, "server", "--data", folder / "data", "--listen", "127.0.0.1:0"]
        serve += ["--local-slots", "0", *(["--database", database] if database else [])]
        server = stack.enter_context(running(serve, PIPELINE_ADMIN_TOKEN=TOKEN))
        assert server.stdout
        address = server.stdout.readline().split()[-1]
        api = Api(address)

        token = api.call("POST", "/tokens", {"name": "runner", "role": "runner"})["token"]

        def add_runner(label: str) -> int:
            work: list[str | Path] = [binary, "runner", "--slots", str(slots), "--work", folder / f"work-{label}"]
            work += ["--name", "builder-1" if label == "real" else label, "--label", label]
            return stack.enter_context(running(work, PIPELINE_URL=f"http://{address}", PIPELINE_TOKEN=token)).pid

        runner_pid = add_runner("real")
        api.add(name="warm-up", stages={"first": {"run": "true"}})
        api.run("warm-up")
        yield Installation(api, folder, server.pid, runner_pid, add_runner)
