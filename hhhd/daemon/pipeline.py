"""One live source and the engine that it feeds."""

import asyncio
import logging
import time
from collections.abc import Callable, Sequence
from operator import attrgetter

from hhhd.counting import SECOND, Interval
from hhhd.detect.engine import Engine
from hhhd.detect.events import Event
from hhhd.export.snapshot import LoopHealth
from hhhd.ingest.source import LiveSource

STALL = 5 * SECOND
"""The loop is stalled if it makes no progress for two intervals and this much more."""

_LONGEST_SLEEP = SECOND // 2
_LONGEST_TURN = SECOND // 100
"""While the pipeline works off a backlog, other tasks get a turn this often."""
_LONGEST_DEFERRAL = SECOND // 8
"""Empty intervals cannot raise an alert, so they may wait this long and be observed together."""
_PAUSE_SHARE = 0.5
"""The pipeline pauses for this share of the time that it worked. Otherwise an overloaded loop
would find alerts and have no time to deliver them."""

Report = Callable[[Interval, Sequence[str], list[Event]], None]
"""Takes an interval, the names of the detectors that counted it, and their events."""

_packets = attrgetter("packets")

log = logging.getLogger(__name__)


class Pipeline:
    """Packets and flows run on different clocks, so each kind of input has its own."""

    def __init__(self, name: str, engine: Engine, source: LiveSource, *, punctual: bool) -> None:
        """A `punctual` source owes an interval at every tick, and has stalled if it gives none."""
        self.name = name
        self.engine = engine
        self.source = source
        self._punctual = punctual
        self._timer: asyncio.Handle | None = None
        self._is_woken = False
        self._unobserved: list[Interval] = []
        self._progress = 0
        self._intervals = 0
        self._overruns = 0

    @property
    def stalled(self) -> bool:
        idle = time.monotonic_ns() - self._progress
        return self._timer is not None and idle > STALL + 2 * self.source.interval

    def health(self) -> LoopHealth:
        return LoopHealth(self.name, self.source.interval / SECOND, self._intervals, self._overruns)

    async def run(self, report: Report) -> None:
        """Take turns until one fails. Between turns, a reload may replace the source or detectors.

        Turns are timer callbacks, because resuming a task takes about 40 µs more.
        """
        self._report, self._loop = report, asyncio.get_running_loop()
        self._failure: asyncio.Future[None] = self._loop.create_future()
        self._due = self._pause_ends = self._progress = time.monotonic_ns()
        self._timer = self._loop.call_soon(self._turn)
        try:
            await self._failure
        finally:
            if self._timer:
                self._timer.cancel()
            self._timer = None

    def wake(self) -> None:
        """Take the next turn early. A source calls this when it has something to be read."""
        if self._timer and not self._is_woken and self._pause_ends < self._due:
            self._timer.cancel()
            self._is_woken = True
            self._turn_at(self._pause_ends)

    def steer(self) -> None:
        """Call this after changing the engine or the source. Deferred intervals are dropped."""
        self._unobserved = []
        self._direct_source()

    def _direct_source(self) -> None:
        self.source.place(self.engine.placements)
        self.source.focus(self.engine.focus)
        self.source.sample(self.engine.sample_requests)

    def _turn_at(self, when: int) -> None:
        self._timer = self._loop.call_later((when - time.monotonic_ns()) / SECOND, self._turn)

    def _turn(self) -> None:
        if self._failure.done():  # It has just been cancelled, and its source may be closed.
            return
        now, cpu_before = time.monotonic_ns(), time.thread_time_ns()
        if now - self._due > self.source.interval:
            self._overran(now - self._due)
            self._due = now
        try:
            if self._catch_up(now) and not (self._is_woken and now < self._due):
                self._due += min(self.source.interval, _LONGEST_SLEEP)
        except Exception as error:
            self._failure.set_exception(error)
            return
        worked = time.thread_time_ns() - cpu_before
        self._pause_ends = time.monotonic_ns() + int(worked * _PAUSE_SHARE)
        self._is_woken = False
        self._turn_at(max(self._due, self._pause_ends))

    def _catch_up(self, now: int) -> bool:
        """Read every finished interval. Returns False if it stopped early to let others run."""
        if not self._punctual:
            self._progress = now
        while (interval := self.source.read(now)) is not None:
            self._unobserved.append(interval)
            is_empty = self._punctual and not any(map(_packets, interval.counts))
            if not is_empty or interval.end - self._unobserved[0].start >= _LONGEST_DEFERRAL:
                self._observe()
            self._intervals += 1
            self._progress = time.monotonic_ns()
            if self._progress - now > _LONGEST_TURN:
                return False
        return True

    def _observe(self) -> None:
        engine, intervals, self._unobserved = self.engine, self._unobserved, []
        if engine.sample_requests:
            engine.absorb(self.source.take_samples())
        for interval in intervals:
            events = engine.observe(interval)
            self._direct_source()
            self._report(interval, engine.names, events)

    def _overran(self, late: int) -> None:
        self._overruns += 1
        if late > SECOND:
            log.warning("the loop for %s was held up for %.1f s", self.name, late / SECOND)
