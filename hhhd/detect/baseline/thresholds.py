"""Learned thresholds: rules that a detector writes for itself, over the floors of its own rules."""

import math
from bisect import bisect_left
from collections.abc import Mapping
from itertools import accumulate

import numpy as np

from hhhd.detect.rules import Rules
from hhhd.detect.search.trie import node_number
from hhhd.detect.settings import BaselineSettings
from hhhd.prefix import Prefix


class LearnedThresholds:
    """A prefix's normal is at least the sum of those inside it. So a busy host needs no entry for
    the prefixes around it, and never makes one of them look unusual."""

    def __init__(self, settings: BaselineSettings, rules: Rules) -> None:
        self._factor = settings.factor
        self._ceiling = settings.ceiling.value if settings.ceiling else math.inf
        self.rules = rules
        self.lowest = rules.lowest
        """Any prefix may hold a host with no past, so walks steer by the floor."""
        self.update({}, math.inf)

    def update(self, normals: Mapping[Prefix, float], least_normal: float) -> None:
        """`least_normal` stands for every prefix whose own is lower."""
        self.least_normal = least_normal
        self.prefixes = sorted(normals)
        # What each adds to the normals inside it, found from the innermost out.
        added: list[float] = []
        inner: list[tuple[Prefix, float]] = []
        for prefix in reversed(self.prefixes):
            inside = 0.0
            while inner and prefix.covers(inner[-1][0]):
                inside += inner.pop()[1]
            inner.append((prefix, max(normals[prefix], inside)))
            added.append(inner[-1][1] - inside)
        self._added = added[::-1]
        self._before = [0.0, *accumulate(self._added)]

    def normal(self, prefix: Prefix) -> float:
        first, beyond = self._within(prefix)
        return max(self._before[beyond] - self._before[first], self.least_normal)

    def own(self, prefix: Prefix) -> float:
        return max(self.rules.own(prefix), min(self._factor * self.normal(prefix), self._ceiling))

    def table(self, top: Prefix, bits: int) -> bytes:
        floors = self.rules.table(top, bits)
        first, beyond = self._within(top)
        if first == beyond and not self.least_normal:
            return floors
        normals = [0.0] * (2 << bits)
        for prefix, added in zip(
            self.prefixes[first:beyond], self._added[first:beyond], strict=True
        ):
            depth = min(prefix.length - top.length, bits)
            node = node_number(prefix.ancestor(top.length + depth), depth)
            while node:
                normals[node] += added
                node //= 2
        learned = np.minimum(self._factor * np.maximum(normals, self.least_normal), self._ceiling)
        table = np.frombuffer(floors).reshape(2, -1)
        return np.stack([np.maximum(table[0], learned), table[1]]).tobytes()

    def _within(self, prefix: Prefix) -> tuple[int, int]:
        beyond = (prefix.version, prefix.network + (1 << prefix.host_bits), 0)
        return bisect_left(self.prefixes, prefix), bisect_left(self.prefixes, beyond)
