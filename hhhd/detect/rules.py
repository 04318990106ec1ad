"""Which threshold applies to which prefix."""

import math
from collections import defaultdict
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from hhhd.detect.settings import DetectorSettings, Rule
from hhhd.prefix import WIDTH, Prefix

_CACHED_PREFIXES = 4096
_CACHED_TABLES = 64


class Rules:
    """A detector's thresholds, in its own unit. Infinity means "never reported"."""

    def __init__(self, settings: DetectorSettings) -> None:
        self._default = settings.threshold.value
        self._watch = frozenset(settings.watch)
        self._rules: dict[Prefix, list[Rule]] = defaultdict(list)
        for rule in settings.rules:
            self._rules[rule.network].append(rule)
        networks = self._watch | self._rules.keys()
        self._network_lengths = sorted({network.length for network in networks}, reverse=True)
        self._above_networks = {
            network.ancestor(length) for network in networks for length in range(network.length)
        }
        self._lengths = {
            4: _reportable_lengths(settings, 4, settings.min_prefix, settings.lengths),
            6: _reportable_lengths(settings, 6, settings.min_prefix6, settings.lengths6),
        }
        self.own = lru_cache(_CACHED_PREFIXES)(self._own)
        self.lowest = lru_cache(_CACHED_PREFIXES)(self._lowest)
        self._lowest_above_network: dict[Prefix, float] = {}
        self._table = lru_cache(_CACHED_TABLES)(self._new_table)

    def table(self, top: Prefix, bits: int) -> bytes:
        """`own` and then `lowest`, as doubles, for each node of a block in the order of a heap."""
        if top not in self._above_networks:
            # Blocks that lie in the same networks have the same table.
            around = self._networks_around(top)
            first = Prefix(top.version, around[0].network if around else 0, top.length)
            if first not in self._above_networks and self._networks_around(first) == around:
                top = first
        return self._table(top, bits)

    def _new_table(self, top: Prefix, bits: int) -> bytes:
        table = np.full((2, 2 << bits), math.inf)
        self._fill(table, top, 1)
        return table.tobytes()

    def _fill(self, table: NDArray[np.float64], prefix: Prefix, node: int) -> None:
        nodes = 1
        while node < table.shape[1]:
            table[:, node : node + nodes] = [[self.own(prefix)], [self.lowest(prefix)]]
            halves = prefix.halves()
            if prefix in self._above_networks:
                self._fill(table, halves[1], 2 * node + 1)
            else:
                nodes *= 2
            node, prefix = 2 * node, (*halves, prefix)[0]

    def is_reportable(self, prefix: Prefix) -> bool:
        return prefix.length in self._lengths[prefix.version] and self.own(prefix) < math.inf

    def _own(self, prefix: Prefix) -> float:
        """The threshold by which `prefix` itself is declared."""
        return self._threshold(prefix.version, prefix.length, self._networks_around(prefix))

    def _lowest(self, prefix: Prefix) -> float:
        """The lowest threshold at or below `prefix`, by which a walk must steer."""
        if prefix in self._above_networks:
            if prefix not in self._lowest_above_network:
                below = map(self._lowest, prefix.halves())
                self._lowest_above_network[prefix] = min(self._own(prefix), *below)
            return self._lowest_above_network[prefix]
        networks = self._networks_around(prefix)
        if not self._rules:
            deepest = max(self._lengths[prefix.version], default=0)
            return self._threshold(prefix.version, max(deepest, prefix.length), networks)
        lengths = range(prefix.length, WIDTH[prefix.version] + 1)
        return min(self._threshold(prefix.version, length, networks) for length in lengths)

    def _networks_around(self, prefix: Prefix) -> list[Prefix]:
        """The configured networks that cover `prefix`, longest first."""
        around = (prefix.ancestor(n) for n in self._network_lengths if n <= prefix.length)
        return [network for network in around if network in self._watch or network in self._rules]

    def _threshold(self, version: int, length: int, networks: list[Prefix]) -> float:
        if length not in self._lengths[version]:
            return math.inf
        if self._watch and self._watch.isdisjoint(networks):
            return math.inf
        for network in networks:
            for rule in self._rules.get(network, ()):
                if rule.lengths[0] <= length <= rule.lengths[1]:
                    return rule.threshold.value
        return self._default


def _reportable_lengths(
    settings: DetectorSettings, version: int, shortest: int, allowed: tuple[int, ...]
) -> frozenset[int]:
    if settings.mode == "hh":
        return frozenset({WIDTH[version]})
    lengths = frozenset(range(shortest, WIDTH[version] + 1))
    return lengths.intersection(allowed) if allowed else lengths
