"""Tells a chat or an Alertmanager about floods, and decides when."""

import asyncio
import math
import ssl
import time
from contextlib import suppress

from hhhd.export.alerts import FloodEvent, OpenAlerts
from hhhd.export.delivery.channel import Channel
from hhhd.export.delivery.waiting import in_own_thread
from hhhd.export.documents import Documents
from hhhd.export.hooks.sender import HookSender
from hhhd.export.journal import JournalEntry
from hhhd.export.messages import old_standby
from hhhd.export.messages.formats import alertmanager_body, chat_body
from hhhd.export.messages.news import News, at_present, find_news
from hhhd.export.settings import HookSettings, WebhookSettings
from hhhd.export.site import Site
from hhhd.wording.floods import concerns

GATHER_SECONDS = 2.0
"""Time for the other detectors, the signature and the mitigation to join a flood's one message."""
LONGEST_GAP_SECONDS = 30.0
"""In a storm the gap between messages doubles up to this, and each is a digest."""
RENEW_SECONDS = 30.0
"""Alertmanager keeps nothing across a restart, and expects every alert again and again."""

_BATCH = 4096


def next_gap(gap: float, quiet: float) -> float:
    """The least time between two messages, when news comes `quiet` seconds after the first."""
    return min(2 * gap, LONGEST_GAP_SECONDS) if quiet < 2 * gap else GATHER_SECONDS


def forget_floods(channel: Channel) -> None:
    _saved_concerns(channel).clear()
    old_standby.forget(channel.store, channel.name)


def _saved_concerns(channel: Channel) -> Documents:
    return Documents(channel.store, f"concerns/{channel.name}", version=1)


class MessageSender(HookSender):
    """Entries stay in the outbox until their message is taken, and leave it together."""

    _settings: WebhookSettings
    _news: News

    def __init__(self, channel: Channel, alerts: OpenAlerts) -> None:
        super().__init__(channel)
        self._alerts = alerts
        self._saved_concerns = _saved_concerns(channel)
        self._concerns: dict[str, list[str]] = self._saved_concerns.load()
        """By flood, what the reader was last told of its rules, if that was bad."""
        self._sent_at = -math.inf
        self._gap = GATHER_SECONDS
        self._has_waited = False
        self._idle: asyncio.Timeout | None = None

    def configure(self, settings: HookSettings, tls: ssl.SSLContext | None, site: Site) -> None:
        """The receiver may now be an Alertmanager that knows of no flood, so a wait ends."""
        super().configure(settings, tls, site)
        if self._idle and not self._idle.expired():
            self._idle.reschedule(0)

    @property
    def _is_chat(self) -> bool:
        return self._settings.format != "alertmanager"

    async def _take(self) -> list[JournalEntry]:
        while True:
            entries = await self._entries_or_renewal()
            # In a storm, reading and wording take long enough to delay detection.
            notices, followed = [entry.notice for entry in entries], set(self._channel.gate.told)
            self._news = await in_own_thread(find_news, notices, self._concerns, followed)
            if not self._has_something_to_say(entries):
                self._channel.settle(entries)
                self._remember()
            elif entries and not self._has_waited:
                await self._channel.linger(self._delay())
                self._has_waited = True
            else:
                return entries

    async def _entries_or_renewal(self) -> list[JournalEntry]:
        """No entries mean that it is time to renew Alertmanager's alerts."""
        renew_in = None
        if not self._is_chat and self._channel.gate.told:
            renew_in = max(self._sent_at + RENEW_SECONDS - time.monotonic(), 0)
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(renew_in) as self._idle:
                    await self._channel.filled()
        finally:
            self._idle = None
        return await self._channel.take(_BATCH) if self._channel.health().queued else []

    def _has_something_to_say(self, entries: list[JournalEntry]) -> bool:
        news = self._news
        if self._is_chat:
            return bool(news.actions) or any(turn != "merged" for turn, _ in news.turns)
        return bool(news.floods or (self._channel.gate.told and not entries))

    async def _send(self, entries: list[JournalEntry]) -> None:
        settings, site = self._settings, self._site
        open_floods = {flood.id: flood for flood in site.floods()}
        if self._is_chat:
            body = await in_own_thread(chat_body, self._news, open_floods, settings, site)
        else:
            events = [at_present(event, open_floods) for event in self._alerting()]
            body = await in_own_thread(alertmanager_body, events, site, time.time_ns())
        await self._post(settings, body)

    def _alerting(self) -> list[FloodEvent]:
        """Alertmanager gets every flood that is open each time, and those that have just ended."""
        told = [event for event in self._alerts.floods() if event.id in self._channel.gate.told]
        return list({event.id: event for event in [*told, *self._news.floods]}.values())

    def _settled(self, entries: list[JournalEntry]) -> None:
        self._sent_at = time.monotonic()
        self._remember()

    def _delay(self) -> float:
        quiet = time.monotonic() - self._sent_at
        self._gap = next_gap(self._gap, quiet) if self._is_chat else GATHER_SECONDS
        return max(self._gap - quiet, GATHER_SECONDS)

    def _remember(self) -> None:
        self._has_waited = False
        for _, event in self._news.turns:
            if not event.reason and (found := concerns(event.flood.rules)):
                self._concerns[event.id] = found
                self._saved_concerns.put(event.id, found)
            elif self._concerns.pop(event.id, None):
                self._saved_concerns.delete(event.id)
        if self._channel.store.replica:
            for event in self._news.floods:
                old_standby.record(self._channel.store, self._channel.name, event)
