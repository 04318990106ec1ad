"""Tells when the traffic is steady, so that a collector may take it in long intervals.

Short intervals only make a proof quick. A flood that can be proved quickly changes the total by
more than the threshold, and that shows when its records arrive, before they are counted.
"""

import math

from hhhd.counting import SECOND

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

    @property
    def is_steady(self) -> bool:
        return self._steady_for >= _STEADY_AFTER

    def disturb(self) -> None:
        self._steady_for = 0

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
