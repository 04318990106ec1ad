"""Which threshold applies to which prefix."""

import math
from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.detect.settings import DetectorSettings
from hhhd.prefix import WIDTH, Prefix, PrefixSet

EXEMPT_SHARE = 1 / 4
"""A host or network to which a rule gives a higher threshold than the prefix around it is *exempt*:
what its threshold allows must not be held against wider prefixes. So it is counted apart from them
once it carries this share of the threshold around it."""

_CACHED_PREFIXES = 4096
_CACHED_TABLES = 128
_UNWATCHED = 255
"""A length that no prefix has."""

_joined = lru_cache(4)(PrefixSet)
"""Detectors often watch the same long list."""

_NetworkRules = tuple[tuple[float, int, int], ...]
"""The rules of one network: each is a threshold, and the shortest and longest length for it."""
_RulesAround = tuple[tuple[int, _NetworkRules], ...]
"""The length and the rules of each network around a prefix, longest first."""


class _Path(NamedTuple):
    """The thresholds on the way from a root to a host, by prefix length."""

    own: list[float]
    sought: list[float]
    lowest: list[float]


class Rules:
    """A detector's thresholds, in its own unit. Infinity means that a prefix is never reported."""

    def __init__(self, settings: DetectorSettings) -> None:
        self._default = settings.threshold.value
        self._watched = _joined(settings.watch) if settings.watch else None
        self._lengths = {version: settings.reportable_lengths(version) for version in WIDTH}
        self._rules: dict[Prefix, _NetworkRules] = {}
        for rule in settings.rules:
            earlier = self._rules.get(rule.network, ())
            self._rules[rule.network] = (*earlier, (rule.threshold.value, *rule.lengths))
        self._networks = sorted(self._rules)
        self._network_lengths = sorted({each.length for each in self._networks}, reverse=True)
        self._lowest_in_networks: NDArray[np.float64] | None = None
        self._path = lru_cache(_CACHED_PREFIXES)(self._new_path)
        self._path_through = lru_cache(_CACHED_PREFIXES)(self._find_path)
        self._table = lru_cache(_CACHED_TABLES)(self._new_table)
        self._uniform_table = lru_cache(_CACHED_TABLES)(self._new_uniform_table)

    def own(self, prefix: Prefix) -> float:
        """The threshold above which `prefix` is reported."""
        return self._path_through(prefix).own[prefix.length]

    def sought(self, prefix: Prefix) -> float:
        """The threshold above which the search counts `prefix` apart from the prefixes around it.

        That is its own threshold, unless it is exempt.
        """
        return self._path_through(prefix).sought[prefix.length]

    def lowest(self, prefix: Prefix) -> float:
        """A bound on what is sought at or below `prefix`, by which a search must steer."""
        lowest = self._path_through(prefix).lowest[prefix.length]
        inside = self._networks_inside(prefix)
        if inside.start == inside.stop:
            return lowest
        if self._lowest_in_networks is None:
            paths = (self._path(n.version, self._rules_around(n), 0) for n in self._networks)
            pairs = zip(paths, self._networks, strict=True)
            self._lowest_in_networks = np.array([path.lowest[n.length] for path, n in pairs])
        return min(lowest, float(self._lowest_in_networks[inside].min()))

    def is_exempt(self, prefix: Prefix) -> bool:
        return self.sought(prefix) < self.own(prefix)

    def table(self, top: Prefix, bits: int) -> bytes:
        """Two rows of doubles, `sought` and `lowest`, for the nodes of a block in heap order."""
        if self._is_uniform(top):
            around, watched_from = self._rules_around(top), self._watched_from(top)
            return self._uniform_table(top.version, around, watched_from, top.length, bits)
        return self._table(top, bits)

    def _new_uniform_table(
        self, version: int, around: _RulesAround, watched_from: int, length: int, bits: int
    ) -> bytes:
        table = np.full((2, 2 << bits), math.inf)
        _fill_levels(table, 1, self._path(version, around, watched_from), length)
        return table.tobytes()

    def _new_table(self, top: Prefix, bits: int) -> bytes:
        table = np.full((2, 2 << bits), math.inf)
        unfilled = [(top, 1)]
        while unfilled:
            prefix, node = unfilled.pop()
            if self._is_uniform(prefix):
                _fill_levels(table, node, self._path_through(prefix), prefix.length)
                continue
            table[0, node], table[1, node] = self.sought(prefix), self.lowest(prefix)
            if node < 1 << bits:
                unfilled += zip(prefix.halves(), (2 * node, 2 * node + 1), strict=True)
        return table.tobytes()

    def _is_uniform(self, prefix: Prefix) -> bool:
        """Whether all prefixes of one length inside `prefix` have the same thresholds."""
        inside = self._networks_inside(prefix)
        return inside.start == inside.stop and self._watched_from(prefix) != prefix.length + 1

    def _networks_inside(self, prefix: Prefix) -> slice:
        """The positions of the rules' networks that are narrower than `prefix` and lie in it."""
        beyond = (prefix.version, prefix.network + (1 << prefix.host_bits), 0)
        return slice(bisect_right(self._networks, prefix), bisect_left(self._networks, beyond))

    def _rules_around(self, prefix: Prefix) -> _RulesAround:
        return tuple(
            (length, rules)
            for length in self._network_lengths
            if length <= prefix.length and (rules := self._rules.get(prefix.ancestor(length)))
        )

    def _watched_from(self, prefix: Prefix) -> int:
        """The shortest length that may lie in watched space, on a path through `prefix`."""
        if self._watched is None:
            return 0
        found = self._watched.overlap(prefix)
        return _UNWATCHED if found is None else min(found.length, prefix.length + 1)

    def _find_path(self, prefix: Prefix) -> _Path:
        return self._path(prefix.version, self._rules_around(prefix), self._watched_from(prefix))

    def _new_path(self, version: int, around: _RulesAround, watched_from: int) -> _Path:
        own = [math.inf] * (WIDTH[version] + 1)
        sought = own.copy()
        wider, wider_network = math.inf, None
        for length in sorted(n for n in self._lengths[version] if n >= watched_from):
            threshold, network = self._threshold_at(length, around)
            # Where the rules of one network set both lengths, the lower threshold is meant to hold.
            is_singled_out = network is not None and (
                network != wider_network or length == WIDTH[version]
            )
            is_exempt = is_singled_out and threshold > wider
            own[length], sought[length] = (
                threshold,
                EXEMPT_SHARE * wider if is_exempt else threshold,
            )
            wider, wider_network = threshold, network
        return _Path(own, sought, list(accumulate(reversed(sought), min))[::-1])

    def _threshold_at(self, length: int, around: _RulesAround) -> tuple[float, int | None]:
        """The threshold for a length, and the length of the network whose rule gives it, if any."""
        for network, rules in around:
            for threshold, shortest, longest in rules:
                if max(network, shortest) <= length <= longest:
                    return threshold, network
        return self._default, None


def _fill_levels(table: NDArray[np.float64], node: int, path: _Path, length: int) -> None:
    """Give a node and all below it the thresholds of one path."""
    nodes = 1
    while node < table.shape[1]:
        table[0, node : node + nodes] = path.sought[length]
        table[1, node : node + nodes] = path.lowest[length]
        node, nodes, length = 2 * node, 2 * nodes, length + 1
