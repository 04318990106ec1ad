"""Tells when the traffic is steady, so that a collector may take it in long intervals.

Short intervals only make a proof quick. Most floods change the total by more than the threshold,
and that shows when their records arrive, before they are counted. A flood that is slight, or that
takes the place of other traffic, shows when one of the search's counters crosses the threshold.
"""

import math

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SECOND, Interval

_STEADY_AFTER = 2 * SECOND
"""After a change, intervals stay short for this long, which is enough for a search to finish."""
_SHORTEST_SPAN = SECOND // 5
"""Over less time than this, chance alone would change the total too much."""
_USUAL_MEMORY = 4 * SECOND


class Steadiness:
    def __init__(self, packets_per_ns: float, bytes_per_ns: float) -> None:
        """The total may differ from the usual rate by this much and still be steady."""
        self._tolerances = packets_per_ns, bytes_per_ns
        self._usual = [0.0, 0.0]
        self._remembered = 0.0
        self._steady_for = 0
        self._counts = 0.0, 0.0
        self._span = 0
        self._crossings = _Crossings(packets_per_ns, bytes_per_ns)

    @property
    def is_steady(self) -> bool:
        return self._steady_for >= _STEADY_AFTER

    def disturb(self) -> None:
        self._steady_for = 0

    def note_move(self) -> None:
        """The search has moved its counters."""
        self._crossings = _Crossings(*self._tolerances)
        self.disturb()

    def note_interval(self, interval: Interval) -> None:
        if self._crossings.shows_any(interval):
            self.disturb()

    def note(self, packets: float, size: float, elapsed: int) -> None:
        """Takes the packets and bytes that arrived in the last `elapsed` nanoseconds."""
        self._counts = self._counts[0] + packets, self._counts[1] + size
        self._span += elapsed
        if self._span >= _SHORTEST_SPAN:
            self._judge(self._counts, self._span)
            self._counts, self._span = (0, 0), 0

    def _judge(self, counts: tuple[float, float], span: int) -> None:
        self._steady_for += span
        self._remembered = self._remembered * math.exp(-span / _USUAL_MEMORY) + span
        for measure, count in enumerate(counts):
            surplus = count - self._usual[measure] * span
            self._usual[measure] += surplus / self._remembered
            if abs(surplus) > self._tolerances[measure] * span:
                self.disturb()


class _Crossings:
    """Finds the counters of one placement that are over the threshold, and usually are not.

    Their usual rates begin at zero. So the slighter a flood is, and the longer its proof takes, the
    longer it counts as new.
    """

    def __init__(self, packets_per_ns: float, bytes_per_ns: float) -> None:
        self._limits = np.array([[packets_per_ns], [bytes_per_ns]])
        self._usual: NDArray[np.float64] | float = 0.0
        self._cells: list[NDArray[np.uint64]] = []
        self._span = 0

    def shows_any(self, interval: Interval) -> bool:
        cells = [counts.cells for counts in interval.counts]
        self._cells = list(map(np.add, self._cells, cells)) if self._span else cells
        self._span += interval.end - interval.start
        if self._span < _SHORTEST_SPAN:
            return False
        span, self._span = self._span, 0
        rates, usual = np.concatenate(self._cells, axis=1) / span, self._usual
        self._usual = rates + (usual - rates) * math.exp(-span / _USUAL_MEMORY)
        return bool(((rates > self._limits) & (usual <= self._limits)).any())
