"""Tells whether a proved range is flooded all over. It makes no statistical claim."""

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import BYTES
from hhhd.detect.search.counters import Counters
from hhhd.detect.search.interface import Proof
from hhhd.prefix import Prefix


class CarpetTest:
    """One interval may hold too few packets to touch every part, as it does with sFlow.

    So the parts are also compared by all that they have had since the flood began.
    """

    def __init__(self, counters: Counters, measure: int) -> None:
        self._counters, self._tuning, self._measure = counters, counters.tuning, measure
        self._totals, self._before = counters.totals[measure], counters.before_flood

    def is_carpet(self, prefix: Prefix, proof: Proof, cells: NDArray[np.uint64]) -> bool:
        """`cells` are the counts of the latest interval."""
        bits, widest = self._tuning.carpet_bits, self._tuning.widest_carpets[prefix.version == 6]
        if prefix.length < widest or prefix.host_bits < bits:
            return False
        found = (self._counters.cells_of(prefix.descendant(bits, n)) for n in range(1 << bits))
        parts, latest = list(filter(None, found)), cells[self._measure]
        if self._is_even([int(latest[part].sum()) for part in parts]):
            return True
        counts = [int((self._totals[part] - self._before[part]).sum()) for part in parts]
        in_proof = proof.bytes if self._measure == BYTES else proof.packets
        if sum(counts) - in_proof < self._tuning.carpet_part * sum(counts):
            return self._is_even(counts)
        # So much earlier traffic could make a quiet part look flooded. Count again from here.
        for part in parts:
            self._before[part] = self._totals[part] - latest[part]
        return False

    def _is_even(self, counts: list[int]) -> bool:
        """A part that has no counters is missing from `counts`, and is taken to be quiet."""
        parts = 1 << self._tuning.carpet_bits
        least = self._tuning.carpet_part * sum(counts) / parts
        return sum(count > least for count in counts) >= self._tuning.carpet_fill * parts
