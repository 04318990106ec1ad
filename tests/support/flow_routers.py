"""Routers that export synthetic traffic, and a collector that takes it on a simulated clock."""

import ipaddress
from collections import Counter, deque
from itertools import pairwise

import numpy as np

from hhhd.counting import SECOND, Scope
from hhhd.detect.detector import Detector
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.collector import Collector
from hhhd.ingest.flows.records import FlowRecords
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.synth.frames import headers
from hhhd.synth.packets import START, Packets, generate
from tests.support import flow_wire as wire
from tests.support.captures import ethernet, ip, pcap, udp

ROUTER = "192.0.2.1"


def at(seconds):
    return START + round(seconds * SECOND)


def capture(path, datagrams):
    """Writes (arrival, payload) as a pcap. A sender may follow the payload, and its port that."""

    def frame(payload, sender=ROUTER, port=2055):
        collector = "2001:db8::99" if ":" in sender else "192.0.2.99"
        datagram = port.to_bytes(2) + udp(6343 if payload[:2] == b"\0\0" else 2055, payload)[2:]
        return ethernet(ip(sender, collector, 17, datagram))

    path.write_bytes(pcap((time, frame(*rest)) for time, *rest in datagrams))
    return path


def port_of(daemon):
    """Where a daemon that was told port 0 collects."""
    sources = daemon.wait_until(lambda: daemon.status()["sources"], "the source")
    return int(sources[-1]["name"].rpartition(":")[2])


def sflow_agent(streams, seconds, rate, seed=0, flush=None):
    """`streams` are the sampled packets. A datagram leaves when it is full or its first sample is a
    second old; with `flush`, all leave together, every so many seconds."""
    packets = Packets.join(generate(streams, seconds, seed))
    rows = zip(packets.time.tolist(), headers(packets), packets.size.tolist(), strict=True)
    batches = []
    for time, header, size in rows:
        sample = wire.flow_sample(wire.raw_header(header.tobytes(), size), rate=rate)
        due = (
            time - time % round(flush * SECOND) + round(flush * SECOND) if flush else time + SECOND
        )
        if not batches or batches[-1][0] < time or len(batches[-1][1]) == 8:
            batches.append([due, []])
        batches[-1][1].append(sample)
        if len(batches[-1][1]) == 8 and not flush:
            batches[-1][0] = time
    return [(due, wire.sflow(*samples, sequence=n)) for n, (due, samples) in enumerate(batches)]


def long_flow(dst, pps, start, stop, src="203.0.113.1", active=60):
    """Records of (exported, src, dst, packets, first, last), in seconds."""
    edges = [*np.arange(start, stop, active).tolist(), stop]
    return [
        (end, src, dst, round(pps * (end - begin)), begin, end) for begin, end in pairwise(edges)
    ]


def crowd(flows, pps, stop, seed=0):
    """Long flows to scattered hosts, begun long ago, whose timeouts fall at random."""
    random, records = np.random.default_rng(seed), []
    for address in random.integers(1 << 24, 100 << 24, flows).tolist():
        dst = str(ipaddress.ip_address(address))
        records += long_flow(dst, pps / flows, random.uniform(-60, 0), stop + 60, src=dst)
    return [record for record in records if record[0] <= stop]


def flow_router(records, version=9, rate=1, clock_error=0, booted=-1000, sender=ROUTER):
    """Exports each tenth of a second. Its clocks are off by `clock_error` and `booted` seconds."""
    times = [(wire.START_UPTIME, 4), (wire.END_UPTIME, 4)]
    if version == 10:
        times = [(wire.START_MS, 8), (wire.END_MS, 8)]
    fields = [(wire.SRC, 4), (wire.DST, 4), (wire.PACKETS, 4), (wire.BYTES, 8), *times]
    template = wire.Template(version, 256, [*fields, (wire.SAMPLING_INTERVAL, 4)])
    zero = START / SECOND + clock_error if version == 10 else -booted
    batches = []
    for exported, src, dst, packets, first, last in sorted(records):
        tick = np.ceil(exported * 10) / 10
        if not batches or batches[-1][0] != tick or len(batches[-1][1]) == 30:
            batches.append((tick, []))
        stamps = round((zero + first) * 1000), round((zero + last) * 1000)
        batches[-1][1].append((src, dst, packets, 100 * packets, *stamps))
    datagrams, flows = [], 0
    for number, (tick, rows) in enumerate(batches):
        uptime = round((tick - booted) * 1000)
        if version == 5:
            rows = [wire.netflow5_record(*row) for row in rows]
            payload = wire.netflow5(*rows, uptime=uptime, sequence=flows, rate=rate)
        else:
            payload = wire.message(
                version,
                template.set,
                template.data(*[(*row, rate) for row in rows]),
                sequence=number if version == 9 else flows,
                uptime=uptime,
                sent=int(START / SECOND + tick + clock_error),
            )
        datagrams.append((at(tick), payload, sender))
        flows += len(rows)
    return datagrams


def _origin(sender=ROUTER, port=2055):
    return sender, port


class _Wire:
    """Stands in for the sockets."""

    bound = ()

    def __init__(self):
        self.datagrams = deque()
        self.lost = 0

    def take(self, now):
        due, lost, self.lost = [], self.lost, 0
        while self.datagrams and self.datagrams[0][0] <= now:
            due.append(self.datagrams.popleft())
        return due, lost


class Watch:
    """A collector and a detector of destinations. Times are seconds from `START`."""

    def __init__(
        self, datagrams, threshold=(10_000, "pps"), detect=True, interval=None, **settings
    ):
        self.collector = Collector(FlowSettings(**settings), [Scope("dst")], [threshold], interval)
        self.collector.listener = self.wire = _Wire()
        self.wire.datagrams += sorted(
            ((time, *_origin(*sender), payload) for time, payload, *sender in datagrams),
            key=lambda datagram: datagram[0],
        )
        self.detector = detect and Detector(DetectorSettings("dst", "dst", Threshold(*threshold)))
        self.now = START
        self.intervals = []
        """Each one's start, end, packets and coverage."""
        self.events = []
        """Each one's kind and prefix, and when the operator heard of it."""

    def run(self, until, stop_at=None, step=None):
        """Without a `step`, the collector is read as often as it asks, as the daemon reads it."""
        while self.now <= at(until) and not (stop_at and self.detected.get(stop_at)):
            while interval := self.collector.read(self.now):
                self._observe(interval)
            self.now += round(step * SECOND) if step else max(self.collector.interval, SECOND // 20)
        return self

    def _observe(self, interval):
        counts = interval.counts[0]
        start, end = (interval.start - START) / SECOND, (interval.end - START) / SECOND
        self.intervals.append((start, end, counts.packets, interval.coverage))
        if self.detector:
            for event in self.detector.observe(interval, counts):
                heard = (self.now - START) / SECOND
                self.events.append((event.event, str(event.hitter.prefix), heard))
            self.collector.place([self.detector.placement])

    def _first(self, wanted):
        return {prefix: time for kind, prefix, time in reversed(self.events) if kind == wanted}

    @property
    def detected(self):
        return self._first("detected")

    @property
    def cleared(self):
        return self._first("cleared")

    @property
    def health(self):
        return self.collector.health()[0]

    def rates(self):
        """Packets by the second in which their interval began."""
        seconds = Counter()
        for start, _, packets, _ in self.intervals:
            seconds[int(start // 1)] += packets
        return seconds

    def coverages(self, start, end):
        return {each[3] for each in self.intervals if each[1] > start and each[0] < end}


class Decoded:
    """What `hhhd exact --flows` sees in some captures."""

    def __init__(self, *paths, decap=False, list_flows=True, **settings):
        self.warnings = []
        captures = Captures([str(path) for path in paths], warn=self.warnings.append)
        stream = FlowRecords(FlowSettings(**settings), captures, decap)
        self.flows = sorted(
            (_text(row["src"], row), _text(row["dst"], row), int(row["packets"]), int(row["bytes"]))
            for batch in stream.batches()
            for row in (batch.records if list_flows else ())
        )
        """Source, destination, packets and bytes."""
        self.health = stream.health()
        self.skipped = dict(self.health.skipped)


def _text(address, row):
    return str(ipaddress.ip_address(address.tobytes()[: 4 if row["version"] == 4 else 16]))
