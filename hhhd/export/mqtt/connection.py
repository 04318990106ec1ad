"""One connection to a broker, with aiomqtt's rough edges covered. It never reconnects."""

import asyncio
import contextlib
import logging
import secrets
import select
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, cast
from urllib.parse import urlsplit

import aiomqtt

from hhhd.export.delivery.failures import UnavailableError, explain
from hhhd.export.delivery.waiting import DetachedThreads, end_tasks
from hhhd.export.mqtt.topics import Topics
from hhhd.export.notice import Notice
from hhhd.export.settings import MqttSettings

CONNECT_SECONDS = 5
ACKNOWLEDGE_SECONDS = 20
KEEPALIVE_SECONDS = 20

_HANG_UP_SECONDS = 0.1
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_CURES = {
    "bad user name or password": "; check the user name and password",
    "not authorized": "; check the user name and password",
    "client identifier not valid": "; the id is hhhd-<instance>, so try a shorter instance",
}
_MUTED = logging.Logger("aiomqtt", logging.CRITICAL)
"""Every failure reaches us as an exception too, and is reported once from there."""


class _Client(aiomqtt.Client):
    _is_abandoned = False

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        """After a reset uvloop calls the reader only once more, and paho reads only one packet."""
        read_packet, failure = client.loop_read, select.poll()
        failure.register(sock, select.POLLERR | select.POLLHUP)

        def read() -> None:
            while not read_packet() and sock.fileno() >= 0 and failure.poll(0):
                pass

        client.loop_read = read
        super()._on_socket_open(client, userdata, sock)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        """aiomqtt starts watching a turn later, by a number that may be another file's by then."""

        def watch() -> None:
            if self._is_abandoned:
                self.abandon()
            elif sock.fileno() >= 0:
                self._loop.add_writer(sock.fileno(), client.loop_write)

        self._loop.call_soon_threadsafe(watch)

    def abandon(self) -> None:
        """Cut the connection, now or when the thread that is still making it has done so.

        aiomqtt would keep it alive, with our name and our will, and nobody to end it.
        """
        self._is_abandoned = True
        if isinstance(sock := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                # This bypasses TLS, so that paho reads an ordinary end and tidies up.
                socket.socket.shutdown(sock, socket.SHUT_RDWR)


class Connection:
    _opening: asyncio.Task[aiomqtt.Client]

    def __init__(self, client: _Client, topics: Topics) -> None:
        self.topics = topics
        self.on_retained: Callable[[str], None] = lambda topic: None
        self._client = client
        self._listener: asyncio.Task[None] | None = None

    async def publish(self, topic: str, payload: str, *, retain: bool = False) -> None:
        await self._client.publish(topic, payload, 1, retain, timeout=ACKNOWLEDGE_SECONDS)

    async def publish_events(self, notices: Iterable[Notice]) -> None:
        """Send them in order, without waiting for one's acknowledgement before the next."""
        sending = (self.publish(self.topics.of(n), n.text) for n in notices)
        await asyncio.gather(*sending)

    async def list_retained(self, pattern: str, seconds: float) -> None:
        """Call `on_retained` for each such topic. MQTT does not mark the last, so it waits."""
        await self._client.subscribe(pattern, timeout=ACKNOWLEDGE_SECONDS)
        await asyncio.sleep(seconds)
        await self._client.unsubscribe(pattern, timeout=ACKNOWLEDGE_SECONDS)

    async def race(self, *jobs: Coroutine[Any, Any, object]) -> None:
        """Run jobs until the first ends, or raise as soon as the connection is lost.

        Left alone, aiomqtt would let a publication wait out its timeout on a dead connection.
        """
        assert self._listener
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait(
                [self._listener, *tasks], return_when=asyncio.FIRST_COMPLETED
            )
        finally:
            await end_tasks(tasks)
        for task in done:
            task.result()

    async def open(self) -> None:
        # Cancelled while it awaits the broker's answer, aiomqtt would trip over itself on closing.
        self._opening = asyncio.create_task(self._client.__aenter__())
        await asyncio.wait([self._opening])
        self._opening.result()
        self._listener = asyncio.create_task(self._listen())

    async def close(self) -> None:
        """Call it after a failed `open` too, which leaves aiomqtt's socket open."""
        try:
            with contextlib.suppress(aiomqtt.MqttError, OSError):
                async with asyncio.timeout(_HANG_UP_SECONDS):
                    await self._client.__aexit__(None, None, None)
                    if self._listener:
                        await asyncio.wait([self._listener])
        finally:
            self._client.abandon()
            await end_tasks(task for task in (self._opening, self._listener) if task)

    async def _listen(self) -> None:
        async for message in self._client.messages:
            if message.retain:
                self.on_retained(message.topic.value)


@contextlib.asynccontextmanager
async def connect(
    settings: MqttSettings, tls: ssl.SSLContext | None, *, as_daemon: bool
) -> AsyncIterator[Connection]:
    """Any failure, while connecting or later, comes out as `UnavailableError`."""
    # aiomqtt connects in the default executor, where a silent broker or name server would hold up
    # the daemon's exit for many seconds.
    asyncio.get_running_loop().set_default_executor(DetachedThreads())
    topics = Topics(settings)
    connection = Connection(_make_client(settings, tls, topics, as_daemon), topics)
    accepted = False
    try:
        await connection.open()
        accepted = True
        yield connection
    except aiomqtt.MqttError as error:
        cause = "the connection was lost" if accepted else _why_not_accepted(error)
        raise UnavailableError(f"{settings.address}: {cause}") from None
    finally:
        await connection.close()


def _make_client(
    settings: MqttSettings, tls: ssl.SSLContext | None, topics: Topics, as_daemon: bool
) -> _Client:
    url = urlsplit(settings.url.reveal())
    user, password = settings.login
    return _Client(
        url.hostname or "",
        url.port or _PORTS[url.scheme],
        username=user or None,
        password=cast(str, password) or None,  # aiomqtt hands it to paho, which takes bytes.
        # A daemon keeps its id, so that a new connection ends a half-dead one, whose will would
        # otherwise say `offline` later on. A replay takes a new id, so as to end no other.
        identifier=f"hhhd-{topics.instance}" if as_daemon else f"hhhdreplay{secrets.token_hex(6)}",
        will=aiomqtt.Will(topics.status, "offline", qos=1, retain=True) if as_daemon else None,
        clean_session=True,
        tls_context=tls,
        timeout=CONNECT_SECONDS,
        keepalive=KEEPALIVE_SECONDS,
        # Callers limit what is in flight. If paho did, it could hold `offline` back too long.
        max_inflight_messages=0,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_MUTED,
    )


def _why_not_accepted(error: aiomqtt.MqttError) -> str:
    if isinstance(error, aiomqtt.MqttCodeError):
        answer = str(error.rc).lower()
        return f"the broker said {answer!r}{_CURES.get(answer, '')}"
    if isinstance(error.__context__, OSError) and not isinstance(error.__context__, TimeoutError):
        return explain(error.__context__)
    return "no broker answered; check the port, mqtt:// or mqtts://, and the client certificate"
