"""A running ExaBGP process, which takes commands and gives news of its one session."""

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from hhhd.export.delivery.waiting import end_tasks, in_own_thread
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.settings import BgpSettings, PeerSettings
from hhhd.mitigation.target import LEASE_SECONDS

_ANSWER_SECONDS = LEASE_SECONDS / 2

Execute = Callable[[Sequence[str]], Awaitable[list[bool]]]
"""Gives ExaBGP some commands, and says of each whether it was understood."""

log = logging.getLogger(__name__)


async def run_speaker(
    bgp: BgpSettings,
    peer: PeerSettings,
    drive: Callable[[Execute], Awaitable[None]],
    follow: Callable[[dict[str, Any]], None],
) -> None:
    """Runs ExaBGP for as long as `drive` does, which must execute something in every lease.

    `follow` gets the news of the session. Raises EOFError or ConnectionError if the process ends,
    TimeoutError if it stops answering, and OSError if it cannot be started.
    """
    answers: asyncio.Queue[bool] = asyncio.Queue()

    async def read(stream: asyncio.StreamReader) -> None:
        while line := await stream.readline():
            text = line.decode(errors="replace").strip()
            if text in ("done", "error"):
                answers.put_nowait(text == "done")
            elif text.startswith("{"):
                follow(json.loads(text).get("neighbor", {}))
            elif text:
                if password := exabgp.encoded_password(peer):
                    text = text.replace(password, "<hidden>")
                log.warning("ExaBGP for %s says: %s", peer.name, text)
        raise EOFError

    async def execute(lines: Sequence[str]) -> list[bool]:
        # Even a comment is answered, which shows that the process is alive.
        commands.write("".join(f"{line}\n" for line in [*lines, "#"]).encode())
        understood = []
        for _ in range(len(lines) + 1):
            lifeline.write(b"\n")
            async with asyncio.timeout(_ANSWER_SECONDS):
                understood.append(await answers.get())
        return understood[:-1]

    async with contextlib.AsyncExitStack() as stack:
        logged, lifeline, their_console = await _channel(stack)
        news, commands, their_api = await _channel(stack)
        process = await in_own_thread(exabgp.start, their_console, their_api)
        lifeline.write(f"{exabgp.configuration(bgp, peer)}\n".encode())
        tasks = [asyncio.ensure_future(job) for job in (read(logged), read(news), drive(execute))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        finally:
            # Without the right to signal another user, closing the lifeline ends the process.
            with contextlib.suppress(PermissionError):
                process.kill()
            in_own_thread(process.wait)
            await end_tasks(tasks)


async def _channel(
    stack: contextlib.AsyncExitStack,
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter, socket.socket]:
    """Our end of a socket pair, and the child's."""
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_unix_connection(sock=ours)
    stack.callback(writer.transport.abort)
    return reader, writer, theirs
