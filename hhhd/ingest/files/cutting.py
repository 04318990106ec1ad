"""Decides where each interval of a recording ends. Every edge is a whole microsecond.

Replay follows the daemon's ticks, and only joins those that hold too little to be worth a sample
each. So a flood is cut as finely late in a long file as early in a short one, at any threshold.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import LULL, SECOND, TYPICAL_PACKET_BYTES, WHOLE, Counts, Coverage
from hhhd.ingest.files.cursor import Cursor, TickLimits
from hhhd.ingest.files.pacing import MICROSECOND, Pacing

_SHORT_INPUT_RECORDS = 65_000
"""An input of no more records than this is short, and is read ahead to choose the tick."""
_SHORT_INPUT_TICKS = 500
"""A short input gets ticks so short that its traffic fills this many."""
_MOST_PACKETS = 32
"""Joined ticks hold fewer packets than this, so that a burst among them is still seen as one."""
_SPLIT_PACKETS, _SPLIT_RISE = 64, 1.25
"""With a threshold that is a share, a tick is split once it has this many packets and this many
times those of recent intervals. A brief, large flood then fills enough intervals to be proved."""
_GROWTH = 16
"""An interval is at most this many times as long as the last, so that the end of a flood is not
joined to the silence after it."""
_MOST_BACKLOG, _WAKING_BACKLOG = 256, 16
"""The backlog is the traffic over the lowest threshold, in intervals, and light traffic drains it.
Once it is empty no prefix has any evidence, so a *lull* begins. That is one long interval, which
lasts until the traffic rises."""
_CHANCE_PACKETS = 2
"""A tick that is over the threshold by no more than this many packets does not end a lull."""
_LULL_PARTS = 64
"""A lull is cut into parts that grow with the input, so that usual traffic is sampled all along."""


class IntervalCutter:
    def __init__(self, cursor: Cursor, pacing: Pacing) -> None:
        self._cursor = cursor
        self._pacing = pacing
        self.tick = _choose_tick(pacing, *cursor.peek(_SHORT_INPUT_RECORDS))
        ticks = 1 if pacing.fixed else min(max(pacing.packet_gap / self.tick, 1), 2**40)
        self._longest = self.tick * int(ticks)
        self._most_packets = _MOST_PACKETS
        if 0 < pacing.share < math.inf:
            self._most_packets = min(_MOST_PACKETS, math.ceil(0.5 / pacing.share))
        self._split_at = _SPLIT_PACKETS if pacing.share < math.inf and not pacing.fixed else 0
        self._may_lull = pacing.has_rates and pacing.share == math.inf
        self._allowed = pacing.allowance(self._longest)
        self._backlog: float = _WAKING_BACKLOG
        self._length = self.tick
        self._silence = _WAKING_BACKLOG * self._longest

    def cut(self, start: int) -> tuple[int, Coverage] | None:
        """Pass on one interval and give its end, or None if the cursor has stopped."""
        cursor = self._cursor
        if (upcoming := cursor.upcoming()) is None:
            return None
        is_silent = upcoming - start >= self._silence
        if self._may_lull and (is_silent or self._backlog <= 0):
            return self._lull(start), LULL
        if is_silent:
            return upcoming - (upcoming - start) % self.tick, LULL
        joined = cursor.time_after(self._most_packets) if self._longest > self.tick else None
        split = cursor.time_after(self._split_at) if self._split_at else None
        passed = cursor.passed
        cursor.advance(end := self._end(start, upcoming, joined, split))
        self._adapt(end - start, cursor.passed - passed)
        return end, WHOLE

    def note_load(self, length: int, counts: Sequence[Counts]) -> None:
        """Take note of what was counted in the whole interval that was just cut."""
        if self._may_lull:
            packets, size = self._allowed
            load = 0.0
            for each in counts:
                load = max(load, each.packets / packets, each.bytes / size)
            self._backlog = min(self._backlog + load - length / self._longest, _MOST_BACKLOG)

    def _end(self, start: int, upcoming: int, joined: int | None, split: int | None) -> int:
        """Gives the end of a whole interval.

        `joined` is the time of the record that would fill joined ticks, and `split` is the time of
        the record that would split a tick. Each is None if no such record comes.
        """
        tick = self.tick
        end = start + tick
        if self._longest > tick and joined is not None:
            length = min(joined - start, self._longest, _GROWTH * self._length)
            end = start + (length - length % tick or tick)
        elif self._longest > tick:
            end = start + min(upcoming - start, self._longest) // tick * tick + tick
        if split is not None and split < end:
            end = min(end, max(floor_microsecond(split), floor_microsecond(upcoming) + MICROSECOND))
        return end

    def _adapt(self, length: int, records: int) -> None:
        self._length = length
        if self._split_at:
            recent = int(_SPLIT_RISE * records) + 1
            self._split_at = max(_SPLIT_PACKETS, recent, self._split_at * 31 // 32)

    def _lull(self, start: int) -> int:
        packets, size = self._allowed
        most = packets + _CHANCE_PACKETS, size + _CHANCE_PACKETS * TYPICAL_PACKET_BYTES
        limits = TickLimits(start, self._longest, *most)
        self._cursor.advance_within(limits, max(self._cursor.passed // _LULL_PARTS, _LULL_PARTS))
        self._backlog, self._length = _WAKING_BACKLOG if limits.passed else 0, self.tick
        end = floor_microsecond(self._cursor.latest) + MICROSECOND
        self._cursor.advance(end)
        return end


def floor_microsecond(time: int) -> int:
    return time - time % MICROSECOND


def _choose_tick(pacing: Pacing, times: NDArray[np.int64], is_short: bool) -> int:
    tick: float = pacing.interval
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if not pacing.fixed and len(gaps):
        if is_short:
            tick = min(tick, int(np.minimum(gaps, tick).sum()) / _SHORT_INPUT_TICKS)
        if len(gaps) < len(times) / 2 and (unit := int(np.gcd.reduce(gaps))) <= SECOND:
            # A coarse clock bunches packets, and a tick must not mistake that for bursts.
            tick = math.ceil(tick / unit) * unit
    return max(round(tick / MICROSECOND), 1) * MICROSECOND
