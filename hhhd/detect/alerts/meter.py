"""Running totals, from which any stretch of a target's traffic is a difference."""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from hhhd.counting import SECOND, TYPICAL_PACKET_BYTES, Counts, Coverage, Interval
from hhhd.detect.settings import Unit


class Reading(NamedTuple):
    """Totals for one target at one moment or, as a difference, over one stretch."""

    time: int
    watched: int
    """The time in which no packet can have been missed."""
    exposure: float
    """A threshold times this is the count that it allows."""
    packets: int
    bytes: int
    residual_packets: int
    residual_bytes: int

    def since(self, earlier: "Reading") -> "Reading":
        return _reading(map(operator.sub, self, earlier))


_reading: Callable[[Iterable[float]], Reading] = partial(tuple.__new__, Reading)
"""Twice as quick as the constructor, and each target is read for each of its windows."""


class Meter:
    """All the traffic in a detector's scope."""

    def __init__(self, unit: Unit) -> None:
        self.by_bytes = unit == "bps"
        self._exposure_per_ns = 0 if unit == "share" else 1 / SECOND / (8 if self.by_bytes else 1)
        self._packet = TYPICAL_PACKET_BYTES if self.by_bytes else 1
        self.time = self.watched = self.packets = self.bytes = self.epoch = 0
        self.exposure = 0.0
        self.grain = 1.0
        """The count that one sampled packet adds, in the threshold's measure."""
        self.exact_since = 0
        """When the last interval ended whose counts were estimated or incomplete."""

    def add(self, interval: Interval, counts: Counts) -> float:
        """Gives the interval's exposure."""
        self.time = interval.end
        self.packets += counts.packets
        self.bytes += counts.bytes
        self.grain = self._packet * interval.weight
        length = self.time - interval.start
        exposure = length * self._exposure_per_ns or counts.packets
        self.exposure += exposure
        if interval.coverage is Coverage.LOSSY:
            self.exact_since = self.time
        else:
            self.watched += length
            if interval.estimated:
                self.exact_since = self.time
        return exposure

    def read(self, counts: list[int]) -> Reading:
        return _reading((self.time, self.watched, self.exposure, *counts))

    def read_all(self) -> Reading:
        return self.read([self.packets, self.bytes] * 2)
