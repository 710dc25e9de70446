"""Runners that speak the protocol and run nothing, a thousand to a process."""

import asyncio
import json
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import Process, Queue
from typing import Any

from installation import DEADLINE_SECONDS, Installation

LABEL = "simulated"


class Link:
    """One connection of a runner."""

    def __init__(self, address: str, token: str, session: str) -> None:
        self.address = address
        self.headers = f"Host: {address}\r\nAuthorization: Bearer {token}\r\nPipeline-Session: {session}"
        self.streams: tuple[asyncio.StreamReader, asyncio.StreamWriter] | None = None

    async def send(self, method: str, path: str, text: str) -> Any:
        host, port = self.address.split(":")
        reader, writer = self.streams = self.streams or await asyncio.open_connection(host, int(port))
        start = f"{method} /runner/v1{path} HTTP/1.1\r\n{self.headers}"
        writer.write(f"{start}\r\nContent-Length: {len(text)}\r\n\r\n{text}".encode())
        head = (await reader.readuntil(b"\r\n\r\n")).decode().lower()
        answer = await reader.readexactly(int((head.partition("content-length:")[2] or "0").split()[0]))
        if not head.startswith("http/1.1 2"):
            raise RuntimeError(f"{path}: {answer!r}")
        return json.loads(answer or "null")

    async def post(self, path: str, body: object) -> Any:
        return await self.send("POST", path, json.dumps(body))


def identity(number: int) -> dict[str, object]:
    return {"id": f"{number:064x}", "name": f"simulated-{number}", "labels": [LABEL], "slots": 1}


async def runner(address: str, token: str, number: int, news: "Queue[float]") -> None:
    post = Link(address, token, os.urandom(32).hex()).post
    me = identity(number)
    await post("/hello", me)
    news.put(0)
    for claim in range(1, 2**31):
        for given in (await post("/claim", {"runner": me, "number": claim, "resent": False, "free": 1}))["assignments"]:
            news.put(time.perf_counter() * 1000)
            report = {"status": "passed", "outputs": {}, "log_size": 0, "log_tail": ""}
            await post(f"/attempts/{given['id']}/finish", report)


def crowd(address: str, token: str, count: int, news: "Queue[float]") -> None:
    async def all_of_them() -> None:
        async def late(number: int) -> None:
            # Spread over the time for which a claim is held, as runners that came one by one would be.
            await asyncio.sleep(10 * number / count)
            await runner(address, token, number, news)

        await asyncio.gather(*map(late, range(count)))

    asyncio.run(all_of_them())


@contextmanager
def connected(here: Installation, count: int) -> Iterator["Queue[float]"]:
    """Yields the times, in milliseconds, at which any of them is given a stage."""
    token = here.api.call("POST", "/tokens", {"name": f"crowd-{count}", "role": "runner"})["token"]
    news: Queue[float] = Queue()
    process = Process(target=crowd, args=(here.api.address, token, count, news))
    process.start()
    try:
        for _ in range(count):
            news.get(timeout=DEADLINE_SECONDS)
        yield news
        if not process.is_alive():
            raise RuntimeError("a simulated runner has failed")
    finally:
        process.kill()
        process.join()
