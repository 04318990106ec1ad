"""Which of an incident's packets are more than the usual traffic explains.

Its traffic is a mixture of the usual traffic and something else. Packets are sorted into kinds,
and a kind that is far commoner than the usual part explains is in excess.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.match import ranges
from hhhd.match.terms import ICMP, TCP, UDP
from hhhd.signature.crowds import is_served
from hhhd.signature.headers import ABSENT, Mask, Table
from hhhd.signature.services import SYSTEM_PORTS, UsualService
from hhhd.signature.table import Column, Weights, among

Kinds = NDArray[np.int64]

_RISE = 2
"""Honest traffic shifts between its kinds by up to this factor."""
_DEVIATIONS, _FEWEST_PACKETS = 3, 3
_MOST_UNSEEN = 0.05
"""A class may have only a usual packet or two, which must not excuse every new kind."""
_SETTLED = 0.9
"""Two estimates within this factor are the same."""
_PROMINENT = 1 / 4
"""One honest flow seldom has this share, so a port or length that does is a kind of its own."""
_EVERYDAY, _OTHERS = ranges.of(ICMP, TCP, UDP, 47, 50), 255
"""ICMP, TCP, UDP, GRE and ESP are each a kind. One number stands for all other protocols."""
_LENGTHS_IN_OCTAVE = 4
_LENGTH_BITS, _PORT_BITS, _FLAG_BITS = 10, 17, 9
_DETAILS = (0, _LENGTH_BITS, _PORT_BITS, _FLAG_BITS, _PORT_BITS)
"""The bits that each coarser view of the kinds drops."""


class Excess:
    def __init__(self, present: Table, usual: Table, kinds: Kinds, at_most: float = 1.0) -> None:
        """`kinds` are of the present rows, then the usual. `at_most` bounds `usual_part`."""
        self._size = len(present)
        self._present = present["weight"] / (present["weight"].sum() / len(present))
        self._usual = usual["weight"] * (len(present) / usual["weight"].sum())
        self._unseen = len(present) * min(1 / len(usual), _MOST_UNSEEN)
        """What one more usual packet of a kind would have weighed."""
        distinct, self._kind = np.unique(kinds, return_inverse=True)
        self._seen = np.bincount(self._kind[self._size :], minlength=len(distinct))
        """How many usual rows each kind has."""
        self._views = list(_views(distinct))

        self.usual_part = at_most
        """The share of the present packets that is usual traffic."""
        counted = self._count(np.ones(len(kinds), np.bool_))
        while True:
            flood = self._flood_by_kind(counted)
            _, found, expected = counted.compress(flood == 0, axis=1).sum(axis=1).tolist()
            if not expected or found >= _SETTLED * self.usual_part * expected:
                break
            self.usual_part = found / expected
        self.flood: Weights = flood[self._kind[: self._size]] * self._present / self._size
        """For each present row, the share of all present packets that it adds to the flood."""

    def leave_out(self, present: Mask) -> None:
        """From now on these rows are no part of the flood, although they may be in excess."""
        self._present = self._present * ~present
        self.flood = self.flood * ~present

    def coverage(self, present: Mask, usual: Mask) -> float:
        """The share of the flood that a filter takes, given the rows that it takes."""
        taken = max(self._present[present].sum() - self.usual_part * self._usual[usual].sum(), 0)
        rest = self._count(~np.concatenate([present, usual]))
        missed = (self._flood_by_kind(rest) * rest[1]).sum()
        # A kind that was only just in excess must not seem gone because a little of it is.
        whole = max(taken + missed, _SETTLED * self.flood.sum() * self._size)
        return float(taken / whole) if taken else 0.0

    def _count(self, rows: Mask) -> Weights:
        """Three rows, by kind: the present rows, their weight, and that of the usual rows."""
        size, kinds = self._size, len(self._seen)
        present, usual = self._kind[:size], self._kind[size:]
        return np.array(
            [
                np.bincount(present, rows[:size], kinds),
                np.bincount(present, rows[:size] * self._present, kinds),
                np.bincount(usual, rows[size:] * self._usual, kinds),
            ]
        )

    def _flood_by_kind(self, counted: Weights) -> Weights:
        """The part of each kind that is flood. Kinds too rare to judge alone are pooled."""
        flood = np.zeros(len(self._seen))
        for starts, group in self._views:
            open_ = flood == 0
            pooled = np.add.reduceat(counted * open_, starts, axis=1)
            flood += open_ * self._part_in_excess(*pooled)[group]
        # As many honest packets are of a new kind as were of a kind seen once (Good and Turing).
        new = (flood == 0) & (self._seen == 0)
        support, found, _ = counted.compress(new, axis=1).sum(axis=1)
        expected = counted[2, self._seen == 1].sum()
        flood += new * self._part_in_excess(support, found, expected)
        return flood

    def _part_in_excess(self, rows: Weights, found: Weights, expected: Weights) -> Weights:
        bound = self.usual_part * (expected + self._unseen)
        bound = _RISE * bound + _DEVIATIONS * np.sqrt(bound)
        is_excess = (found > bound) & (rows >= _FEWEST_PACKETS + bound / 2)
        return np.where(is_excess, 1 - self.usual_part * expected / np.maximum(found, 1e-9), 0.0)


def _views(kinds: Kinds) -> Iterator[tuple[NDArray[np.intp], NDArray[np.intp]]]:
    """Ever coarser groups of the sorted kinds: where each starts, and the group of each kind."""
    groups, is_first = 0, np.ones(len(kinds), np.bool_)
    for bits in _DETAILS:
        kinds = kinds >> bits
        is_first[1:] = kinds[1:] != kinds[:-1]
        if len(starts := is_first.nonzero()[0]) != groups:
            groups = len(starts)
            yield starts, is_first.cumsum() - 1


def kinds_of(rows: Table, present: int, services: Sequence[UsualService]) -> Kinds:
    """The kind of each row, with the finest detail in the lowest bits.

    The first `present` rows are the incident's, and the others are usual.
    """

    def is_prominent(column: Column) -> Mask:
        # Once sorted, such a value is still there so many places on.
        ordered, places = np.sort(column[:present]), math.ceil(_PROMINENT * present) - 1
        starts = ordered[: present - places]
        return among(column, ranges.of(*set(starts[starts == ordered[places:]].tolist())))

    def port(column: Column, is_named: Mask | bool) -> Column:
        is_named = is_named | (column < SYSTEM_PORTS) | is_prominent(column)
        return np.where(is_named, column - ABSENT, 0)

    length, protocol = rows["length"], rows["protocol"]
    protocol = np.where(among(protocol, _EVERYDAY) | is_prominent(protocol), protocol, _OTHERS)
    octaves = (_LENGTHS_IN_OCTAVE * np.log2(np.maximum(length, 1))).astype(np.int32)
    kinds: Kinds = protocol.astype(np.int64) << 2 | rows["fragment"]
    for bits, values in (
        (_PORT_BITS, port(rows["dst_port"], is_served(rows, services))),
        (_FLAG_BITS, np.maximum(rows["tcp_flags"], rows["icmp_type"]) - ABSENT),
        (_PORT_BITS, port(rows["src_port"], False)),
        (_LENGTH_BITS, np.where(is_prominent(length), 1 << 9 | length % (1 << 9), octaves)),
    ):
        kinds = kinds << bits | values
    return kinds
