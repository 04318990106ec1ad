"""Drive a detector with per-address counts, without packets.

`Crowd.count` is a second, slow implementation of what a placement means.
"""

from bisect import bisect_left
from collections import deque

import numpy as np

from hhhd.counting import SECOND, Counts, Coverage, Interval
from hhhd.detect.detector import Detector
from hhhd.detect.events import PrefixEvent
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings, Threshold
from hhhd.prefix import Prefix

START = 1_767_607_200 * SECOND
PACKET_BYTES = 100


class Crowd:
    """A fixed, sorted set of hosts. An interval's traffic is one count for each."""

    def __init__(self, hosts):
        self.hosts = sorted(set(hosts))
        self._edges = {}
        self._placement = None

    def span(self, prefix):
        """The slice of `hosts` inside a prefix."""
        beyond = prefix.network + (1 << prefix.host_bits)
        return slice(self._rank(prefix.version, prefix.network), self._rank(prefix.version, beyond))

    def _rank(self, version, address):
        return bisect_left(self.hosts, (version, address, 0))

    def count(self, placement, packets):
        if placement is not self._placement:
            self._placement = placement
            self._bounds = np.zeros((2, placement.size), np.intp)
            for prefix, bits, slot in placement.blocks:
                edges = self._edges_of(prefix, bits)
                self._bounds[:, slot : slot + (1 << bits)] = edges[:-1], edges[1:]
        before = np.concatenate([[0], np.cumsum(packets)]).astype(np.uint64)
        cells = before[self._bounds[1]] - before[self._bounds[0]]
        total = int(before[-1])
        return Counts(
            placement, np.stack([cells, cells * PACKET_BYTES]), total, total * PACKET_BYTES
        )

    def _edges_of(self, prefix, bits):
        if (prefix, bits) not in self._edges:
            step = 1 << (prefix.host_bits - bits)
            self._edges[prefix, bits] = np.array(
                [self._rank(prefix.version, prefix.network + n * step) for n in range(2**bits + 1)]
            )
        return self._edges[prefix, bits]


def hosts_in(prefix, most=1024):
    """Evenly spaced hosts of a prefix given as text."""
    prefix = Prefix.parse(prefix)
    bits = min(prefix.host_bits, most.bit_length() - 1)
    width = prefix.length + prefix.host_bits
    return [prefix.descendant(bits, n)._replace(length=width) for n in range(1 << bits)]


class Simulation:
    """A detector on a crowd.

    `lag` is how many intervals a placement takes to come into force. With a `weight`, only one
    packet in so many is seen, as in sampled flows. Events of carpets are kept apart from alerts.
    """

    def __init__(self, detector, crowd, *, seed=0, interval=DEFAULT_INTERVAL, lag=0, weight=1):
        self.detector = detector
        self.crowd = crowd
        self.random = np.random.default_rng(seed)
        self.interval = interval
        self.weight = weight
        self.now = START
        self.events = []
        self.carpets = []
        self._placements = deque([detector.placement] * (lag + 1), maxlen=lag + 1)

    def step(self, packets, coverage=Coverage.WHOLE, length=None):
        end = self.now + (length or self.interval)
        counts = self.crowd.count(self._placements[0], packets)
        interval = Interval(self.now, end, (counts,), coverage, weight=self.weight)
        events = self.detector.observe(interval, counts)
        carpets = [e for e in events if isinstance(e, PrefixEvent) and e.hitter.provisional]
        self.carpets += carpets
        events = [event for event in events if event not in carpets]
        self._placements.append(self.detector.placement)
        self.now = end
        self.events += events
        return events

    def rates(self, pps_by_prefix):
        """Each host's packets a second, when each prefix's rate is spread over its hosts."""
        rates = np.zeros(len(self.crowd.hosts))
        for prefix, pps in pps_by_prefix.items():
            span = self.crowd.span(Prefix.parse(prefix))
            rates[span] += pps / (span.stop - span.start)
        return rates

    def run(self, seconds, rates, coverage=Coverage.WHOLE):
        """Poisson traffic at `rates`: an array, or a mapping as for `rates()`. Gives its events."""
        means = (self.rates(rates) if isinstance(rates, dict) else rates) * self.interval / SECOND
        first = len(self.events)
        for _ in range(round(seconds * SECOND / self.interval)):
            self.step(self.weight * self.random.poisson(means / self.weight), coverage)
        return self.events[first:]

    @property
    def active(self):
        return {str(hitter.prefix) for hitter in self.detector.hitters()}


def simulate(*prefixes, pps=10_000, seed=0, lag=0, weight=1, hosts=(), **settings):
    """A destination detector on hosts spread over the given prefixes."""
    settings.setdefault("threshold", Threshold(pps, "pps"))
    crowd = Crowd([*hosts, *(host for prefix in prefixes for host in hosts_in(prefix))])
    detector = Detector(DetectorSettings("dst", "dst", **settings))
    return Simulation(detector, crowd, seed=seed, lag=lag, weight=weight)


def story(events):
    """The `detected` and `cleared` events, in short."""
    return [(e.event, str(e.prefix)) for e in events if e.event != "updated"]
