"""How soon flow export shows a flood, and what 500,000 records a second cost beside nfcapd.

The delays are taken on a simulated clock, so they do not depend on the machine. For the cost, both
programs are sent the same datagrams over loopback, and are judged by the processor time of all
their threads. hhhd spreads and counts the records and runs two detectors; nfcapd writes them to a
file.
"""

import math
import re
import socket
import statistics
import struct
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.table import Row, print_table
from bench.usage import cpu_seconds
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.flood import Flood
from hhhd.synth.frames import headers
from hhhd.synth.packets import Packets, generate
from tests.support import flow_wire as wire
from tests.support.daemon import Daemon
from tests.support.flow_routers import Watch, crowd, flow_router, long_flow, port_of, sflow_agent
from tests.support.needs import find_program
from tests.support.servers import free_port, wait_until

RATE = 500_000
TARGET, SFLOW_TARGET = 1_200_000, 1_000_000
POOL = 120_000
SECONDS = 6
TICK = 0.01
SEEDS = 10
AT_100_KPPS = (100_000, "pps")
VICTIM, STEADY = "198.18.0.1", "198.18.99.1"
HOST = f"{VICTIM}/32"
FLAGS = ("--collect", "127.0.0.1:0", "--threshold", "500kpps")

_RECORD = np.dtype(
    [
        *((name, ">u4") for name in ("src", "dst", "hop", "links", "packets", "bytes")),
        *((name, ">u4") for name in ("first", "last", "ports", "flags", "networks", "masks")),
    ]
)
_ELEMENTS = [
    *((8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2)),
    *((11, 2), (210, 1), (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (9, 1), (13, 1), (210, 2)),
]


def _traffic() -> Packets:
    return Packets.join(generate([Background(2 * POOL, ipv6=0)], 2)).select(slice(POOL))


class FlowRouter:
    """The same 48-byte records, 29 to a datagram, under the header of any version."""

    records_per_datagram = 29

    def __init__(self, version: int, longest_ms: int = 500) -> None:
        traffic, random = _traffic(), np.random.default_rng(0)
        self._version = version
        self._records = np.zeros(POOL, _RECORD)
        self._records["src"], self._records["dst"] = traffic.src, traffic.dst
        self._records["packets"] = packets = random.zipf(1.8, POOL).clip(max=10_000)
        self._records["bytes"] = packets * traffic.size
        self._records["ports"] = random.integers(1024, 65536, POOL) << 16 | 443
        self._records["flags"] = 0x00180600  # TCP, with PSH and ACK
        self._durations = random.integers(longest_ms, size=POOL) * (packets > 1)
        self._random, self._sent = random, 0
        self._booted = time.monotonic() - 1000

    def datagrams(self, count: int) -> Iterator[bytes]:
        uptime, size = round((time.monotonic() - self._booted) * 1000), self.records_per_datagram
        rows = (self._sent * size + np.arange(count * size)) % POOL
        records = self._records[rows]
        records["last"] = uptime - self._random.integers(200, size=len(rows))
        records["first"] = records["last"] - self._durations[rows]
        for body in records.reshape(count, size):
            yield self._wrap(body.tobytes(), uptime)
            self._sent += 1

    def _wrap(self, body: bytes, uptime: int) -> bytes:
        flows, now = self._sent * self.records_per_datagram, int(time.time())
        if self._version == 5:
            return (
                struct.pack("!HHIIII4x", 5, self.records_per_datagram, uptime, now, 0, flows) + body
            )
        sets = [wire.as_set(256, body)]
        if self._sent % 1000 == 0:
            sets.insert(0, wire.Template(self._version, 256, _ELEMENTS).set)
        sequence = self._sent if self._version == 9 else flows
        return wire.message(self._version, *sets, sequence=sequence, uptime=uptime, sent=now)


class SflowAgent:
    records_per_datagram = 10

    def __init__(self) -> None:
        traffic, size = _traffic(), self.records_per_datagram
        rows = zip(headers(traffic), traffic.size.tolist(), strict=True)
        samples = [wire.flow_sample(wire.raw_header(h.tobytes(), n), rate=10) for h, n in rows]
        self._pool = [samples[n : n + size] for n in range(0, POOL, size)]
        self._sent = 0

    def datagrams(self, count: int) -> list[bytes]:
        self._sent += count
        numbers = range(self._sent - count, self._sent)
        return [wire.sflow(*self._pool[n % len(self._pool)], sequence=n) for n in numbers]


Router = FlowRouter | SflowAgent


def send(router: Router, port: int, seconds: float) -> int:
    """Send at `RATE`, or as near to it as possible. Returns the number of records."""
    each_tick = round(RATE * TICK / router.records_per_datagram)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(("127.0.0.1", port))
        start = time.monotonic()
        for tick in range(round(seconds / TICK)):
            time.sleep(max(start + tick * TICK - time.monotonic(), 0))
            for datagram in router.datagrams(each_tick):
                sender.send(datagram)
    return (tick + 1) * each_tick * router.records_per_datagram


def peak_mb(pid: int) -> float:
    return int(Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]) / 1000


def hhhd_speed(folder: Path, router: Router) -> tuple[float, float]:
    """Returns the records counted for each second of processor time, and their share of all."""
    with Daemon(folder, *FLAGS) as daemon:
        port, before = port_of(daemon), cpu_seconds(daemon.process.pid)
        sent = send(router, port, SECONDS)
        time.sleep(2.5)  # By then the last record has been counted.
        spent = cpu_seconds(daemon.process.pid) - before
        (exporter,) = daemon.status()["exporters"]
    counted = exporter["records"] - sum(exporter["dropped"].values())
    return counted / spent, counted / sent


def nfcapd_speed(folder: Path, router: Router) -> float:
    port, store = free_port(), tempfile.mkdtemp(dir=folder)
    command = [find_program("nfcapd"), "-b", "127.0.0.1", "-p", str(port), "-w", store]
    with subprocess.Popen([*command, "-B", "8000000"], stderr=subprocess.PIPE, text=True) as peer:
        try:
            wait_until(lambda: f":{port:04X} " in Path("/proc/net/udp").read_text(), "nfcapd")
            send(router, port, SECONDS)
            time.sleep(0.5)
            spent = cpu_seconds(peer.pid)
        finally:
            peer.terminate()
        log = peer.communicate()[1]
    return sum(map(int, re.findall(r"Flows: (\d+)", log))) / spent


def memory(folder: Path) -> Row:
    """This sends far more minute-long flows than the default buffer holds."""
    router = FlowRouter(9, longest_ms=60_000)
    with Daemon(folder, *FLAGS) as daemon:
        send(router, port_of(daemon), SECONDS)
        early = peak_mb(daemon.process.pid)
        send(router, port_of(daemon), 4 * SECONDS)
        late = peak_mb(daemon.process.pid)
    figure = f"Peak memory with the buffer full, after {SECONDS} s and {5 * SECONDS} s of records"
    return Row(figure, f"{early:.0f} MB and {late:.0f} MB", "flat, within 15%", late < 1.15 * early)


def _delay_row(figure: str, delays: list[float], within: int) -> Row:
    measured = f"median {statistics.median(delays):.1f} s, worst {max(delays):.1f} s"
    return Row(figure, measured, f"{within} s", max(delays) <= within)


def sflow_delays() -> Iterator[Row]:
    """The delays run from the start of a flood, beside 500 kpps of other traffic."""
    for name, prefix, load, within in ("host", HOST, 3, 3), ("/22", "198.18.8.0/22", 1.5, 10):
        spray = Flood(Prefix.parse("0.0.0.0/1"), 500)
        streams = [spray, Flood(Prefix.parse(prefix), 100 * load, start=3)]
        delays = []
        for seed in range(SEEDS):
            watch = Watch(sflow_agent(streams, 4 + 2 * within, 1000, seed), AT_100_KPPS)
            watch.run(3 + 2 * within, stop_at=prefix)
            delays.append(watch.detected.get(prefix, math.inf) - 3)
        yield _delay_row(f"sFlow at 1:1,000 and 100 kpps: a {name} at {load}x", delays, within)


def carpet_delays() -> Iterator[Row]:
    """At so low a threshold, no interval has a sample for each part of the range."""
    subnet, delays = "198.18.8.0/24", []
    streams = [Flood(Prefix.parse("0.0.0.0/1"), 5), Flood(Prefix.parse(subnet), 60, start=3)]
    for seed in range(SEEDS):
        watch = Watch(sflow_agent(streams, 24, 1000, seed)).run(23, stop_at=subnet)
        delays.append(min(watch.detected.values(), default=math.inf) - 3)
    yield _delay_row("sFlow at 1:1,000 and 10 kpps: a /24 at 6x, to its incident", delays, 5)


def timeout_delays() -> Iterator[Row]:
    """The delays run from the arrival of a flood's first record. Rates are of sampled packets."""
    long = long_flow(VICTIM, 300, 25, 145)
    short = long_flow(VICTIM, 300, 25, 145, active=1)
    cases = [
        ("one long flow", long),
        ("flows that end within 1 s", short),
        ("the same after a 15 s inactive timeout", [(t + 15, *rest) for t, *rest in short]),
    ]
    false_alerts = 0
    for name, flood in cases:
        delays = []
        for seed in range(SEEDS):
            records = crowd(100, 30, 130, seed) + long_flow(STEADY, 50, -40 - seed, 150) + flood
            watch = Watch(flow_router(records, rate=1000), AT_100_KPPS)
            watch.run(120, stop_at=HOST)
            delays.append(watch.detected.get(HOST, math.inf) - flood[0][0])
            false_alerts += len(watch.detected.keys() - {HOST})
        yield _delay_row(f"60 s active timeout, a flood at 3x after its records: {name}", delays, 5)
    figure = "Other alerts in those runs, with a steady flow at half the threshold"
    yield Row(figure, str(false_alerts), "0", not false_alerts)


def rows(folder: Path) -> Iterator[Row]:
    yield from sflow_delays()
    yield from carpet_delays()
    yield from timeout_delays()
    for name, version in ("NetFlow v5", 5), ("NetFlow v9", 9), ("IPFIX", 10), ("sFlow", None):
        ours, counted = hhhd_speed(folder, FlowRouter(version) if version else SflowAgent())
        measured = f"{ours / 1e6:.2f} M, with {counted:.1%} of those sent counted"
        if version:  # nfcapd does not read sFlow
            theirs = nfcapd_speed(folder, FlowRouter(version))
            measured += f"; nfcapd {theirs / 1e6:.2f} M ({ours / theirs:.2f}x)"
        figure = f"{name} records for each second of one core, at {RATE:,} a second"
        target = TARGET if version else SFLOW_TARGET
        is_met = ours >= target and counted == 1
        yield Row(figure, measured, f"{target / 1e6:g} M, and all counted", is_met)
    yield memory(folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table("Flow export", rows(Path(folder)))


if __name__ == "__main__":
    main()
