"""Keeps a broker up to date: the events, the retained active sets and the status."""

import asyncio
import contextlib
import logging
import math
import ssl
import time
from collections.abc import Callable, Iterable
from itertools import accumulate, takewhile
from operator import attrgetter

from aiomqtt import MqttError

from hhhd.detect.events import SCHEMA, Event, rfc3339
from hhhd.export.alerts import OpenAlerts
from hhhd.export.codec import to_text
from hhhd.export.delivery.channel import Channel
from hhhd.export.delivery.failures import UnavailableError
from hhhd.export.delivery.outbox import MAX_IN_FLIGHT
from hhhd.export.delivery.waiting import Backoff, end_tasks
from hhhd.export.journal import JournalEntry
from hhhd.export.mqtt.connection import Connection, connect
from hhhd.export.mqtt.limit import SizeLimit
from hhhd.export.mqtt.topics import Topics
from hhhd.export.notice import Notice, Topic, kind_of
from hhhd.export.settings import MqttSettings
from hhhd.export.site import Site

SET_PAUSE_SECONDS = 0.25
"""The least time between two versions of an active set."""

_STEADY_SECONDS = 5.0
"""A connection that lasts less, as when two daemons share a name, does not end the back-off."""
_SWEEP_SECONDS = 5.0
_FAREWELL_SECONDS = 0.2
_IN_SETS: tuple[Topic, ...] = ("prefix", "incident")

log = logging.getLogger(__name__)


class MqttPublisher:
    _settings: MqttSettings
    _tls: ssl.SSLContext | None

    def __init__(self, channel: Channel, alerts: OpenAlerts) -> None:
        self._channel = channel
        channel.kind = "mqtt"
        channel.unavailable("connecting")
        self._alerts = alerts
        self._detectors: tuple[str, ...] = ()
        self._backoff = Backoff()
        self._reconfigured = asyncio.Event()
        self._retired = False
        self._connection: Connection | None = None
        self._outdated: set[str] = set()
        """Topics whose retained set is not the current one."""
        self._retained: set[str] = set()
        self._wake = asyncio.Event()
        self._limit = SizeLimit()
        self._sending = asyncio.Lock()
        """Keeps a probe of the limit alone on the connection."""

    def configure(self, settings: MqttSettings, tls: ssl.SSLContext | None, site: Site) -> None:
        """Reconnects only if the settings differ. Renewed certificates serve the next time."""
        self._settings, self._tls, self._retired = settings, tls, False
        self._detectors = tuple(site.sides)
        self._limit.refused = math.inf
        self._reconfigured.set()
        self._backoff.reset()
        self._refresh(self._detectors)
        self._outdated |= self._retained

    def retire(self) -> None:
        """No daemon will be back for the active sets, so take them away when leaving."""
        self._retired = True

    def observe(self, events: Iterable[Event]) -> None:
        self._refresh({e.detector for e in events if kind_of(e.event)[0] in _IN_SETS})

    def _refresh(self, detectors: Iterable[str]) -> None:
        """These detectors' active sets have changed."""
        if self._connection:
            self._outdate(*map(self._connection.topics.active, detectors))

    async def run(self) -> None:
        while True:
            settings, connected_at = self._settings, math.inf
            try:
                async with connect(settings, self._tls, as_daemon=True) as connection:
                    connected_at = time.monotonic()
                    await self._serve(connection, settings)
            except UnavailableError as error:
                self._channel.failed(str(error))
                if self._blames_size() or time.monotonic() - connected_at > _STEADY_SECONDS:
                    self._backoff.reset()
                if settings == self._settings:
                    await self._backoff.pause()
            else:
                self._limit = SizeLimit()

    def _blames_size(self) -> bool:
        before = self._limit.refused
        blamed = self._limit.disconnected()
        if self._limit.refused < before:
            log.warning(
                "the broker hangs up on a message of %d bytes, so active sets and large events "
                "lose their details: raise its limit on size",
                self._limit.refused,
            )
        return blamed

    async def _serve(self, connection: Connection, settings: MqttSettings) -> None:
        self._connection, self._outdated, self._retained = connection, set(), set()
        connection.on_retained = self._outdate_if_stale
        try:
            await connection.race(
                connection.publish(connection.topics.status, "online", retain=True)
            )
            self._channel.reached()
            self._refresh(self._detectors)
            await connection.race(
                self._send_events(connection),
                self._send_sets(connection),
                self._watch(connection, settings),
            )
        finally:
            await self._say_farewell(connection, settings)
            self._connection = None

    async def _send_events(self, connection: Connection) -> None:
        while True:
            entries = await self._channel.take(MAX_IN_FLIGHT)
            if small := self._known_to_fit(connection, entries):
                async with self._sending:
                    await connection.publish_events(notice for _, notice in small)
                self._channel.delivered(small)
            else:
                await self._send_large(connection, entries[0])
            await self._channel.write_receipt(small or entries[:1])

    def _known_to_fit(
        self, connection: Connection, entries: list[JournalEntry]
    ) -> list[JournalEntry]:
        def fits(entry: JournalEntry) -> bool:
            return (
                _size(connection.topics.of(entry.notice), entry.notice.text) <= self._limit.accepted
            )

        return list(takewhile(fits, entries))

    async def _send_large(self, connection: Connection, entry: JournalEntry) -> None:
        topic = connection.topics.of(notice := entry.notice)
        text = notice.text
        if _size(topic, text) > self._limit.target:
            text = to_text(notice.body(without=("profile", "signature")))
        if _size(topic, text) >= self._limit.refused:
            self._channel.refused([entry], "it is over the broker's limit on size")
            return
        await self._send_alone(connection, topic, text)
        self._channel.delivered([entry])

    async def _send_alone(
        self, connection: Connection, topic: str, text: str, *, retain: bool = False
    ) -> None:
        async with self._sending:
            size = _size(topic, text)
            self._limit.probe = size if size > self._limit.accepted else None
            try:
                await connection.publish(topic, text, retain=retain)
            except MqttError:
                self._limit.probe = None  # It went unanswered, or never left.
                raise
            self._limit.acknowledged()

    async def _send_sets(self, connection: Connection) -> None:
        while True:
            await self._wake.wait()
            self._wake.clear()
            for topic in sorted(self._outdated):
                self._outdated.discard(topic)
                self._retained.add(topic)
                text = self._set_for(connection, topic)
                await self._send_alone(connection, topic, text, retain=True)
            await asyncio.sleep(SET_PAUSE_SECONDS)

    async def _watch(self, connection: Connection, settings: MqttSettings) -> None:
        """Sweep up the sets of detectors that are gone, and return when the settings change."""
        sweep = asyncio.create_task(
            connection.list_retained(connection.topics.every_active, _SWEEP_SECONDS)
        )
        try:
            while settings == self._settings:
                self._reconfigured.clear()
                await self._reconfigured.wait()
        finally:
            await end_tasks([sweep])

    async def _say_farewell(self, connection: Connection, settings: MqttSettings) -> None:
        """A broker drops the will of a client that hangs up properly, so say it ourselves."""
        moved = (settings.address, connection.topics.instance) != (
            self._settings.address,
            Topics(self._settings).instance,
        )
        if moved or self._retired:
            last = dict.fromkeys(self._retained | self._outdated, "")
        else:
            last = {topic: self._set_for(connection, topic) for topic in self._outdated}
        last[connection.topics.status] = "offline"
        with contextlib.suppress(MqttError, TimeoutError):
            async with asyncio.timeout(_FAREWELL_SECONDS):
                await asyncio.gather(
                    *(connection.publish(topic, text, retain=True) for topic, text in last.items())
                )

    def _outdate(self, *topics: str) -> None:
        self._outdated.update(topics)
        self._wake.set()

    def _outdate_if_stale(self, topic: str) -> None:
        if topic not in self._retained:
            self._outdate(topic)

    def _set_for(self, connection: Connection, topic: str) -> str:
        """The message to retain there. An empty one deletes what the broker has."""
        for detector in self._detectors:
            if connection.topics.active(detector) == topic:
                room = self._limit.target - _size(topic, "")
                return active_set(self._alerts, detector, time.time_ns(), room)
        return ""


def _size(topic: str, text: str) -> int:
    return len(topic.encode()) + len(text)  # Our JSON is ASCII.


def active_set(alerts: OpenAlerts, detector: str, now: int, room: float) -> str:
    """To fit in `room` bytes it gives up details, and then its lightest entries."""
    head: dict[str, object] = {"schema": SCHEMA, "detector": detector, "time": rfc3339(now)}
    active = [notice for notice in alerts.notices(_IN_SETS) if notice.detector == detector]
    if len(whole := _joined(head, active, attrgetter("state"))) <= room:
        return whole
    active.sort(key=lambda notice: -notice.pps)
    room -= len(_joined(head | {"omitted": len(active)}, [], _gist))
    kept = sum(size <= room for size in accumulate(len(_gist(notice)) + 1 for notice in active))
    head["omitted"] = len(active) - kept
    return _joined(head, active[:kept], _gist) if room >= 0 else ""


def _gist(notice: Notice) -> str:
    """The least JSON that says which prefix or incident is active, and how heavy it is."""
    body = notice.body()
    return to_text({key: body[key] for key in ("id", "prefix", "pps", "bps")})


def _joined(head: dict[str, object], active: list[Notice], entry: Callable[[Notice], str]) -> str:
    # It joins text that is already made, because a set can be large and change often.
    active = sorted(active, key=lambda notice: notice.prefix)
    hitters = ",".join(entry(notice) for notice in active if notice.topic == "prefix")
    incidents = ",".join(entry(notice) for notice in active if notice.topic == "incident")
    return f'{to_text(head)[:-1]},"hitters":[{hitters}],"incidents":[{incidents}]}}'
