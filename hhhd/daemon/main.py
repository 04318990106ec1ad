"""The life of the process: start, signals, reloads, and what systemd hears of them."""

import asyncio
import gc
import logging
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace

import uvloop

from hhhd import __version__
from hhhd.config.model import Config
from hhhd.daemon.detection import SourceLostError
from hhhd.daemon.logs import Log
from hhhd.daemon.notify import Notifier
from hhhd.daemon.service import Service
from hhhd.daemon.tasks import Tasks
from hhhd.detect.events import Event
from hhhd.errors import HhhdError
from hhhd.names import Names

STOP_SECONDS = 1.8
"""The process exits this long after SIGTERM even if something is stuck, as after `kill -9`."""

log = logging.getLogger(__name__)


def run(
    load: Callable[[], Config],
    describe: Callable[[Event, Names], str],
    on_ready: Callable[[str], None] | None = None,
) -> None:
    """Serve until SIGTERM or SIGINT.

    `load` is called again at each SIGHUP, `describe` gives an event's line on standard output,
    and `on_ready` is told the URL of the page.
    """
    notifier = Notifier.claim()
    with Log() as logs:
        tasks = Tasks()
        service = Service(load(), tasks, describe, lambda: logs.unwritten)
        uvloop.run(_Process(service, tasks, notifier, load).serve(on_ready))


def _collect_and_freeze() -> None:
    """Free what a reload has replaced, and keep later collections from scanning what remains."""
    gc.unfreeze()
    gc.collect()
    gc.freeze()


class _Process:
    def __init__(
        self, service: Service, tasks: Tasks, notifier: Notifier, load: Callable[[], Config]
    ) -> None:
        self._service = service
        self._tasks = tasks
        self._notifier = notifier
        self._load = load
        self._hangup = asyncio.Event()

    async def serve(self, on_ready: Callable[[str], None] | None) -> None:
        loop, service = asyncio.get_running_loop(), self._service
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._stop)
        async with AsyncExitStack() as until_exit:
            await service.start(until_exit)
            _collect_and_freeze()
            self._tasks.spawn(self._reload_when_asked())
            self._tasks.spawn(
                self._notifier.feed_watchdog(lambda: not service.monitor.why_unhealthy())
            )
            watching = self._watching()
            log.info("hhhd %s is ready at %s, %s", __version__, service.listener.url, watching)
            self._notifier.ready(watching)
            if on_ready:
                on_ready(service.listener.url)
            try:
                await self._tasks.wait()
            finally:
                log.info("stopping")
                self._notifier.stopping()

    def _stop(self) -> None:
        deadline = threading.Timer(STOP_SECONDS, os._exit, [0])
        deadline.daemon = True
        deadline.start()
        self._tasks.finish()

    async def _reload_when_asked(self) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            self._notifier.reloading()
            status = await self._reload()
            _collect_and_freeze()
            self._notifier.ready(status)
            self._notifier.answer_reload(self._service.monitor.reload.detail)

    async def _reload(self) -> str:
        """Returns the status line for systemd."""
        monitor = self._service.monitor
        before = monitor.reload
        try:
            await self._service.reconfigure(await asyncio.to_thread(self._load))
        except SourceLostError:
            raise
        except (HhhdError, OSError) as error:
            log.error("the reload failed, and the old settings stay: %s", error)
            failures = before.failures + 1
            monitor.reload = replace(before, ok=False, detail=str(error), failures=failures)
            monitor.outdate()
            return f"{self._watching()}; the last reload failed: {error}"
        monitor.reload = replace(before, ok=True, detail="", loaded_at=time.time_ns())
        monitor.outdate()
        log.info("reloaded, %s", self._watching())
        return self._watching()

    def _watching(self) -> str:
        if not self._service.leading:
            return "standing by"
        snapshot = self._service.snapshot()
        sources = ", ".join(f"{source.name} ({source.method})" for source in snapshot.sources)
        detectors = ", ".join(detector.settings.name for detector in snapshot.detectors)
        return f"watching {sources} with {detectors}"
