"""All of the daemon's outputs. Each has its own outbox and task, so none waits for another."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import traceback
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hhhd.detect.events import Event
from hhhd.export.checks import check_outputs
from hhhd.export.delivery.active import ActiveAlerts
from hhhd.export.delivery.channel import Channel, forget, saved_names
from hhhd.export.delivery.notice import Notice
from hhhd.export.delivery.waiting import LONGEST_PAUSE_SECONDS, end_tasks
from hhhd.export.health import OutputHealth
from hhhd.export.hooks.sender import HookSender
from hhhd.export.settings import MQTT_NAME, OutputSettings
from hhhd.export.store import Store

if TYPE_CHECKING:
    from hhhd.export.mqtt.publisher import MqttPublisher

RETIREMENT_SECONDS = 300.0
"""How long an output that a reload removed is given to take the ends that it is owed."""

_FLUSH_SECONDS = 0.6
_FAREWELL_SECONDS = 0.35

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
        self._store = store
        self._alerts = ActiveAlerts()
        self._outputs: dict[str, _Output] = {}
        self._hooks: dict[str, HookSender] = {}
        self._mqtt: MqttPublisher | None = None
        self._leaving: set[asyncio.Task[None]] = set()

    def start(
        self,
        detectors: Sequence[str],
        restored: Iterable[Event] = (),
        settings: OutputSettings | None = None,
    ) -> None:
        """`restored` has an event, which is not sent, for all that was active before a restart.

        Raises `InputError` for a bad certificate or a missing program, never for an absent peer.
        """
        self._alerts.restore(map(Notice.of, restored))
        self.reconfigure(settings or self._settings, detectors)
        for name in saved_names(self._store):
            if name not in self._outputs:
                forget(self._store, name)

    def reconfigure(self, settings: OutputSettings, detectors: Sequence[str]) -> None:
        """An output keeps its outbox as long as its name. On `InputError` nothing has changed."""
        contexts = check_outputs(settings)
        self._settings, self._alerts.detectors = settings, tuple(detectors)
        filters = {hook.name: hook.filter for hook in settings.hooks}
        for hook in settings.hooks:
            self._hook_sender(hook.name).configure(hook, contexts[hook.name])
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

    def publish(self, events: Iterable[Event]) -> None:
        notices = [Notice.of(event) for event in events]
        if not notices:
            return
        for notice in notices:
            self._alerts.update(notice)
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
                for output in outputs:
                    await output.channel.drained()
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
        return False

    def _hook_sender(self, name: str) -> HookSender:
        if name not in self._hooks:
            channel = Channel(name, "command", self._store, self._is_own)
            self._hooks[name] = HookSender(channel)
            self._add(channel, self._hooks[name])
        return self._hooks[name]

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
        leaving = asyncio.create_task(end_tasks([output.task], _FAREWELL_SECONDS))
        self._leaving.add(leaving)
        leaving.add_done_callback(self._leaving.discard)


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
