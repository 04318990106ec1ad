"""Planted traffic: a steady or pulsed rate, spread evenly from one prefix to another."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.prefix import Prefix
from hhhd.synth.addresses import inside, scramble, words
from hhhd.synth.packets import (
    ACK,
    BATCH,
    MICROSECONDS,
    PSH,
    SMALLEST_FRAME,
    START,
    SYN,
    TCP,
    UDP,
    Packets,
)

Vector = Literal["syn", "dns", "ntp", "udp", "https", "game"]


class _Shape(NamedTuple):
    protocol: int
    size: int
    src_port: int = 0
    """Zero stands for any."""
    dst_port: int = 0
    flags: int = 0


_SHAPES: dict[Vector, _Shape] = {
    "syn": _Shape(TCP, 60, dst_port=443, flags=SYN),
    "dns": _Shape(UDP, 1274, src_port=53),
    "ntp": _Shape(UDP, 482, src_port=123),
    "udp": _Shape(UDP, 128),
    "https": _Shape(TCP, 420, dst_port=443, flags=PSH | ACK),
    "game": _Shape(UDP, 128, dst_port=30120),
}
_INTERNET = {4: Prefix.parse("0.0.0.0/0"), 6: Prefix.parse("2000::/3")}


@dataclass(frozen=True, slots=True)
class Flood:
    """Poisson arrivals. With a short `dst`, such as 0.0.0.0/0, it is a random spray."""

    dst: Prefix
    pps: float
    """The rate while it is on."""
    start: float = 0.0
    stop: float = math.inf
    on: float = math.inf
    """From `start`, it is on for this long, then off for `off`, and again."""
    off: float = 0.0
    src: Prefix | None = None
    """By default, the whole Internet."""
    senders: int = 0
    """How many hosts of `src` take part; with zero, each packet has a fresh, spoofed source."""
    vector: Vector = "syn"
    size: int = 0
    """The frame length, if not the vector's usual one."""

    def __post_init__(self) -> None:
        if self.src and self.src.version != self.dst.version:
            raise ValueError(f"{self.src} and {self.dst} are of different families")
        if self.on * MICROSECONDS < 1:
            raise ValueError("a pulse lasts at least a microsecond")

    def batches(self, duration: float, random: np.random.Generator) -> Iterator[Packets]:
        if not self.pps:
            return
        salt = words(random, 1)
        # Arrivals are drawn on a clock that stops between pulses, then moved to the real one.
        span = max(0, round((min(self.stop, duration) - self.start) * MICROSECONDS))
        on = round(min(self.on * MICROSECONDS, span + 1))
        off = round(min(self.off * MICROSECONDS, span))
        pulses, rest = divmod(span, on + off)
        time_on = pulses * on + min(rest, on)
        step = math.ceil(BATCH / self.pps * MICROSECONDS)
        for begin in range(0, time_on, step):
            end = min(begin + step, time_on)
            count = random.poisson(self.pps * (end - begin) / MICROSECONDS)
            clock = np.sort(random.integers(begin, end, count))
            offsets = round(self.start * MICROSECONDS) + clock + clock // on * off
            yield self._packets(START + offsets * 1000, salt, random)

    def _packets(
        self, time: NDArray[np.int64], salt: NDArray[np.uint64], random: np.random.Generator
    ) -> Packets:
        count, version, shape = len(time), self.dst.version, _SHAPES[self.vector]
        sender = random.integers(self.senders or 2**64, size=count, dtype=np.uint64)
        sender = scramble(sender + salt)
        any_port = (scramble(~sender) % np.uint64(64_512) + np.uint64(1024)).astype(np.uint16)
        src_high, src = inside(self.src or _INTERNET[version], scramble(sender), sender)
        dst_high, dst = inside(self.dst, words(random, count), words(random, count))
        return Packets(
            time=time,
            version=np.full(count, version, np.uint8),
            src_high=src_high,
            src=src,
            dst_high=dst_high,
            dst=dst,
            size=np.full(count, max(self.size or shape.size, SMALLEST_FRAME[version]), np.uint16),
            protocol=np.full(count, shape.protocol, np.uint8),
            src_port=np.full(count, shape.src_port or any_port, np.uint16),
            dst_port=np.full(count, shape.dst_port or any_port[::-1], np.uint16),
            flags=np.full(count, shape.flags, np.uint8),
        )
