"""Publishes a replay's events from synchronous code, leaving nothing behind on the broker."""

import asyncio
import contextlib
import threading
from collections.abc import Coroutine, Iterable
from typing import Any, Self, TypeVar

from hhhd.detect.events import Event
from hhhd.errors import HhhdError
from hhhd.export.checks import tls_context
from hhhd.export.delivery.failures import UnavailableError
from hhhd.export.delivery.filter import NoticeFilter
from hhhd.export.delivery.outbox import MAX_IN_FLIGHT
from hhhd.export.delivery.waiting import end_tasks
from hhhd.export.mqtt.connection import Connection, connect
from hhhd.export.notice import Notice
from hhhd.export.settings import MQTT_NAME, MqttSettings

_T = TypeVar("_T")


class ReplayPublisher:
    """A context manager. Entering and `publish` raise `HhhdError` if the broker fails them."""

    _connection: Connection

    def __init__(self, settings: MqttSettings) -> None:
        self._settings = settings
        self._filter = NoticeFilter(settings.filter)
        self._session = contextlib.AsyncExitStack()

    def __enter__(self) -> Self:
        tls = tls_context(MQTT_NAME, self._settings)
        # A thread of its own keeps the connection alive while the replay is busy or waits.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            connecting = connect(self._settings, tls, as_daemon=False)
            self._connection = self._call(self._session.enter_async_context(connecting))
        except BaseException:
            self.__exit__()
            raise
        return self

    def publish(self, events: Iterable[Event]) -> None:
        """Returns once the broker has acknowledged them all."""
        notices = [each for each in map(Notice.of, events) if not self._filter.obstacle(each)]
        for start in range(0, len(notices), MAX_IN_FLIGHT):
            self._call(self._send(notices[start : start + MAX_IN_FLIGHT]))

    def __exit__(self, *_: object) -> None:
        self._call(self._close())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    async def _send(self, notices: list[Notice]) -> None:
        # A failure passes through the session, which explains it and closes.
        async with self._session.pop_all() as session:
            await self._connection.race(self._connection.publish_events(notices))
            self._session = session.pop_all()

    async def _close(self) -> None:
        await self._session.aclose()
        await end_tasks(asyncio.all_tasks() - {asyncio.current_task()})

    def _call(self, job: Coroutine[Any, Any, _T]) -> _T:
        try:
            return asyncio.run_coroutine_threadsafe(job, self._loop).result()
        except UnavailableError as error:
            raise HhhdError(f"cannot publish to {error}") from None
