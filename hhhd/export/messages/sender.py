"""Tells a chat or an Alertmanager about floods, and decides when."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict

from hhhd.export.delivery.channel import Channel
from hhhd.export.delivery.outbox import Entry
from hhhd.export.delivery.waiting import in_own_thread
from hhhd.export.hooks.sender import HookSender
from hhhd.export.messages.floods import Flood, News, fold
from hhhd.export.messages.formats import render
from hhhd.export.settings import WebhookSettings
from hhhd.export.site import Site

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


class MessageSender(HookSender):
    """Events stay in the outbox until their message is taken, and leave it together."""

    _settings: WebhookSettings
    _news: News
    _body: str | None

    def __init__(self, channel: Channel, context: Callable[[], tuple[Site, str]]) -> None:
        """`context` gives the site and the URL of its page, as they are now."""
        super().__init__(channel)
        self._context = context
        self._floods = {key: Flood.from_json(saved) for key, saved in channel.floods.load().items()}
        self._sent_at = -math.inf
        self._gap = GATHER_SECONDS
        self._has_waited = False

    @property
    def _is_chat(self) -> bool:
        return self._settings.format != "alertmanager"

    async def _take(self) -> list[Entry]:
        while True:
            entries = await self._compose()
            if self._body and entries and not self._has_waited:
                await self._channel.linger(self._delay())
                self._has_waited = True
            elif self._body:
                return entries
            else:
                self._remember()
                self._channel.settle(entries)

    async def _send(self, entries: list[Entry]) -> None:
        assert self._body
        await self._post(self._settings, self._body)

    async def _settled(self, entries: list[Entry]) -> None:
        # No receipt: after a crash the floods and the outbox must go back together.
        self._sent_at = time.monotonic()
        self._remember()

    async def _compose(self) -> list[Entry]:
        entries: list[Entry] = []
        renew_in = max(self._sent_at + RENEW_SECONDS - time.monotonic(), 0)
        with suppress(TimeoutError):
            async with asyncio.timeout(None if self._is_chat or not self._floods else renew_in):
                await self._channel.filled()
        if self._channel.health().queued:
            entries = await self._channel.take(_BATCH)
        # In a storm, grouping takes long enough to delay detection.
        self._news, self._body = await in_own_thread(self._write, entries, *self._context())
        return entries

    def _write(self, entries: list[Entry], site: Site, page: str) -> tuple[News, str | None]:
        news = fold(self._floods, [notice for _, notice in entries], site.sides)
        return news, render(news, self._settings, site, page, time.time_ns())

    def _delay(self) -> float:
        quiet = time.monotonic() - self._sent_at
        self._gap = next_gap(self._gap, quiet) if self._is_chat else GATHER_SECONDS
        return max(self._gap - quiet, GATHER_SECONDS)

    def _remember(self) -> None:
        before, self._floods, self._has_waited = self._floods, self._news.floods, False
        for key in before.keys() - self._floods.keys():
            self._channel.floods.delete(key)
        for key, flood in self._floods.items():
            if flood is not before.get(key):
                self._channel.floods.put(key, asdict(flood))
