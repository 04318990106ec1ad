"""The exact answer, from a count for every address. It is what the detector is judged against."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import BYTES, PACKETS, SECOND
from hhhd.detect.rules import Rules
from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import WIDTH, Prefix

_HIGH, _LOW, _COUNTS = 0, 1, 2


class ExactHitter(NamedTuple):
    prefix: Prefix
    packets: int
    bytes: int
    residual_packets: int
    """What is left without the hitters inside it."""
    residual_bytes: int


def exact_hitters(
    settings: DetectorSettings, table: Mapping[int, NDArray[np.uint64]], span: int
) -> list[ExactHitter]:
    """The prefixes whose residual is strictly above their threshold, in address order.

    `table` has, for each IP version, a row for each address in scope: its high and low half,
    aligned to the left, its packets and its bytes. Rates are taken over `span`, and an input
    that spans no time has none. The traffic of an exempt prefix is left out of those around it.
    """
    unit = settings.threshold.unit
    if unit == "share":
        exposure = Fraction(sum(int(rows[:, _COUNTS + PACKETS].sum()) for rows in table.values()))
    else:
        exposure = Fraction(span, SECOND * (8 if unit == "bps" else 1))
    hitters: list[ExactHitter] = []
    for version, rows in table.items():
        if exposure and len(rows):
            hitters += _Search(settings, exposure, version, rows).hitters()
    return sorted(hitters)


class _Search:
    """Descends only into prefixes whose whole traffic could hold a hitter.

    With the addresses sorted, each prefix is a range of rows, and its count is the difference of
    two running totals. So the work after the sort follows the answer's size, not the table's.
    """

    def __init__(
        self, settings: DetectorSettings, exposure: Fraction, version: int, rows: NDArray[np.uint64]
    ) -> None:
        self._rules = Rules(settings)
        self._measure = BYTES if settings.threshold.unit == "bps" else PACKETS
        self._version = version
        self._exposure = exposure
        self._most_allowed = cache(self._most_allowed_by)
        self._found: list[ExactHitter] = []
        high, low = rows[:, _HIGH], rows[:, _LOW]
        order = high.argsort() if version == 4 else np.lexsort((low, high))
        self._high = high[order].data
        self._low = (low if version == 4 else low[order]).data
        self._before = [_running_total(rows[:, _COUNTS + m][order]) for m in (PACKETS, BYTES)]

    def hitters(self) -> list[ExactHitter]:
        self._visit(Prefix(self._version, 0, 0), 0, len(self._high))
        return self._found

    def _visit(self, prefix: Prefix, start: int, stop: int) -> tuple[int, int]:
        """Find the hitters at and below `prefix`, and give the packets and bytes they leave."""
        packets, size = whole = tuple(before[stop] - before[start] for before in self._before)
        if whole[self._measure] <= self._most_allowed(self._rules.lowest(prefix)):
            return packets, size
        if stop - start == 1 and (host := self._lone_host(start, whole[self._measure])):
            self._found.append(ExactHitter(host, packets, size, packets, size))
            return 0, 0
        left = packets, size
        if not prefix.is_host:
            lower, upper = prefix.halves()
            middle = self._first_row(upper, start, stop)
            below, above = self._visit(lower, start, middle), self._visit(upper, middle, stop)
            left = below[PACKETS] + above[PACKETS], below[BYTES] + above[BYTES]
        if left[self._measure] <= self._most_allowed(self._rules.sought(prefix)):
            return left
        if left[self._measure] > self._most_allowed(self._rules.own(prefix)):
            self._found.append(ExactHitter(prefix, packets, size, *left))
        return 0, 0

    def _lone_host(self, row: int, count: int) -> Prefix | None:
        """Gives the row's host if it is heavy, which saves going down to it bit by bit."""
        width = WIDTH[self._version]
        host = Prefix(self._version, (self._high[row] << 64 | self._low[row]) >> 128 - width, width)
        return host if count > self._most_allowed(self._rules.own(host)) else None

    def _first_row(self, upper_half: Prefix, start: int, stop: int) -> int:
        high, low = divmod(upper_half.network << 128 - WIDTH[self._version], 2**64)
        if upper_half.length <= 64:
            return bisect_left(self._high, high, start, stop)
        return bisect_left(self._low, low, start, stop)

    def _most_allowed_by(self, threshold: float) -> float:
        """The largest count that is not heavy.

        A threshold is read as the decimal that was written, so that 29% of 100 is 29, not less.
        """
        if threshold == math.inf:
            return math.inf
        return math.floor(Fraction(f"{threshold:.15g}") * self._exposure)


def _running_total(counts: NDArray[np.uint64]) -> memoryview:
    before = np.zeros(len(counts) + 1, np.uint64)
    np.cumsum(counts, out=before[1:])
    return before.data
