"""Drive a live source as the daemon does, and keep all that it gives."""

import contextlib
import socket
import time

import numpy as np

from hhhd.counting import Block, Coverage, Placement, Scope
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.source import CaptureSource
from hhhd.prefix import Prefix
from tests.support.network import LINK
from tests.support.servers import DEADLINE

INTERVAL = 5_000_000
BUDGET = 2048
BOTH_SIDES = (Scope("dst"), Scope("src"))


def placement(*blocks):
    """From (prefix, bits), side by side."""
    placed, size = [], 0
    for prefix, bits in blocks:
        placed.append(
            Block(Prefix.parse(prefix) if isinstance(prefix, str) else prefix, bits, size)
        )
        size += 1 << bits
    return Placement(tuple(placed), size)


class Watch:
    """Use it on the host whose links it names."""

    def __init__(self, method, *interfaces, scopes=BOTH_SIDES, interval=INTERVAL, **settings):
        settings = CaptureSettings(interfaces or (LINK,), method, **{"buffer": 4 << 20} | settings)
        self.source = CaptureSource(settings, scopes, interval, [BUDGET] * len(scopes))
        self.intervals = []

    def __enter__(self):
        self.source.open()
        return self

    def __exit__(self, *_):
        self.source.close()

    @property
    def health(self):
        return self.source.health()[0]

    def step(self):
        """Wait for the next interval."""
        deadline = time.monotonic() + DEADLINE
        while not (interval := self.source.read(time.monotonic_ns())):
            assert time.monotonic() < deadline, "no interval came"
            time.sleep(0.001)
        assert not self.intervals or interval.start == self.intervals[-1].end
        self.intervals.append(interval)
        return interval

    def until(self, condition):
        deadline = time.monotonic() + DEADLINE
        while not condition():
            assert time.monotonic() < deadline, self.source.health()
            self.step()

    def until_seen(self, packets):
        """Until so many have been counted or dropped in all, and then for any stragglers."""
        self.until(lambda: sum(h.packets + h.dropped for h in self.source.health()) >= packets)
        self.step()
        self.step()

    def until_coverage(self, coverage=Coverage.WHOLE):
        self.until(lambda: self.step().coverage is coverage)

    def total(self, detector=0):
        return sum(interval.counts[detector].packets for interval in self.intervals)

    def cells(self, placed, detector=0):
        """The sums over every interval that was counted under this placement."""
        counts = (interval.counts[detector] for interval in self.intervals)
        zero = np.zeros((2, placed.size), np.uint64)
        return sum((each.cells for each in counts if each.placement is placed), zero)


@contextlib.contextmanager
def raw_socket(host, link=LINK):
    """Veth delivers a frame before `send` returns."""
    with host.entered():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    with raw:
        raw.bind((link, 0))
        yield raw


def send(host, *frames, link=LINK):
    with raw_socket(host, link) as raw:
        for frame in frames:
            raw.send(frame)
