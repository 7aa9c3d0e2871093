"""Load that wrk cannot make: it does not notice a request that is never answered, and it holds nothing idle."""

import asyncio
import re
import socket
from collections import Counter
from contextlib import ExitStack
from http.client import HTTPException, HTTPResponse

from rig.host import RigError
from rig.process import LOOPBACK

from .contenders import SMALL, SMALL_BODY

REQUEST = f"GET {SMALL} HTTP/1.1\r\nHost: bench\r\n\r\n".encode()
ANSWERED = "answered"
# Longer than the initiator's own timeout, so that its 504 shows as that.
PATIENCE_SECONDS = 45
LIMIT_SECONDS = 600


def hold_idle(stack: ExitStack, port: int, count: int) -> None:
    """Opens connections that stay in `stack`. Each makes one request, which shows that it reaches the backend."""
    for number in range(count):
        try:
            connection = stack.enter_context(socket.create_connection((LOOPBACK, port), PATIENCE_SECONDS))
            connection.sendall(REQUEST)
            with HTTPResponse(connection) as response:
                response.begin()
                if response.read() != SMALL_BODY:
                    raise HTTPException("a wrong body")
        except (OSError, HTTPException) as error:
            raise RigError(f"idle connection {number + 1} of {count} failed: {error!r}") from error


def count_outcomes(port: int, connections: int, requests: int) -> Counter[str]:
    """Makes exactly `requests` requests, none of them twice, and says what became of each."""
    outcomes: Counter[str] = Counter()
    tickets = iter(range(requests))

    async def client() -> None:
        streams = None
        for _ in tickets:
            try:
                async with asyncio.timeout(PATIENCE_SECONDS):
                    streams = streams or await asyncio.open_connection(LOOPBACK, port)
                    outcome = await _exchange(*streams)
            except (OSError, EOFError) as error:
                outcome = type(error).__name__
            outcomes[outcome] += 1
            if outcome != ANSWERED and streams:
                streams[1].close()
                streams = None
        if streams:
            streams[1].close()

    async def run() -> None:
        await asyncio.wait_for(asyncio.gather(*(client() for _ in range(connections))), LIMIT_SECONDS)

    try:
        asyncio.run(run())
    except TimeoutError:
        outcomes[f"unfinished after {LIMIT_SECONDS} s"] = requests - outcomes.total()
    return outcomes


async def _exchange(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> str:
    writer.write(REQUEST)
    head = await reader.readuntil(b"\r\n\r\n")
    if not head.startswith(b"HTTP/1.1 200"):
        return f"status {head[9:12].decode(errors='replace')}"
    length = re.search(rb"\r\ncontent-length: *(\d+)", head, re.IGNORECASE)
    return ANSWERED if length and await reader.readexactly(int(length[1])) == SMALL_BODY else "wrong body"
