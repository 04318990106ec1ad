"""Knows up to when intervals may close, and for which times some traffic was never reported."""

import math
from collections import deque
from collections.abc import Iterable, Sequence

from hhhd.counting import SECOND
from hhhd.ingest.flows.exporter import MEMORY, Exporter
from hhhd.native.flow.decoder import MAX_LEARNT_DELAY, PROMPT_DELAY

_MARGIN = SECOND // 4
"""This is added to a learned delay, in case the network or an exporter gets a little slower."""
_OUTAGE_GRACE = 60 * SECOND
"""An exporter that stays overdue for longer than this is taken to have no traffic."""
_SETTLING = SECOND
"""The first records are watched for this long before their delay is believed."""
_SLOWEST_PACE = 0.75
"""When the delay grows, the horizon slows to this pace. If it stopped, the record that showed the
longer delay would have to wait for all of it, and that record may be a flood."""
_USUAL_MEMORY = 120 * SECOND
_DUMP_ENDS_AFTER = 2 * SECOND
_FOREVER = 2**63


class Horizon:
    """Takes the time as an argument, and does no I/O."""

    def __init__(self, delay: int | None, now: int, *, may_shift: bool = False) -> None:
        """`delay` is the value of `flows.delay`, and None has it learned from the records.

        With `may_shift` and no fixed delay, late records are counted later and not waited for.
        """
        self.now = now
        self.delay = MAX_LEARNT_DELAY if delay is None else delay
        self.time = now - self.delay
        """Intervals may close up to here."""
        self.shifts = False
        """Whether late records are now counted later, as shift.h and playout.h describe."""
        self._learns = delay is None
        self._may_shift = may_shift and self._learns
        self._shift = 0
        self._holes: deque[tuple[int, int]] = deque([(-_FOREVER, now)])
        """The periods for which some traffic will never be reported."""
        self._first_traffic: int | None = None
        self._last_traffic = now
        self._usual_packets = self._usual_time = 0.0
        self._has_ended = False

    def advance(self, now: int, exporters: Iterable[Exporter], packets: float, wait: int) -> None:
        """`packets` arrived since the last call. A learned delay is at least `wait`."""
        elapsed, self.now = now - self.now, now
        self._note_traffic(packets, elapsed)
        heard = [each for each in exporters if each.records and now - each.heard < MEMORY]
        if self._learns and heard and self._has_settled(heard):
            self.shifts = self._may_shift
            self.delay = 0 if self.shifts else max(each.delay for each in heard) + _MARGIN
        if self._may_shift:
            self._note_shifts(heard)
        for exporter in heard:
            self._note_silence(exporter, now - elapsed)
        if self.shifts:
            self.time = now
        elif self._learns and wait:
            self.time = max(self.time, now - max(self.delay, wait))
        else:
            self.time = max(self.time + int(elapsed * _SLOWEST_PACE), now - self.delay)

    def keep_up(self, now: int) -> None:
        """Where late records are shifted, intervals may close at the present."""
        if self.shifts:
            self.time = now

    def end(self, exporters: Iterable[Exporter], last: int) -> None:
        """Nothing more will arrive, so intervals may close up to `last`."""
        if self._learns:
            self.delay = max((exporter.delay for exporter in exporters), default=0) + _MARGIN
        self.time = last
        self._has_ended = True

    def add_loss(self, time: int) -> None:
        """Records that arrived at `time` were lost."""
        self._add_gap(time, self._shift)

    def is_complete(self, start: int, end: int) -> bool:
        """Whether all the traffic of this time was reported. `start` must never go back."""
        hole = self._hole_from(start)
        return end <= min(hole[0], self._reported_until)

    def next_change(self, time: int) -> int:
        """Returns the next time at which the reports become complete, or stop being so."""
        edges = (*self._hole_from(time), self._reported_until, _FOREVER)
        return min(edge for edge in edges if edge > time)

    def usual_packets(self, length: int) -> float:
        """Returns the packets that a complete interval would hold, judging by recent records.

        It is zero after a single dump of a flow cache, since no more records will follow.
        """
        is_over = self._has_ended or self.now - self._last_traffic > _DUMP_ENDS_AFTER
        if is_over and self._last_traffic - (self._first_traffic or 0) < self.delay + self._shift:
            return 0
        return length * self._usual_packets / max(self._usual_time, 1)

    @property
    def _reported_until(self) -> int:
        return self.time if self.shifts else self.now - self.delay

    def _has_settled(self, exporters: Iterable[Exporter]) -> bool:
        """Shifting can begin at once with samples, since they are never older than a second."""
        if self._first_traffic is None:
            return False
        are_samples = self._may_shift and not any(each.keeps_flows for each in exporters)
        return are_samples or self.now - self._first_traffic >= _SETTLING

    def _note_traffic(self, packets: float, elapsed: int) -> None:
        if self._first_traffic is not None and self.now - self._first_traffic >= _SETTLING // 2:
            kept = math.exp(-elapsed / _USUAL_MEMORY)
            self._usual_packets = kept * self._usual_packets + packets
            self._usual_time = kept * self._usual_time + elapsed
        if packets:
            self._last_traffic = self.now
            if self._first_traffic is None:
                self._first_traffic = self.now
                # Whatever was exported before the first record never reached this collector.
                self._add_hole(-_FOREVER, self.now)

    def _note_shifts(self, exporters: Sequence[Exporter]) -> None:
        """When a shift grows by a leap, no record will fill the time that it skips."""
        shift = max((exporter.shift for exporter in exporters), default=0)
        has_leapt, self._shift = shift > self._shift + PROMPT_DELAY, shift
        if has_leapt:
            self._add_gap(self.now, shift)
        elif leap := max((exporter.leap for exporter in exporters), default=0):
            self._add_gap(self.now, leap)

    def _add_gap(self, time: int, shift: int) -> None:
        """Traffic is missing that would have arrived at `time`, and been moved by up to `shift`."""
        if self.shifts:
            self._add_hole(self.time, time + shift + _MARGIN)
        else:
            self._add_hole(time - self.delay, time + shift)

    def _note_silence(self, exporter: Exporter, since: int) -> None:
        overdue = exporter.heard + exporter.longest_silence
        if self.now > overdue and since < overdue + _OUTAGE_GRACE:
            shift = exporter.shift if self._may_shift else 0
            end = min(self.now, overdue + _OUTAGE_GRACE)
            # Shifted records that came promptly are missed at once, however long the others wait.
            self._add_hole(exporter.heard - (0 if self.shifts else exporter.delay), end + shift)

    def _add_hole(self, start: int, end: int) -> None:
        while self._holes and self._holes[-1][1] >= start:
            earlier = self._holes.pop()
            start, end = min(start, earlier[0]), max(end, earlier[1])
        self._holes.append((start, end))

    def _hole_from(self, time: int) -> tuple[int, int]:
        while self._holes and self._holes[0][1] <= time:
            self._holes.popleft()
        return self._holes[0] if self._holes else (_FOREVER, _FOREVER)
