"""Measures what a server spends on polling 500 repositories over HTTP, each once a minute."""

import argparse
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from installation import install, release_binary
from workloads import chain, cpu_seconds

REPOSITORIES, BRANCHES, MINUTES = 500, 20, 2


class Forge(ThreadingHTTPServer):
    """Serves one repository under any name, in git's smart protocol."""

    request_queue_size = 1024
    repository = Path()
    listings = 0


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Forge

    def answer(self, kind: str, start: bytes, options: list[str]) -> None:
        asked = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        command: list[str | Path] = ["git", "upload-pack", "--stateless-rpc", *options, self.server.repository]
        body = start + subprocess.run(command, input=asked, capture_output=True, check=True).stdout
        self.send_response(200)
        self.send_header("Content-Type", f"application/x-git-upload-pack-{kind}")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def do_GET(self) -> None:
        self.server.listings += 1
        self.answer("advertisement", b"001e# service=git-upload-pack\n0000", ["--advertise-refs"])

    def do_POST(self) -> None:
        self.answer("result", b"", [])

    def log_message(self, *_: object) -> None:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, help="measure this one, rather than building it")
    binary = release_binary(parser.parse_args().binary)
    with install(binary, 1, None) as here, Forge(("127.0.0.1", 0), Handler) as forge:
        here.commit("source", {}, "Start")
        forge.repository = here.folder / "source"
        for number in range(BRANCHES):
            subprocess.run(["git", "-C", forge.repository, "branch", f"topic-{number}"], check=True)
        threading.Thread(target=forge.serve_forever, daemon=True).start()
        for number in range(REPOSITORIES):
            source = f"http://127.0.0.1:{forge.server_port}/source-{number}.git"
            here.api.add(name=f"p{number}", source=source, stages=chain("true", 1))
        time.sleep(5)
        before, listings = cpu_seconds(here.server_pid), forge.listings
        time.sleep(60 * MINUTES)
        used, listings = cpu_seconds(here.server_pid) - before, forge.listings - listings
        if listings < 0.95 * REPOSITORIES * MINUTES:
            raise RuntimeError(f"there were only {listings} polls")
        print(f"{listings} polls in {MINUTES} minutes took {used / (60 * MINUTES):.2%} of a core.")
        forge.shutdown()


if __name__ == "__main__":
    main()
