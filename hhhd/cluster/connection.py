"""A connection to NATS that is kept up, and never makes its user wait.

Each attempt has a new client. The library's own reconnection gives up for good on some errors,
waits for a dead link to take its last bytes, and then sends messages that have long been stale.
"""

import asyncio
import logging
import random
import re
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from importlib import metadata

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from hhhd.cluster.fragments import Reassembly, split
from hhhd.cluster.login import Login
from hhhd.cluster.settings import ClusterSettings, Server
from hhhd.errors import InputError

Receive = Callable[[str, bytes], None]
"""Takes a message's subject and its body."""

_OLDEST_LIBRARY = (2, 17)
"""An older nats-py sends the password in clear to a tls:// server that offers no TLS."""
_CONNECT_SECONDS, _FAILOVER_SECONDS = 3, 1
"""Just after a connection is lost, a server that does not answer is passed over sooner."""
_RETRY_SECONDS = 0.5
"""The pause after every server has been tried."""
_QUESTION_SECONDS = 4
_CHECK_SECONDS = 0.1
_CLOSE_SECONDS = 0.3
_PING_SECONDS, _MISSED_PINGS = 1, 2
_MAX_UNSENT_BYTES = 4 << 20
_MAX_UNREAD_BYTES, _MAX_UNREAD_MESSAGES = 32 << 20, 20_000
_FAILURES = (OSError, errors.Error, ValueError)

log = logging.getLogger(__name__)


class NatsConnection:
    def __init__(self, settings: ClusterSettings, name: str) -> None:
        """The servers show the connection under `name`. Raises InputError."""
        _check_library()
        self.server = ""
        self.detail = "not connected yet"
        """Why it is down, or what the server has refused."""
        self.dropped = 0
        self._name = name
        self._login = Login(settings)
        servers = [Server.parse(url) for url in settings.servers]
        random.shuffle(servers)
        self._servers = {server: server.host for server in servers}
        """In the order in which to try them, each with the name that its certificate must bear."""
        self._client: Client | None = None
        self._receivers: dict[str, tuple[Receive, Reassembly]] = {}
        self._outgoing: deque[tuple[str, bytes]] = deque()
        self._work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._fault: Exception | None = None
        self._error: Exception | None = None
        """The cause of the latest failure, which the client does not always raise."""
        self._complaints: dict[Server, str] = {}

    @property
    def client(self) -> Client | None:
        """The client to make requests with, or None while the connection is down."""
        return self._client if self._client and self._client.is_connected else None

    def subscribe(self, subject: str, receive: Receive, longest: int) -> None:
        """Replace any earlier receiver of the subject. Fragments may add up to `longest` bytes."""
        self._receivers[subject] = receive, Reassembly(longest)
        self._work.set()

    def unsubscribe(self, subject: str, receive: Receive) -> None:
        if subject in self._receivers and self._receivers[subject][0] == receive:
            del self._receivers[subject]
            self._work.set()

    def publish(self, subject: str, data: bytes) -> None:
        """Send a message soon, or count it as dropped."""
        if self.client is None:
            self.dropped += 1
        else:
            self._outgoing.append((subject, data))
            self._work.set()

    async def run(self) -> None:
        """Connect, and go on until `close`, even if cancelled. Raises what a receiver raises."""
        self._task = asyncio.create_task(self._keep_up())
        await asyncio.shield(self._task)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def ask_every_node(self, question: Callable[[Client], Awaitable[bool]]) -> set[str]:
        """Ask over a new connection to each node, and return the names of those that say yes."""

        async def ask(server: Server) -> str | None:
            with suppress(*_FAILURES):
                async with _new_client() as client, asyncio.timeout(_QUESTION_SECONDS):
                    await self._connect(client, server, _FAILOVER_SECONDS, _ignore)
                    if await question(client):
                        # The library has no public way to the name that JetStream knows it by.
                        return str(client._server_info["server_name"])
            return None

        return set(filter(None, await asyncio.gather(*map(ask, list(self._servers)))))

    async def _keep_up(self) -> None:
        failures, timeout = 0, _CONNECT_SECONDS
        while True:
            server = next(iter(self._servers))
            if await self._use(server, timeout):
                failures, timeout = 0, _FAILOVER_SECONDS
            if self._fault:
                raise self._fault
            self._servers[server] = self._servers.pop(server)  # It now waits for all the others.
            failures += 1
            if failures >= len(self._servers):
                failures, timeout = 0, _CONNECT_SECONDS
                await asyncio.sleep(_RETRY_SECONDS)

    async def _use(self, server: Server, timeout: float) -> bool:
        """Stay connected to one server for as long as possible. Return whether it ever was."""
        was_connected, self._error = False, None
        async with _new_client() as client:
            try:
                await self._connect(client, server, timeout, partial(self._on_error, client))
                was_connected, self._client = True, client
                self._complaints.clear()
                self.server, self.detail = str(server), ""
                log.info("connected to %s", server)
                await self._serve(client, server)
            except _FAILURES as error:
                self._complain(server, self._error or client.last_error or error)
            finally:
                self.dropped += len(self._outgoing)
                self._outgoing.clear()
                self._client = None
        return was_connected

    async def _connect(
        self,
        client: Client,
        server: Server,
        timeout: float,
        on_error: Callable[[Exception], Awaitable[None]],
    ) -> None:
        async with asyncio.timeout(timeout):
            await client.connect(
                [str(server)],
                error_cb=on_error,
                name=self._name,
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                ping_interval=_PING_SECONDS,
                max_outstanding_pings=_MISSED_PINGS,
                pending_size=0,
                tls_hostname=self._servers[server],
                **self._login.options(server),
            )

    async def _serve(self, client: Client, server: Server) -> None:
        subscriptions: dict[str, Subscription] = {}
        check = asyncio.create_task(self._watch(client, server))
        try:
            while client.is_connected and not self._fault:
                self._work.clear()
                for subject in subscriptions.keys() - self._receivers.keys():
                    await subscriptions.pop(subject).unsubscribe()
                for subject in self._receivers.keys() - subscriptions.keys():
                    subscriptions[subject] = await client.subscribe(
                        subject,
                        cb=partial(self._deliver, subject),
                        pending_msgs_limit=_MAX_UNREAD_MESSAGES,
                        pending_bytes_limit=_MAX_UNREAD_BYTES,
                    )
                while self._outgoing:
                    await self._send(client, *self._outgoing.popleft())
                await self._work.wait()
        finally:
            check.cancel()
        raise errors.ConnectionClosedError

    async def _watch(self, client: Client, server: Server) -> None:
        while client.is_connected:
            self._learn_servers(client, server)
            await asyncio.sleep(_CHECK_SECONDS)
        self._work.set()

    async def _send(self, client: Client, subject: str, data: bytes) -> None:
        if client.pending_data_size > _MAX_UNSENT_BYTES:
            self.dropped += 1
            return
        for body, headers in split(data, client.max_payload):
            await client.publish(subject, body, headers=headers)

    async def _deliver(self, pattern: str, message: Msg) -> None:
        if pattern not in self._receivers:
            return
        receive, reassembly = self._receivers[pattern]
        data = reassembly.add(message.subject, message.data, message.headers)
        self.dropped, reassembly.lost = self.dropped + reassembly.lost, 0
        try:
            if data is not None:
                receive(message.subject, data)
        except Exception as fault:  # The library would only log it.
            self._fault = fault
            self._work.set()

    async def _on_error(self, client: Client, error: Exception) -> None:
        if isinstance(error, errors.SlowConsumerError):
            self.dropped += 1
        elif client.is_connected and "permissions" in str(error):
            if self.detail != _cause(error):
                log.error("%s: %s", self.server, _cause(error))
            self.detail = _cause(error)
        else:
            self._error = error

    def _learn_servers(self, client: Client, known: Server) -> None:
        """Add the other nodes of its cluster, which a server gives as addresses."""
        for url in client.discovered_servers:
            if url.hostname and url.port:
                server = known._replace(host=url.hostname, port=url.port)
                self._servers.setdefault(server, self._servers[known])

    def _complain(self, server: Server, error: Exception) -> None:
        detail = f"{server}: {_cause(error)}"
        if self._complaints.get(server) != detail:
            log.warning("no connection to %s; trying again", detail)
        self._complaints[server] = self.detail = detail
        self.server = ""


def _check_library() -> None:
    version = metadata.version("nats-py")
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_LIBRARY:
        raise InputError(
            f"nats-py {version} is too old, and could give a password away: "
            "pip install --upgrade 'hhhd[nats]'"
        )


@asynccontextmanager
async def _new_client() -> AsyncIterator[Client]:
    client = Client()
    try:
        yield client
    finally:
        with suppress(*_FAILURES):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await client.close()


async def _ignore(_: Exception) -> None:
    """Without a callback, the library would log each error with a traceback."""


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    return str(getattr(error, "strerror", None) or error).removeprefix("nats: ").strip("'")
