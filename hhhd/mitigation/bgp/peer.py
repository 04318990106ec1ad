"""One BGP peer, and the ExaBGP process that speaks to it.

With a process for each peer, a reload or a fault that concerns one leaves the others alone.
"""

import asyncio
import contextlib
import json
import logging
import socket
from collections.abc import Collection, Iterable
from typing import Any

from hhhd.export.delivery.waiting import Backoff, end_tasks, in_own_thread
from hhhd.flood.mitigation import Mitigation
from hhhd.mitigation.bgp import exabgp
from hhhd.mitigation.settings import BgpSettings, MitigationSettings, PeerSettings
from hhhd.mitigation.target import LEASE_SECONDS, Target
from hhhd.prefix import Prefix

_ANSWER_SECONDS = LEASE_SECONDS / 2
_CONNECT_SECONDS = 5
"""How long a first session may take before that is reported."""
_NO_SESSION = "no session: check the addresses, the port and any password"
_NOTIFICATIONS = {
    "2,2": "the two sides disagree on an AS number",
    "2,3": "a router id is not accepted",
    "2,6": "a hold time is not accepted",
    "2,7": "the two sides have no address family in common",
    "3,": "a route is not accepted",
    "4,": "the hold timer expired",
    "6,1": "too many routes",
    "6,": "the session was closed on purpose",
}

log = logging.getLogger(__name__)


class Peer(Target):
    kind = "bgp"

    def __init__(self, bgp: BgpSettings, settings: PeerSettings) -> None:
        super().__init__(settings.name)
        self._settings = settings
        self._needed: Collection[str] = ()
        """The address families whose absence is worth a warning."""
        self._configuration = exabgp.configuration(bgp, settings)
        self._families: Collection[str] = ()
        self._answers: asyncio.Queue[bool] = asyncio.Queue()
        self._backoff = Backoff()

    def configure(self, settings: MitigationSettings) -> None:
        self._settings = next(peer for peer in settings.peers if peer.name == self.name)
        send = self._settings.send
        kinds = send if settings.blackhole.above or "flowspec" not in send else ["flowspec"]
        self._needed = {_family(kind, net) for kind in kinds for net in settings.networks}
        if self.up:
            self._report_up()

    def commands(self, mitigation: Mitigation) -> list[str]:
        return [f"announce {route}" for route in self._routes([mitigation]).values()]

    def as_json(self) -> dict[str, Any]:
        families = self._families if self.up else ()
        self.rules = sum(_family(each.kind, each.prefix) in families for each in self._wanted)
        return super().as_json()

    async def run(self) -> None:
        while True:
            try:
                await self._run_exabgp()
            except TimeoutError:
                self._fail("ExaBGP does not answer, so it is restarted")
            except (EOFError, ConnectionError):
                self._fail("ExaBGP has ended, so it is restarted")
            except (OSError, ValueError) as error:
                self._fail(f"cannot run ExaBGP: {error}")
            await self._backoff.pause()

    async def _run_exabgp(self) -> None:
        async with contextlib.AsyncExitStack() as stack:
            logged, lifeline, their_console = await _channel(stack)
            reports, commands, their_api = await _channel(stack)
            process = await in_own_thread(exabgp.start, their_console, their_api)
            lifeline.write(f"{self._configuration}\n".encode())
            self._answers = asyncio.Queue()
            tasks = [
                asyncio.create_task(self._read(logged)),
                asyncio.create_task(self._read(reports)),
                asyncio.create_task(self._send(commands, lifeline)),
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
                done.pop().result()
            finally:
                # Without the right to signal another user, closing the lifeline ends it.
                with contextlib.suppress(PermissionError):
                    process.kill()
                in_own_thread(process.wait)
                await end_tasks(tasks)

    async def _send(self, commands: asyncio.StreamWriter, lifeline: asyncio.StreamWriter) -> None:
        """ExaBGP keeps the routes, and sends them again whenever the session returns."""
        sent: dict[str, str] = {}
        clock = asyncio.get_running_loop().time
        patience = clock() + _CONNECT_SECONDS
        while True:
            wanted = self._routes(self._wanted)
            lines = [f"announce {route}" for key, route in wanted.items() if sent.get(key) != route]
            lines += [f"withdraw {route}" for key, route in sent.items() if key not in wanted]
            sent = wanted
            lines.append("#")  # Even a comment is answered, which shows that it is alive.
            commands.write("".join(f"{line}\n" for line in lines).encode())
            for line in lines:
                lifeline.write(b"\n")
                async with asyncio.timeout(_ANSWER_SECONDS):
                    if not await self._answers.get():
                        self.failures += 1
                        self._report(self.up, f"ExaBGP refused: {line}")
            if self.detail == "starting" and clock() > patience:
                self._fail(_NO_SESSION)
            await self._change_or_renewal()

    def _routes(self, mitigations: Iterable[Mitigation]) -> dict[str, str]:
        peer = self._settings
        return {each.id: exabgp.route(each, peer) for each in mitigations if each.kind in peer.send}

    async def _read(self, stream: asyncio.StreamReader) -> None:
        while line := await stream.readline():
            text = line.decode(errors="replace").strip()
            if text in ("done", "error"):
                self._answers.put_nowait(text == "done")
            elif text.startswith("{"):
                self._follow(json.loads(text).get("neighbor", {}))
            elif text:
                if password := exabgp.encoded_password(self._settings):
                    text = text.replace(password, "<hidden>")
                log.warning("ExaBGP for %s says: %s", self.name, text)
        raise EOFError

    def _follow(self, news: dict[str, Any]) -> None:
        if "negotiated" in news:
            self._families = news["negotiated"]["families"]
        elif news.get("state") == "up":
            self._backoff.reset()
            self._report_up()
        elif news.get("state") == "down":
            self._fail(self._why_down(news["reason"]))

    def _why_down(self, reason: str) -> str:
        if reason.startswith("notification"):
            hints = (hint for code, hint in _NOTIFICATIONS.items() if f"({code}" in reason)
            return ": ".join([reason, *hints][:2])
        if self.up:
            return "the connection was lost"
        # A retry that fails says less than the first failure did.
        return self.detail if self.detail.startswith("notification") else _NO_SESSION

    def _report_up(self) -> None:
        missing = " or ".join(sorted(set(self._needed) - set(self._families)))
        self._report(True, missing and f"the peer does not take {missing} routes")


def _family(kind: str, prefix: Prefix) -> str:
    return f"ipv{prefix.version} {exabgp.SAFI[kind]}"


async def _channel(
    stack: contextlib.AsyncExitStack,
) -> tuple[asyncio.StreamReader, asyncio.StreamWriter, socket.socket]:
    """Our end of a socket pair, and the child's."""
    ours, theirs = socket.socketpair()
    reader, writer = await asyncio.open_unix_connection(sock=ours)
    stack.callback(writer.transport.abort)
    return reader, writer, theirs
