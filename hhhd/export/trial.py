"""A made-up alert, sent once through an output by the same means as a real one."""

import secrets
import ssl
import time
from collections.abc import Awaitable, Callable
from functools import partial

from hhhd.detect.events import Hitter, PrefixEvent, Window
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.settings import Threshold
from hhhd.export.alerts import FloodEvent
from hhhd.export.codec import to_text
from hhhd.export.hooks.command import run_command
from hhhd.export.hooks.webhook import Webhook
from hhhd.export.messages.formats import TEST_EVENT, alertmanager_body, chat_body
from hhhd.export.messages.news import News
from hhhd.export.notice import Notice
from hhhd.export.settings import (
    CommandSettings,
    HookSettings,
    MqttSettings,
    Subject,
    WebhookSettings,
)
from hhhd.export.site import Site
from hhhd.flood import Floods
from hhhd.prefix import Prefix

PREFIX = Prefix.parse("203.0.113.254/32")
"""Reserved for documentation, so a hook that blocks it cuts nobody off."""

_DETECTOR = "test"
_PPS, _PACKET_BYTES = 48_000, 60


async def try_hook(hook: HookSettings, tls: ssl.SSLContext | None, site: Site) -> str:
    """Gives the answer in words. Raises `DeliveryError`."""
    if isinstance(hook, CommandSettings):
        return await _tell(hook.filter.events, partial(run_command, hook))
    webhook = Webhook()
    try:
        if hook.format == "json":
            return await _tell(hook.filter.events, lambda n: webhook.post(hook, tls, n.text))
        return await webhook.post(hook, tls, _message(hook, site))
    finally:
        await webhook.close()


async def try_broker(settings: MqttSettings, tls: ssl.SSLContext | None) -> str:
    from hhhd.export.mqtt.connection import connect

    notices = _story(settings.events)
    async with connect(settings, tls, as_daemon=False) as connection:
        await connection.race(connection.publish_events(notices))
        return f"{settings.address} acknowledged it on {connection.topics.of(notices[0])}"


async def _tell(subject: Subject, send: Callable[[Notice], Awaitable[str]]) -> str:
    beginning, end = _story(subject)
    answer = await send(beginning)
    await send(end)
    return answer


def _message(hook: WebhookSettings, site: Site) -> str:
    """No end follows: Alertmanager passes on only an alert that lasts, and ends it by itself."""
    table = Floods()
    table.observe([_beginning("incidents")])
    [change] = table.take_changes()
    event = FloodEvent(TEST_EVENT, change.time, change.flood, site.name)
    if hook.format == "alertmanager":
        return alertmanager_body([event], site, change.time)
    return chat_body(News([event], [("began", event)], []), {}, hook, site)


def _story(subject: Subject) -> list[Notice]:
    """A beginning and its end."""
    event = _beginning(subject)
    beginning = Notice.of_text(to_text(event.as_json() | {"test": True}))
    return [beginning, beginning.as_end(event.time, "below_threshold")]


def _beginning(subject: Subject) -> PrefixEvent | IncidentEvent:
    now, name, bps = time.time_ns(), secrets.token_hex(8), _PPS * _PACKET_BYTES * 8
    threshold, start, rates = Threshold(10_000, "pps"), now - 10**9, (_PPS, bps, _PPS, bps)
    if subject == "incidents":
        incident = Incident(
            name, _DETECTOR, PREFIX, 1, (PREFIX,), start, now, *rates, threshold=threshold
        )
        return IncidentEvent("incident_opened", now, incident)
    window = Window(start, now, _PPS, _PPS * _PACKET_BYTES)
    return PrefixEvent("detected", now, Hitter(name, _DETECTOR, PREFIX, threshold, window, *rates))
