"""All of the daemon's outputs. Each has its own outbox and task, so none waits for another."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import time
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from hhhd.detect.events import Event
from hhhd.export.checks import check_outputs
from hhhd.export.delivery.active import ActiveAlerts
from hhhd.export.delivery.channel import Channel, forget, saved_names
from hhhd.export.delivery.notice import Notice
from hhhd.export.delivery.waiting import LONGEST_PAUSE_SECONDS, end_tasks
from hhhd.export.health import OutputHealth
from hhhd.export.hooks.sender import HookSender
from hhhd.export.offlimits import overlaps, own_addresses
from hhhd.export.settings import MQTT_NAME, Filter, HookSettings, OutputSettings, WebhookSettings
from hhhd.export.site import Site
from hhhd.export.store import Store
from hhhd.prefix import Prefix

if TYPE_CHECKING:
    from hhhd.export.mqtt.publisher import MqttPublisher

RETIREMENT_SECONDS = 300.0
"""How long an output that a reload removed is given to take the ends that it is owed."""

_FLUSH_SECONDS = 0.6
_FAREWELL_SECONDS = 0.35
_ADDRESS_SECONDS = 1.0

log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Output:
    channel: Channel
    task: asyncio.Task[None]
    retirement: asyncio.Task[None] | None = None


class Outputs:
    """Call it from the event loop. Only `stop` waits for anything."""

    def __init__(self, settings: OutputSettings, store: Store) -> None:
        self._settings = settings
        self._site = Site({})
        self._store = store
        self._alerts = ActiveAlerts()
        self._outputs: dict[str, _Output] = {}
        self._hooks: dict[str, HookSender] = {}
        self._mqtt: MqttPublisher | None = None
        self._leaving: set[asyncio.Task[None]] = set()
        self._own: frozenset[Prefix] = frozenset()
        self._own_until = 0.0

    def start(
        self,
        site: Site,
        restored: Iterable[Event] = (),
        settings: OutputSettings | None = None,
    ) -> None:
        """`restored` has an event, which is not sent, for all that was active before a restart.

        Raises `InputError` for a bad certificate or a missing program, never for an absent peer.
        """
        self._alerts.restore(restored)
        self.reconfigure(settings or self._settings, site)
        for name in saved_names(self._store):
            if name not in self._outputs:
                forget(self._store, name)

    def reconfigure(self, settings: OutputSettings, site: Site) -> None:
        """An output keeps its outbox as long as its name. On `InputError` nothing has changed."""
        contexts = check_outputs(settings)
        self._settings, self._site, self._alerts.detectors = settings, site, tuple(site.sides)
        filters = {hook.name: _filter(hook) for hook in settings.hooks}
        for hook in settings.hooks:
            self._hook_sender(hook).configure(hook, contexts[hook.name])
        if settings.mqtt:
            filters[MQTT_NAME] = settings.mqtt.filter
            self._mqtt_publisher().configure(settings.mqtt, contexts[MQTT_NAME])
        elif self._mqtt:
            self._mqtt.retire()
        for name, output in self._outputs.items():
            output.channel.refilter(filters.get(name), settings.outbox, self._alerts.confirmed())
            if name not in filters and not output.retirement:
                output.retirement = asyncio.create_task(self._retire(output))
            elif name in filters and output.retirement:
                output.retirement.cancel()
                output.retirement = None

    def publish(self, events: Sequence[Event]) -> None:
        notices = [Notice.of(event) for event in events] if self._outputs else []
        for news in notices or events:
            self._alerts.update(news)
        if not notices:
            return
        for output in self._outputs.values():
            output.channel.offer(notices)
        if self._mqtt:
            self._mqtt.refresh({notice.detector for notice in notices if not notice.is_mitigation})

    def health(self) -> list[OutputHealth]:
        return [output.channel.health() for output in self._outputs.values()]

    async def stop(self) -> None:
        """Deliver what can be within a second. The rest stays in the store, for a `start`."""
        outputs = list(self._outputs.values())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FLUSH_SECONDS):
                await asyncio.gather(*(output.channel.drained() for output in outputs))
        retirements = [output.retirement for output in outputs if output.retirement]
        await end_tasks(retirements)
        await end_tasks({output.task for output in outputs} | self._leaving, _FAREWELL_SECONDS)
        for health in self.health():
            if health.queued and not self._store.durable:
                log.warning(
                    "output %s misses %d events; --state-dir would have kept them",
                    health.name,
                    health.queued,
                )
        self._outputs, self._hooks, self._mqtt = {}, {}, None

    def _is_own(self, notice: Notice) -> bool:
        """A flood on this host is news for any hook, but its own traffic is not for blocking."""
        if self._site.sides.get(notice.detector) != "src":
            return False
        if time.monotonic() > self._own_until:
            self._own_until = time.monotonic() + _ADDRESS_SECONDS
            try:
                self._own = own_addresses()
            except OSError as error:
                log.warning("cannot list this host's addresses: %s", error.strerror)
        return overlaps(notice.prefix, self._own) is not None

    def _hook_sender(self, hook: HookSettings) -> HookSender:
        name, for_people = hook.name, _is_for_people(hook)
        if name in self._hooks and for_people == (type(self._hooks[name]) is not HookSender):
            return self._hooks[name]
        output = self._outputs.get(name)
        channel = output.channel if output else Channel(name, "command", self._store, self._is_own)
        sender: HookSender
        if for_people:
            from hhhd.export.messages.sender import MessageSender

            sender = MessageSender(channel, self._context)
        else:
            channel.floods.clear()
            sender = HookSender(channel)
        if output:
            output.task.cancel()
            self._end(output.task)
            output.task = asyncio.create_task(_run(channel, sender))
        else:
            self._add(channel, sender)
        self._hooks[name] = sender
        return sender

    def _context(self) -> tuple[Site, str]:
        return self._site, self._settings.page or self._site.page

    def _mqtt_publisher(self) -> MqttPublisher:
        if self._mqtt is None:
            from hhhd.export.mqtt.publisher import MqttPublisher

            channel = Channel(MQTT_NAME, "mqtt", self._store, self._is_own)
            channel.unavailable("connecting")
            self._mqtt = MqttPublisher(channel, self._alerts)
            self._add(channel, self._mqtt)
        return self._mqtt

    def _add(self, channel: Channel, sender: HookSender | MqttPublisher) -> None:
        channel.open(self._settings.outbox, self._alerts.active)
        self._outputs[channel.name] = _Output(channel, asyncio.create_task(_run(channel, sender)))

    async def _retire(self, output: _Output) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RETIREMENT_SECONDS):
                await output.channel.drained()
        name = output.channel.name
        del self._outputs[name]
        self._hooks.pop(name, None)
        if name == MQTT_NAME:
            self._mqtt = None
        forget(self._store, name)
        self._end(output.task)

    def _end(self, task: asyncio.Task[None]) -> None:
        leaving = asyncio.create_task(end_tasks([task], _FAREWELL_SECONDS))
        self._leaving.add(leaving)
        leaving.add_done_callback(self._leaving.discard)


def _is_for_people(hook: HookSettings) -> bool:
    return isinstance(hook, WebhookSettings) and hook.format != "json"


def _filter(hook: HookSettings) -> Filter:
    if _is_for_people(hook):
        # These are what its messages are made from, whichever of them it is then told.
        return replace(hook.filter, events="incidents", updates=True, mitigations=True)
    return hook.filter


async def _run(channel: Channel, sender: HookSender | MqttPublisher) -> None:
    """Keep a sender going through a fault of our own, or of a library."""
    while True:
        try:
            await sender.run()
        except Exception as error:
            # Its message is left out, since it could quote a secret.
            frame = traceback.extract_tb(error.__traceback__)[-1]
            channel.failed(f"unexpected {type(error).__name__} at {frame.filename}:{frame.lineno}")
            await asyncio.sleep(LONGEST_PAUSE_SECONDS)
