"""Live capture as a source of intervals."""

import time
from collections import Counter
from collections.abc import Sequence
from operator import is_not

from hhhd.counting import (
    BYTES,
    PACKETS,
    Coverage,
    Focus,
    Interval,
    Placement,
    SampledPacket,
    SampleRequest,
    Scope,
)
from hhhd.ingest.live.automatic import AutomaticInterfaces
from hhhd.ingest.live.banks import OUTCOMES, terms_of
from hhhd.ingest.live.interfaces import Interfaces
from hhhd.ingest.live.methods import start_method
from hhhd.ingest.live.sampling import SampleTurns
from hhhd.ingest.live.settings import AUTO, CaptureSettings
from hhhd.ingest.live.tap import Tap
from hhhd.ingest.source import SourceHealth, next_boundary

TIMING_TOLERANCE = 0.05
"""An interval proves nothing if the time of an end is uncertain by this part of its length."""
_PREPARATION = 1_000_000
"""The nanoseconds that it may take to give a bank new tables."""
_BANKS = 2

_LOSSY, _DARK, _MISTIMED = 1, 2, 4
"""What can go wrong in an interval. It is dark if no link was up when it ended."""


class CaptureSource:
    """An interval runs from one flip of the banks to the next.

    So a late call makes a longer interval with the right count, and never a spike. The caches
    are cold at each call, so an interval in which nothing changed does as little as it can.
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
        self._requests: Sequence[SampleRequest] = ()
        self._focus: Focus | None = None
        self._outdated_banks = _BANKS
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
        self._faults = _LOSSY
        """The faults of the interval that is being counted."""
        self._ended: tuple[int, int] | None = None
        """The start and the faults of the one before, until its bank has been collected."""

    def open(self) -> None:
        try:
            self._interfaces.open()
            self._tap, self._banks, (self._began, _, self._epoch) = start_method(
                self._settings, self._scopes, self._budgets, self._placements, self.interval
            )
            self._interfaces.attach(self._tap)
        except BaseException:
            self.close()
            raise
        self._due = self._began + self.interval * 3 // 4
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
        if any(map(is_not, placements, self._placements)):
            self._placements, self._outdated_banks = tuple(placements), _BANKS
            if self._is_aligned and self._tap and self._ended is None:
                self._prepare_again()

    def focus(self, focus: Focus | None) -> None:
        if focus is not self._focus:
            self._focus, self._outdated_banks = focus, _BANKS

    def sample(self, requests: Sequence[SampleRequest]) -> None:
        if requests is not self._requests:
            self._requests, self._outdated_banks = tuple(requests), _BANKS
            self._turns.request(requests)

    def take_samples(self) -> list[SampledPacket]:
        return self._turns.take()

    def read(self, now: int) -> Interval | None:
        tap = self._tap
        assert tap, "not open"
        if self._ended is None and now >= self._due:
            self._end_interval(tap, now)
        if self._ended is None or not tap.settled():
            return None
        (start, faults), self._ended = self._ended, None
        counts, has_packets, samples = self._banks.collect()
        interval = Interval(start, self._began, counts, epoch=self._epoch)
        if samples:
            self._turns.offer(samples)
            self._outdated_banks = _BANKS
        if (drops := tap.take_drops()) and any(drops.values()):
            # Nothing tells whether the packets were lost before the flip or after it.
            faults, self._faults = faults | _LOSSY, self._faults | _LOSSY
            self._drops.update(drops)
        if faults:
            is_void = faults & _MISTIMED or (faults & _DARK and not has_packets)
            interval.coverage = Coverage.VOID if is_void else Coverage.LOSSY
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
        if self._interfaces.refresh(tap, now):
            self._faults |= _LOSSY
        if self._interfaces.dark:
            self._faults |= _DARK
        if self._is_aligned:
            earliest, latest, epoch = self._due, self._due, self._banks.flip()[2]
        else:
            if self._outdated_banks:
                self._banks.prepare(self._placements, self._turns.next_turn(), self._focus)
                self._outdated_banks = (
                    _BANKS if self._turns.has_waiting else self._outdated_banks - 1
                )
            tap.catch_up()
            earliest, latest, epoch = self._banks.flip()
        # Rings assign packets to intervals by the wall clock, so a step of it blurs the edge too.
        uncertainty = max(latest - earliest, abs(epoch - self._epoch))
        mistimed = _MISTIMED if uncertainty > TIMING_TOLERANCE * self.interval else 0
        self._ended = self._began, self._faults | mistimed
        self._began, self._epoch, self._faults = earliest, epoch, mistimed
        # The next call may be a little early, but a late call must not cause a short interval.
        self._due = max(self._due + self.interval, earliest + self.interval // 2)

    def _schedule_flip(self) -> None:
        self._turn = self._turns.next_turn()
        self._banks.prepare(self._placements, self._turn, self._focus)
        self._arm(next_boundary(time.monotonic_ns(), self._epoch, self.interval))

    def _prepare_again(self) -> None:
        """Change what the next interval is counted under, unless it is about to begin."""
        if time.monotonic_ns() + _PREPARATION < self._due:
            self._banks.schedule(0)
            # Any later, and packets may already be in the idle bank.
            if time.monotonic_ns() < self._due:
                self._banks.prepare(self._placements, self._turn, self._focus)
            self._arm(self._due)

    def _arm(self, due: int) -> None:
        self._due = max(due, time.monotonic_ns())
        self._banks.schedule(self._due)
