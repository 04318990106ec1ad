"""Carries events to one hook, one at a time and in order."""

from __future__ import annotations

import ssl
from typing import TYPE_CHECKING

from hhhd.export.delivery.channel import Channel
from hhhd.export.delivery.failures import DeliveryError, RefusedError
from hhhd.export.delivery.waiting import Backoff
from hhhd.export.hooks.command import run_command
from hhhd.export.journal import JournalEntry
from hhhd.export.settings import CommandSettings, HookSettings, WebhookSettings
from hhhd.export.site import Site

if TYPE_CHECKING:
    from hhhd.export.hooks.webhook import Webhook

MAX_REFUSALS = 4
"""After this many, an event is given up, so that it cannot hold back all that follow."""


class HookSender:
    _settings: HookSettings
    _tls: ssl.SSLContext | None
    _site: Site

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._backoff = Backoff()
        self._webhook: Webhook | None = None

    def configure(self, settings: HookSettings, tls: ssl.SSLContext | None, site: Site) -> None:
        """The settings take effect at the next attempt, which is made at once."""
        self._settings, self._tls, self._site = settings, tls, site
        self._channel.kind = "command" if isinstance(settings, CommandSettings) else "webhook"
        self._backoff.reset()

    async def run(self) -> None:
        refusals = 0
        try:
            while True:
                entries = await self._take()
                try:
                    await self._send(entries)
                except DeliveryError as error:
                    self._channel.failed(str(error))
                    refusals += isinstance(error, RefusedError)
                    if refusals < MAX_REFUSALS:
                        await self._backoff.pause(error.retry_after)
                        continue
                    self._channel.refused(entries, str(error))
                else:
                    self._channel.delivered(entries)
                self._settled(entries)
                await self._channel.write_receipt(entries)
                refusals = 0
                self._backoff.reset()
        finally:
            if self._webhook:
                await self._webhook.close()

    async def _take(self) -> list[JournalEntry]:
        await self._channel.filled()  # A reload may come first.
        settings = self._settings
        return await self._channel.take(
            settings.batch if isinstance(settings, CommandSettings) else 1
        )

    def _settled(self, entries: list[JournalEntry]) -> None:
        """What a subclass saves here is committed together with the cursor."""

    async def _send(self, entries: list[JournalEntry]) -> None:
        if isinstance(self._settings, CommandSettings):
            await run_command(self._settings, *(notice for _, notice in entries))
        else:
            for _, notice in entries:
                await self._post(self._settings, notice.text)

    async def _post(self, settings: WebhookSettings, body: str) -> None:
        if self._webhook is None:
            from hhhd.export.hooks.webhook import Webhook

            self._webhook = Webhook()
        await self._webhook.post(settings, self._tls, body)
