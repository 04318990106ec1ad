"""One live source and the engine that it feeds."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence

from hhhd.counting import SECOND, Interval
from hhhd.detect.engine import Engine
from hhhd.detect.events import Event
from hhhd.export.snapshot import LoopHealth
from hhhd.ingest.source import LiveSource

STALL = 5 * SECOND
"""With no progress for this long beyond two intervals, the loop is stalled."""

_LONGEST_SLEEP = SECOND // 4
_LONGEST_TURN = SECOND // 100
"""While it works off a backlog, other tasks get a turn this often."""
_LEAST_REST = 0.5
"""For each second of work. Without it an overloaded loop would find alerts and deliver none."""

Report = Callable[[Interval, Sequence[str], list[Event]], None]
"""Takes an interval, the names of the detectors that counted it, and their events."""

log = logging.getLogger(__name__)


class Pipeline:
    """Packets and flows run on different clocks, so each kind of input has its own."""

    def __init__(self, name: str, engine: Engine, source: LiveSource, *, punctual: bool) -> None:
        self.name = name
        self.engine = engine
        self.source = source
        self._punctual = punctual
        self._running = False
        self._progress = 0
        self._intervals = 0
        self._overruns = 0

    @property
    def stalled(self) -> bool:
        idle = time.monotonic_ns() - self._progress
        return self._running and idle > STALL + 2 * self.source.interval

    def health(self) -> LoopHealth:
        return LoopHealth(self.name, self.source.interval / SECOND, self._intervals, self._overruns)

    async def run(self, report: Report) -> None:
        """A reload may replace the source and the detectors at any `await`."""
        self._running, self._progress = True, time.monotonic_ns()
        try:
            await self._follow(report)
        finally:
            self._running = False

    async def _follow(self, report: Report) -> None:
        due, woken = time.monotonic_ns(), False
        while True:
            now, worked = time.monotonic_ns(), time.thread_time_ns()
            if now - due > self.source.interval:
                self._overran(now - due)
                due = now
            if self._take_turn(report) and not woken:
                due += min(self.source.interval, _LONGEST_SLEEP)
            rest = (time.thread_time_ns() - worked) * _LEAST_REST
            woken = await self._sleep(rest, due)

    async def _sleep(self, rest: float, due: int) -> bool:
        """Whether it was woken early, by a source that has a `ready` event for that."""
        ready: asyncio.Event | None = getattr(self.source, "ready", None)
        if ready is None:
            await asyncio.sleep(max(due - time.monotonic_ns(), rest) / SECOND)
            return False
        await asyncio.sleep(rest / SECOND)
        try:
            async with asyncio.timeout((due - time.monotonic_ns()) / SECOND):
                await ready.wait()
        except TimeoutError:
            return False
        ready.clear()
        return time.monotonic_ns() < due

    def steer(self) -> None:
        """Tell the source what the engine wants counted and sampled."""
        self.source.place(self.engine.placements)
        self.source.sample(self.engine.sample_requests)

    def _take_turn(self, report: Report) -> bool:
        """Whether it has caught up with the source."""
        engine, source, now = self.engine, self.source, time.monotonic_ns()
        if not self._punctual:
            self._progress = now
        while (interval := source.read(now)) is not None:
            if engine.sample_requests:
                engine.absorb(source.take_samples())
            events = engine.observe(interval)
            self.steer()
            report(interval, engine.names, events)
            self._intervals += 1
            self._progress = time.monotonic_ns()
            if self._progress - now > _LONGEST_TURN:
                return False
        return True

    def _overran(self, late: int) -> None:
        self._overruns += 1
        if late > SECOND:
            log.warning("the loop for %s was held up for %.1f s", self.name, late / SECOND)
