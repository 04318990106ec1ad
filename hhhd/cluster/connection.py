"""A connection to NATS that is kept up, and never makes its user wait.

Each try has a new client. The library's own reconnection gives up for good on some errors, waits
for a dead link to take its last bytes, and sends afterwards what has long been stale.
"""

import asyncio
import logging
import random
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from hhhd.cluster.login import Login
from hhhd.cluster.settings import ClusterSettings, Server

Receive = Callable[[str, bytes], None]
"""Takes a message's subject and its body."""

_CONNECT_SECONDS = 3
_RETRY_SECONDS = 0.5
"""Between rounds of all the servers."""
_CHECK_SECONDS = 0.1
_CLOSE_SECONDS = 0.3
_PING_SECONDS, _MISSED_PINGS = 1, 2
_MAX_UNSENT_BYTES = 4 << 20
_MAX_UNREAD_BYTES, _MAX_UNREAD_MESSAGES = 32 << 20, 20_000
_FAILURES = (OSError, errors.Error, ValueError)

log = logging.getLogger(__name__)


class Connection:
    def __init__(self, settings: ClusterSettings, name: str) -> None:
        """`name` is what the servers show. Raises InputError."""
        self.server = ""
        self.detail = "not connected yet"
        """Why it is down, or what the server has refused."""
        self.dropped = 0
        self._name = name
        self._login = Login(settings)
        servers = [Server.parse(url) for url in settings.servers]
        random.shuffle(servers)
        self._servers = {server: server.host for server in servers}
        """Each with the name that its certificate must bear, in the order in which to try them."""
        self._client: Client | None = None
        self._receivers: dict[str, Receive] = {}
        self._outgoing: deque[tuple[str, bytes]] = deque()
        self._work = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._fault: Exception | None = None
        self._error: Exception | None = None
        """The cause of the latest failure, which the client does not always raise."""
        self._complaints: dict[Server, str] = {}

    @property
    def client(self) -> Client | None:
        """For requests. None while it is down."""
        return self._client if self._client and self._client.is_connected else None

    def subscribe(self, subject: str, receive: Receive) -> None:
        """It takes the place of an earlier receiver of that subject."""
        self._receivers[subject] = receive
        self._work.set()

    def unsubscribe(self, subject: str, receive: Receive) -> None:
        if self._receivers.get(subject) == receive:
            del self._receivers[subject]
            self._work.set()

    def publish(self, subject: str, data: bytes) -> None:
        """Send it soon, or count it as dropped."""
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

    async def _keep_up(self) -> None:
        while True:
            for server in list(self._servers):
                client, self._error = Client(), None
                try:
                    await self._connect(client, server)
                    await self._serve(client, server)
                except _FAILURES as error:
                    self._complain(server, self._error or client.last_error or error)
                finally:
                    self.dropped += len(self._outgoing)
                    self._outgoing.clear()
                    self._client = None
                    with suppress(*_FAILURES):
                        async with asyncio.timeout(_CLOSE_SECONDS):
                            await client.close()
                if self._fault:
                    raise self._fault
            await asyncio.sleep(_RETRY_SECONDS)

    async def _connect(self, client: Client, server: Server) -> None:
        async with asyncio.timeout(_CONNECT_SECONDS):
            await client.connect(
                [str(server)],
                error_cb=partial(self._on_error, client),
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
        self._client = client
        self._complaints.clear()
        self.server, self.detail = str(server), ""
        log.info("connected to %s", server)

    async def _serve(self, client: Client, server: Server) -> None:
        subscriptions: dict[str, Subscription] = {}
        check = asyncio.create_task(self._watch(client))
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
            self._learn_servers(client, server)
        raise errors.ConnectionClosedError

    async def _watch(self, client: Client) -> None:
        while client.is_connected:
            await asyncio.sleep(_CHECK_SECONDS)
        self._work.set()

    async def _send(self, client: Client, subject: str, data: bytes) -> None:
        if len(data) > client.max_payload:
            log.warning("a message of %d bytes is over the server's max_payload", len(data))
            self.dropped += 1
        elif client.pending_data_size > _MAX_UNSENT_BYTES:
            self.dropped += 1
        else:
            await client.publish(subject, data)

    async def _deliver(self, pattern: str, message: Msg) -> None:
        if receive := self._receivers.get(pattern):
            try:
                receive(message.subject, message.data)
            except Exception as fault:  # which the library would only log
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
        """The others of its cluster, which a server gives as addresses."""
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


def _cause(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    return str(getattr(error, "strerror", None) or error).removeprefix("nats: ").strip("'")
