"""Running totals. Any stretch of a target's traffic is the difference of two readings."""

import operator
from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from hhhd.counting import LOSSY, SECOND, TYPICAL_PACKET_BYTES, Counts, Interval
from hhhd.detect.settings import Unit

LEAST_WINDOW_PACKETS = 32
"""A window gives a rate once it holds this many packets, or the threshold allows as many."""


class Reading(NamedTuple):
    """The totals of one target at one moment or, as a difference, over one stretch."""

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
"""This is twice as quick as the constructor, and every target is read in every window."""


class Meter:
    """Adds up all the traffic in a detector's scope."""

    def __init__(self, unit: Unit) -> None:
        self.by_bytes = unit == "bps"
        self._exposure_per_ns = 0 if unit == "share" else 1 / SECOND / (8 if self.by_bytes else 1)
        self._packet = TYPICAL_PACKET_BYTES if self.by_bytes else 1
        self.time = self.watched = self.packets = self.bytes = self.epoch = 0
        self.exposure = 0.0
        self.packet_weight = 1.0
        """What one sampled packet adds to a count, in the measure of the threshold."""
        self.exact_since = 0
        """The end of the last interval whose counts were estimated or incomplete."""

    def add(self, interval: Interval, counts: Counts) -> float:
        """Take in one interval, and give its exposure."""
        self.time = interval.end
        self.packets += counts.packets
        self.bytes += counts.bytes
        self.packet_weight = self._packet * interval.weight
        length = self.time - interval.start
        exposure = length * self._exposure_per_ns or counts.packets
        self.exposure += exposure
        if interval.coverage is LOSSY:
            self.exact_since = self.time
        else:
            self.watched += length
            if interval.estimated:
                self.exact_since = self.time
        return exposure

    def read(self, counts: list[int]) -> Reading:
        """A reading of the pin that has these `counts` now."""
        return _reading((self.time, self.watched, self.exposure, *counts))

    def read_all(self) -> Reading:
        return self.read([self.packets, self.bytes] * 2)

    def residual_of(self, stretch: Reading) -> int:
        """The residual in the measure of the threshold."""
        return stretch.residual_bytes if self.by_bytes else stretch.residual_packets
