"""The threshold of any prefix: the floor from the config, or more if its normal calls for that."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hhhd.detect.baseline.history import PEAK_HEADROOM, LearnedRates
from hhhd.detect.rules import Rules
from hhhd.detect.search.trie import node_number
from hhhd.detect.settings import BaselineSettings
from hhhd.prefix import Prefix


class _NestedRates:
    """Gives every prefix at least the sum of the rates inside it.

    A busy host therefore needs no entry for the prefixes around it, and never makes one of them
    look unusual.
    """

    def __init__(self, prefixes: list[Prefix], rates: list[float]) -> None:
        """The prefixes must be in address order."""
        self._prefixes = prefixes
        added: list[float] = []
        inner: list[tuple[Prefix, float]] = []
        for prefix, rate in zip(reversed(prefixes), reversed(rates), strict=True):
            inside = 0.0
            while inner and prefix.covers(inner[-1][0]):
                inside += inner.pop()[1]
            inner.append((prefix, max(rate, inside)))
            added.append(max(rate - inside, 0))
        self._added = added[::-1]
        """How much each prefix has beyond the sum of the rates inside it."""
        self._before = [0.0, *accumulate(self._added)]

    def of(self, prefix: Prefix) -> float:
        inside = self._within(prefix)
        first, beyond = self._before[inside.start], self._before[inside.stop]
        return float(beyond - first)

    def of_block(self, top: Prefix, bits: int) -> NDArray[np.float64]:
        """The rate of every node of a block of counters, by its number."""
        rates: list[float] = [0.0] * (2 << bits)
        inside = self._within(top)
        for prefix, added in zip(self._prefixes[inside], self._added[inside], strict=True):
            depth = min(prefix.length - top.length, bits)
            node = node_number(prefix.ancestor(top.length + depth), depth) if added else 0
            while node:
                rates[node] += added
                node //= 2
        return np.array(rates)

    def _within(self, prefix: Prefix) -> slice:
        beyond = (prefix.version, prefix.network + (1 << prefix.host_bits), 0)
        return slice(bisect_left(self._prefixes, prefix), bisect_left(self._prefixes, beyond))


class LearnedThresholds:
    """The search reads these in place of the config's own rules."""

    def __init__(self, settings: BaselineSettings, rules: Rules, least: float) -> None:
        self._factor = settings.factor
        self._ceiling = settings.ceiling.value if settings.ceiling else math.inf
        self._least = least
        self.rules = rules
        self.update({}, math.inf)

    def update(self, learned: Mapping[Prefix, LearnedRates], least_normal: float) -> None:
        """During the warm-up, every prefix has a normal of at least `least_normal`."""
        self.least_normal = least_normal
        self.prefixes = prefixes = sorted(learned)
        self._normals = _NestedRates(prefixes, [learned[each].normal for each in prefixes])
        self._established = _NestedRates(prefixes, [learned[each].established for each in prefixes])

    def lowest(self, prefix: Prefix) -> float:
        """Counters go wherever a normal could matter, since they are also how it is learned."""
        return self.rules.lowest(prefix) / self._factor

    def normal(self, prefix: Prefix) -> float:
        return float(self._normal(self._normals.of(prefix), self._established.of(prefix)))

    def own(self, prefix: Prefix) -> float:
        return max(self.rules.own(prefix), min(self._factor * self.normal(prefix), self._ceiling))

    def table(self, top: Prefix, bits: int) -> bytes:
        own, lowest = np.frombuffer(self.rules.table(top, bits)).reshape(2, -1)
        normals = self._normal(
            *(each.of_block(top, bits) for each in (self._normals, self._established))
        )
        learned = np.minimum(self._factor * normals, self._ceiling)
        return np.stack([np.maximum(own, learned), lowest / self._factor]).tobytes()

    def _normal(self, summed: ArrayLike, established: ArrayLike) -> NDArray[np.float64]:
        """A sum has the headroom of one prefix, or a flood would be learned by its small parts."""
        most = PEAK_HEADROOM * np.maximum(established, self._least)
        normal: NDArray[np.float64] = np.maximum(np.minimum(summed, most), self.least_normal)
        return normal
