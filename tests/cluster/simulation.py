"""Sensors and a detector in simulated time: the product's own logic, on a network that fails.

Only the sockets, the clocks and the capture of packets are stood in for.
"""

import heapq
import itertools
import random
from collections import Counter
from dataclasses import dataclass

from hhhd.cluster.cut import floor_of
from hhhd.cluster.placements import task_of
from hhhd.cluster.roster import SensorRoster
from hhhd.cluster.sensor import Sensor
from hhhd.cluster.settings import ClusterSettings
from hhhd.cluster.source import ClusterSource
from hhhd.cluster.wire import Assignment, Task
from hhhd.counting import SECOND, Coverage, Interval
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.events import PrefixEvent
from hhhd.detect.settings import DEFAULT_INTERVAL
from hhhd.ingest.source import SourceHealth

MS = SECOND // 1000


@dataclass
class Link:
    """Between the detector and one sensor. With jitter, messages overtake each other."""

    delay: int = MS
    jitter: int = 0
    loss: float = 0.0
    repeats: float = 0.0


class Tap:
    """Counts its part of the traffic like a live capture or, with `behind`, like a collector."""

    def __init__(self, site, assignment, placements):
        self.interval = assignment.interval
        self._counting = self._wanted = placements
        self._requests, self._samples, self._taken = (), [], Counter()
        self._site = site
        self._index = site.time(site.world.now - site.behind) // self.interval

    def place(self, placements):
        self._wanted = placements

    def sample(self, requests):
        self._requests = requests

    def take_samples(self):
        samples, self._samples = self._samples, []
        return samples

    def health(self):
        return [SourceHealth("eth0", "simulated")]

    def read(self, now):
        site = self._site
        start, end = self._index * self.interval, (self._index + 1) * self.interval
        if end > min(now - site.behind, site.held_at or now):
            return None
        packets = site.traffic.between(start - site.skew, end - site.skew)
        counts = tuple(map(packets.count, self._wanted if site.trails else self._counting))
        for request in self._requests:
            samples = packets.take(request, request.limit - self._taken[request.key])
            self._taken[request.key] += len(samples)
            self._samples += samples
        self._counting = self._wanted
        self._index += 1
        return Interval(start, end, counts, site.coverage)


class Site:
    """A sensor's machine, and its `Input`."""

    def __init__(self, world, name, traffic, link, skew=0, behind=0):
        self.world, self.name, self.traffic, self.link = world, name, traffic, link
        self.skew, self.behind = skew, behind
        self.trails = world.roster.kind == "flows"
        self.lookahead = 0 if self.trails else 1
        self.coverage = Coverage.WHOLE
        self.held_at = None
        self.running = True
        self.sent = []
        self.sensor = Sensor(name, world.random.getrandbits(32), self, self._send)
        self.sensor.start(Assignment(SECOND // 10, (Task("dst", 0),)))
        self._step()

    def time(self, true_time):
        return true_time + self.skew

    def open(self, assignment, placements):
        return Tap(self, assignment, placements)

    def hold(self, time):
        self.held_at = time if self.trails else None

    def receive(self, data):
        if self.running:
            now = self.time(self.world.now)
            self.sensor.receive(data, now)
            if self.trails:
                self.sensor.step(now, now)

    def _step(self):
        now = self.time(self.world.now)
        self.world.later(self.sensor.step(now, now) if self.running else 10 * MS, self._step)

    def _send(self, data):
        self.sent.append(data)
        self.world.carry(self.link, self.world.deliver, self.name, data)


class World:
    """`intervals` and `events` have all that the detector was given, and all that it said."""

    def __init__(self, detectors, traffic, *, kind="packets", seed=0, warm_up=SECOND, **settings):
        self.start = int(traffic.times[0])
        self.now = self.start - warm_up
        self.random = random.Random(seed)
        self.sites, self.intervals, self.events, self.arrivals = [], [], [], []
        self.sent = []
        self.skew = 0
        self._agenda, self._order = [], itertools.count()
        self._detectors = detectors
        self.roster = SensorRoster(kind, ClusterSettings(**settings))
        self.begin_term()
        self._tick()

    def begin_term(self):
        """As a new leader does, with no alert to take over."""
        self.engine = Engine([Detector(each) for each in self._detectors])
        tasks = tuple(task_of(each.scope, each.counters) for each in self._detectors)
        length = SECOND // 10 if self.roster.kind == "flows" else DEFAULT_INTERVAL
        floors = [floor_of(each) for each in self._detectors]
        term, clock = self.random.getrandbits(63), lambda: self.now + self.skew
        self.source = ClusterSource(
            self.roster, term, Assignment(length, tasks), floors, self._send, clock
        )
        self.engine.ingress = self.source.ingress
        self.source.place(self.engine.placements)
        self.source.open()

    def add(self, traffic, link=None, name=None, **options):
        name = name or f"edge-{len(self.sites) + 1}"
        self.sites.append(Site(self, name, traffic, link or Link(), **options))
        return self.sites[-1]

    def run_until(self, seconds):
        """Counted from the first packet."""
        end = self.start + int(seconds * SECOND)
        while self._agenda[0][0] < end:
            self.now, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
        self.now = end
        return self

    def later(self, delay, action, *arguments):
        heapq.heappush(self._agenda, (self.now + delay, next(self._order), action, arguments))

    def carry(self, link, action, *arguments):
        chance = self.random.random
        for _ in range((chance() >= link.loss) + (chance() < link.repeats)):
            self.later(link.delay + int(link.jitter * chance() ** 8), action, *arguments)

    def deliver(self, name, data):
        if self.source.receive(name, data):
            self._detect()

    def prefixes(self, event="detected"):
        return [e for e in self.events if isinstance(e, PrefixEvent) and e.event == event]

    def status(self):
        return {row.name: row for row in self.roster.status(self.now + self.skew)}

    def _send(self, name, data):
        self.sent.append(data)
        for site in self.sites:
            if name in (None, site.name):
                self.carry(site.link, site.receive, data)

    def _tick(self):
        self._detect()
        self.later(DEFAULT_INTERVAL, self._tick)

    def _detect(self):
        while interval := self.source.read(self.now):
            self.intervals.append(interval)
            self.arrivals.append(self.now)
            self.engine.absorb(self.source.take_samples())
            self.events += self.engine.observe(interval)
            self.source.place(self.engine.placements)
            self.source.sample(self.engine.sample_requests)
