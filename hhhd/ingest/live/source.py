"""Live capture as a source of intervals."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from hhhd.counting import (
    BYTES,
    PACKETS,
    Coverage,
    Interval,
    Placement,
    SampledPacket,
    SampleRequest,
    Scope,
)
from hhhd.ingest.live.automatic import AutomaticInterfaces
from hhhd.ingest.live.banks import OUTCOMES, Flip, terms_of
from hhhd.ingest.live.interfaces import Interfaces
from hhhd.ingest.live.methods import start_method
from hhhd.ingest.live.sampling import SampleTurns
from hhhd.ingest.live.settings import AUTO, CaptureSettings
from hhhd.ingest.live.tap import Tap
from hhhd.ingest.source import SourceHealth, next_boundary

TIMING_TOLERANCE = 0.05
"""An interval is no sample if either end is in doubt by more than this part of the usual length."""
_PREPARATION = 1_000_000
"""Nanoseconds, in which a bank can be given new tables."""


@dataclass(slots=True)
class _Span:
    """An interval that is being counted, and what has gone wrong in it."""

    flip: Flip
    lossy: bool = False
    mistimed: bool = False
    dark: bool = False
    """No link was up when it ended."""


class CaptureSource:
    """An interval runs from one flip of the banks to the next.

    So a late call makes a longer interval with the right count, never a spike.
    """

    def __init__(
        self,
        settings: CaptureSettings,
        scopes: Sequence[Scope],
        interval: int,
        budgets: Sequence[int],
    ) -> None:
        terms_of(scopes)
        self.interval = interval
        self._settings, self._scopes, self._budgets = settings, tuple(scopes), tuple(budgets)
        self._placements: Sequence[Placement] = [Placement()] * len(scopes)
        self._is_automatic = settings.interfaces == (AUTO,)
        self._interfaces = (
            AutomaticInterfaces(settings.direction)
            if self._is_automatic
            else Interfaces(settings.interfaces)
        )
        self._turns = SampleTurns(len(scopes))
        self._is_aligned = False
        self._drops: Counter[int] = Counter()
        self._tap: Tap | None = None
        self._ended: _Span | None = None

    def open(self) -> None:
        try:
            self._interfaces.open()
            self._tap, self._banks, flip = start_method(
                self._settings, self._scopes, self._budgets, self._placements, self.interval
            )
            self._interfaces.attach(self._tap)
        except BaseException:
            self.close()
            raise
        self._current = _Span(flip, lossy=True)
        self._due = flip.time + self.interval * 3 // 4
        if self._is_aligned:
            self._schedule_flip()

    def align(self) -> None:
        """End every interval at a multiple of its length in Unix time.

        The packets' own times decide, so a `read` may be up to an interval late.
        """
        self._is_aligned = True

    def close(self) -> None:
        self._interfaces.close(self._tap)
        if self._tap:
            self._tap.close()

    def place(self, placements: Sequence[Placement]) -> None:
        before, self._placements = self._placements, tuple(placements)
        is_scheduled = self._is_aligned and self._tap and self._ended is None
        if is_scheduled and any(a is not b for a, b in zip(before, placements, strict=True)):
            self._prepare_again()

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        self._turns.request(requests)

    def take_samples(self) -> list[SampledPacket]:
        return self._turns.take()

    def read(self, now: int) -> Interval | None:
        assert self._tap, "not open"
        if self._ended is None and now >= self._due:
            self._end_interval(self._tap, now)
        if self._ended is None or not self._tap.settled():
            return None
        ended, self._ended = self._ended, None
        interval = self._harvest(self._tap, ended)
        if self._is_aligned:
            self._schedule_flip()
        return interval

    def health(self) -> list[SourceHealth]:
        method = self._tap.method if self._tap else self._settings.method
        reports = [
            SourceHealth(interface.name, method, interface.is_up, interface.fault)
            for interface in self._interfaces.each
        ]
        if not self._tap:
            return reports
        outcomes, drops = self._banks.outcomes, self._drops
        if self._is_automatic:
            outcomes, drops = outcomes.sum(axis=0, keepdims=True), Counter({0: drops.total()})
        for position, (report, totals) in enumerate(zip(reports, outcomes.tolist(), strict=True)):
            packets = Counter(dict(zip(OUTCOMES, (row[PACKETS] for row in totals), strict=True)))
            report.ipv4, report.ipv6 = packets.pop("ipv4"), packets.pop("ipv6")
            report.bytes = totals[0][BYTES] + totals[1][BYTES]
            report.dropped, report.skipped = drops[position], +packets
        return reports

    def _end_interval(self, tap: Tap, now: int) -> None:
        ended = self._ended = self._current
        ended.lossy |= self._interfaces.refresh(tap, now)
        ended.dark = self._interfaces.dark
        if self._is_aligned:
            flip = self._banks.flip()._replace(time=self._due, doubt=0)
        else:
            self._banks.prepare(self._placements, self._turns.next_turn())
            tap.catch_up()
            flip = self._banks.flip()
        # Rings part their packets by the wall clock, so a step of it blurs the edge too.
        step = abs(flip.epoch - ended.flip.epoch)
        mistimed = max(flip.doubt, step) > TIMING_TOLERANCE * self.interval
        ended.mistimed |= mistimed
        self._current = _Span(flip, mistimed=mistimed)
        # Take a call that is a little early, and after a late one do not make a short interval.
        self._due = max(self._due + self.interval, flip.time + self.interval // 2)

    def _schedule_flip(self) -> None:
        self._turn = self._turns.next_turn()
        self._banks.prepare(self._placements, self._turn)
        self._arm(next_boundary(time.monotonic_ns(), self._current.flip.epoch, self.interval))

    def _prepare_again(self) -> None:
        """Change what the next interval is counted under, unless it is about to begin."""
        if time.monotonic_ns() + _PREPARATION < self._due:
            self._banks.schedule(0)
            if time.monotonic_ns() < self._due:  # or packets have been in the idle bank
                self._banks.prepare(self._placements, self._turn)
            self._arm(self._due)

    def _arm(self, due: int) -> None:
        self._due = max(due, time.monotonic_ns())
        self._banks.schedule(self._due)

    def _harvest(self, tap: Tap, ended: _Span) -> Interval:
        counts, has_packets, samples = self._banks.harvest()
        self._turns.offer(samples)
        drops = tap.take_drops()
        if any(drops.values()):
            # Nothing tells on which side of the flip they were lost.
            ended.lossy = self._current.lossy = True
            self._drops.update(drops)
        coverage = Coverage.LOSSY if ended.lossy or ended.dark else Coverage.WHOLE
        if ended.mistimed or (ended.dark and not has_packets):
            coverage = Coverage.VOID
        end = self._current.flip
        return Interval(ended.flip.time, end.time, counts, coverage, epoch=end.epoch)
