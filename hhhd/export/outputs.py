"""All of the daemon's outputs. Each follows the journal in a task of its own, at its own pace.

The code of each kind of output is imported only by a daemon that has one.
"""

from __future__ import annotations

import asyncio
import contextlib
import logging
import traceback
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from hhhd.detect.events import Event
from hhhd.export.alerts import OpenAlerts
from hhhd.export.checks import check_outputs
from hhhd.export.delivery.waiting import LONGEST_PAUSE_SECONDS, end_tasks
from hhhd.export.health import OutputHealth
from hhhd.export.journal import Journal
from hhhd.export.notice import Notice, Topic, kind_of
from hhhd.export.settings import (
    MQTT_NAME,
    HookSettings,
    MqttSettings,
    OutputSettings,
    WebhookSettings,
)
from hhhd.export.site import Site

if TYPE_CHECKING:
    import ssl

    from hhhd.export.delivery.channel import Channel
    from hhhd.export.mqtt.publisher import MqttPublisher

RETIREMENT_SECONDS = 300.0
"""How long an output that a reload removed is given to take the ends that it is owed."""

_FLUSH_SECONDS = 0.6
_FAREWELL_SECONDS = 0.35
_AUDIENCES = {"program": False, "people": True}

log = logging.getLogger(__name__)


class _Sender(Protocol):
    def configure(self, settings: Any, tls: ssl.SSLContext | None, site: Site) -> None: ...
    async def run(self) -> None: ...


@dataclass(slots=True)
class _Output:
    channel: Channel
    sender: _Sender
    task: asyncio.Task[None]
    retirement: asyncio.Task[None] | None = None


class Outputs:
    """Call it from the event loop. Only `stop` waits for anything."""

    def __init__(self, journal: Journal, alerts: OpenAlerts) -> None:
        self._journal = journal
        self._alerts = alerts
        self._site = Site({})
        self._outputs: dict[str, _Output] = {}
        self._topics: set[Topic] = set()
        """Those that some output wants. No text is made for the others."""
        self._mqtt: MqttPublisher | None = None
        self._leaving: set[asyncio.Task[None]] = set()

    def start(self, settings: OutputSettings, site: Site) -> None:
        """Go on from the journal and the open alerts, which have been loaded.

        Raises `InputError` for a bad certificate or a missing program, never for an absent peer.
        """
        self._forget_removed(_by_name(settings))
        self.reconfigure(settings, site)

    def reconfigure(self, settings: OutputSettings, site: Site) -> None:
        """An output keeps its outbox as long as its name. On `InputError` nothing has changed."""
        contexts, wanted = check_outputs(settings), _by_name(settings)
        self._site, self._topics = replace(site, url=settings.page or site.url), set()
        for name, output in list(self._outputs.items()):
            if name in wanted and is_for_people(wanted[name]) != output.channel.for_people:
                self._remove(name)
            elif name not in wanted and not output.retirement:
                output.channel.end_all()
                output.retirement = asyncio.create_task(self._retire(output))
        if self._mqtt and not settings.mqtt:
            self._mqtt.retire()
        for name, each in wanted.items():
            output = self._outputs.get(name) or self._add(name, each, settings.outbox)
            if output.retirement:
                output.retirement.cancel()
                output.retirement = None
            output.sender.configure(each, contexts[name], self._site)
            self._topics |= output.channel.follow(each.filter, site, settings.outbox, self._alerts)

    def publish(self, events: Sequence[Event]) -> None:
        """The table of open alerts must have recorded them already."""
        notices = [Notice.of(e) for e in events if kind_of(e.event)[0] in self._topics]
        confirmed = self._alerts.confirm_groups(events)
        if notices or confirmed:
            for output in self._outputs.values():
                output.channel.offer(notices, confirmed)
        if self._mqtt:
            self._mqtt.observe(events)

    def health(self) -> list[OutputHealth]:
        return [output.channel.health() for output in self._outputs.values()]

    async def stop(self) -> None:
        """Deliver what can be within a second. The rest stays in the journal."""
        outputs = list(self._outputs.values())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                await asyncio.gather(*(output.channel.drained() for output in outputs))
        await end_tasks(output.retirement for output in outputs if output.retirement)
        await end_tasks({output.task for output in outputs} | self._leaving, _FAREWELL_SECONDS)
        for health in self.health():
            if health.queued and not self._journal.store.durable:
                log.warning(
                    "output %s misses %d events; --state-dir would have kept them",
                    health.name,
                    health.queued,
                )
        self._outputs, self._topics, self._mqtt = {}, set(), None

    def _forget_removed(self, wanted: dict[str, HookSettings | MqttSettings]) -> None:
        """Drop what the journal holds for outputs that were removed while the daemon was down."""
        for follower in list(self._journal.backlogs):
            audience, _, name = follower.partition("/")
            if audience in _AUDIENCES:
                for_people = _AUDIENCES[audience]
                if name not in wanted or is_for_people(wanted[name]) != for_people:
                    _forget(self._channel(name, for_people))

    def _channel(self, name: str, for_people: bool) -> Channel:
        from hhhd.export.delivery.channel import Channel

        backlog = self._journal.backlog(follower_name(name, for_people=for_people))
        return Channel(name, backlog, self._journal.store, for_people=for_people)

    def _add(self, name: str, settings: HookSettings | MqttSettings, capacity: int) -> _Output:
        channel = self._channel(name, is_for_people(settings))
        channel.open(capacity, self._alerts.is_open)
        sender: _Sender
        if isinstance(settings, MqttSettings):
            from hhhd.export.mqtt.publisher import MqttPublisher

            sender = self._mqtt = MqttPublisher(channel, self._alerts)
        elif channel.for_people:
            from hhhd.export.messages.sender import MessageSender

            sender = MessageSender(channel, self._alerts)
        else:
            from hhhd.export.hooks.sender import HookSender

            sender = HookSender(channel)
        self._outputs[name] = _Output(channel, sender, asyncio.create_task(_run(channel, sender)))
        return self._outputs[name]

    async def _retire(self, output: _Output) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RETIREMENT_SECONDS):
                await output.channel.drained()
        output.retirement = None
        self._remove(output.channel.name)

    def _remove(self, name: str) -> None:
        output = self._outputs.pop(name)
        if output.retirement:
            output.retirement.cancel()
        if name == MQTT_NAME:
            self._mqtt = None
        else:
            output.task.cancel()  # A hook of this name may take its place at once.
        _forget(output.channel)
        leaving = asyncio.create_task(end_tasks([output.task], _FAREWELL_SECONDS))
        self._leaving.add(leaving)
        leaving.add_done_callback(self._leaving.discard)


def follower_name(output: str, *, for_people: bool) -> str:
    return f"{'people' if for_people else 'program'}/{output}"


def is_for_people(settings: HookSettings | MqttSettings) -> bool:
    return isinstance(settings, WebhookSettings) and settings.format != "json"


def _by_name(settings: OutputSettings) -> dict[str, HookSettings | MqttSettings]:
    broker = {MQTT_NAME: settings.mqtt} if settings.mqtt else {}
    return {**{hook.name: hook for hook in settings.hooks}, **broker}


def _forget(channel: Channel) -> None:
    channel.forget()
    if channel.for_people:
        from hhhd.export.messages.sender import forget_floods

        forget_floods(channel)


async def _run(channel: Channel, sender: _Sender) -> None:
    """Keep a sender going through a fault of our own, or of a library."""
    while True:
        try:
            await sender.run()
        except Exception as error:
            # Its message is left out, since it could quote a secret.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            channel.failed(f"unexpected {type(error).__name__} at {frame.filename}:{frame.lineno}")
            await asyncio.sleep(LONGEST_PAUSE_SECONDS)
