"""How long a flood runs before it is stopped, and what a quiet collector costs.

`python -m bench.reaction [sflow] [kernel] [probe] [quiet]` measures hhhd beside its latest release,
and beside FastNetMon where that can do the work. It needs root, BIRD, nft and fastnetmon.

The threshold is 10 kpps. One switch sends sFlow twenty times a second, and a second, quiet one
sends once a second. A delay runs from the flood's first packet, and is the median of three floods.
"""

import contextlib
import json
import math
import os
import re
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from typing import TextIO

from bench import previous
from bench.monitors import THRESHOLD, fastnetmon
from bench.switch import PORT, Stream, Switch, reflection_frames, web_frames
from bench.table import Row, print_table
from bench.usage import cpu_share, resident_mb
from hhhd.counting import SECOND
from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.routers import Bird
from tests.support.network import LINK, MAC_ADDRESSES, Host, Network

OURS, RELEASE, FASTNETMON = "hhhd", previous.LATEST, "FastNetMon"
HOSTS = [f"198.18.{32 * n + 1}.80/32" for n in range(3)]
SUBNETS = [f"198.18.{32 * n + 17}.0/24" for n in range(3)]
LEARNING_SECONDS = 12
"""A rule is automatic only once hhhd has seen the usual traffic."""
GIVE_UP_SECONDS = 5
QUIET_SECONDS = 15
COLLECT = ("--collect", f"127.0.0.1:{PORT}")


class Router:
    """Follows BIRD's log, to know when it takes a rule for a prefix and when it loses one."""

    def __init__(self, bird: Bird) -> None:
        self._log = bird.folder / "log"
        self._read = 0
        self._rules: set[str] = set()
        self._lock = threading.Lock()

    def drops(self, prefix: str) -> bool:
        with self._lock, self._log.open() as log:
            log.seek(self._read)
            lines, _, _ = log.read().rpartition("\n")
            self._read += len(lines)
            for change, rule in re.findall(r"> (added|removed) .*?(flow4 \{.*?\})", lines):
                (self._rules.add if change == "added" else self._rules.discard)(rule)
            return any(f"dst {prefix};" in rule for rule in self._rules)


@contextlib.contextmanager
def daemon(
    name: str, host: Host, mitigation: dict | None, *flags: str, **detector: object
) -> Iterator[tuple[Mitigating, dict[str, int]]]:
    """Also gives the time at which an incident first covered exactly each prefix."""
    named: dict[str, int] = {}

    def listen(events: TextIO) -> None:
        with events:
            for event in map(json.loads, events):
                if event["event"] in ("incident_opened", "incident_updated"):
                    named.setdefault(event["prefix"], time.monotonic_ns())

    reading, writing = os.pipe()
    threading.Thread(target=listen, args=(os.fdopen(reading),), daemon=True).start()
    detector = {"threshold": f"{THRESHOLD}pps", "min_prefix": 20} | detector
    with tempfile.TemporaryDirectory() as folder, open(writing) as events:
        options = {"detector": detector, "host": host, "stdout": events}
        running = Mitigating(Path(folder), mitigation, *flags, **options)
        if name == RELEASE:
            running.wrapper = ["env", "--chdir", previous.checkout(RELEASE)]
        with running:
            yield running, named


@contextlib.contextmanager
def switches(host: Host) -> Iterator[Switch]:
    """Gives the prompt one. Together they carry 24 kpps of ordinary traffic."""
    usual = [Stream(web_frames(prefix), 4000) for prefix in HOSTS + SUBNETS]
    trickle = [Stream(web_frames("198.18.200.1/32"), 300)]
    with Switch(host, "127.0.0.3", 1, trickle), Switch(host, "127.0.0.4", 0.05, usual) as prompt:
        yield prompt


@contextlib.contextmanager
def routed(
    name: str, host: Host, detector: dict | None = None, **mitigation: str
) -> Iterator[tuple[dict[str, int], Router]]:
    with tempfile.TemporaryDirectory() as folder, Bird(Path(folder), host=host) as bird:
        settings = section(bird.peer(), **mitigation)
        with daemon(name, host, settings, *COLLECT, **detector or {}) as (_, named):
            yield named, Router(bird)


def time_when(condition: Callable[[], object], seconds: float = GIVE_UP_SECONDS) -> float:
    """On the monotonic clock, or infinity if it does not come true in time."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return math.inf
        time.sleep(0.005)
    return time.monotonic_ns()


def compared(figure: str, delays: dict[str, list[float]], target: float) -> Row:
    medians = {name: median(each) / SECOND for name, each in delays.items()}
    measured = "; ".join(
        f"{name} {seconds:.2f} s" if seconds < math.inf else f"{name} none in {GIVE_UP_SECONDS} s"
        for name, seconds in medians.items()
    )
    return Row(figure, measured, f"{target:g} s", medians[OURS] <= target)


def sflow_delays(name: str) -> dict[str, tuple[float, float]]:
    """For each victim, the delays to its alert and to its rule in BIRD."""
    with Network() as network, contextlib.ExitStack() as stack:
        if name == FASTNETMON:
            named, router = stack.enter_context(fastnetmon(network.receiver, PORT)).raised, None
        else:
            named, router = stack.enter_context(routed(name, network.receiver))
        switch = stack.enter_context(switches(network.receiver))
        time.sleep(LEARNING_SECONDS if router else 2)

        def flood(prefix: str, multiple: int) -> tuple[float, float]:
            switch.streams.append(stream := Stream(reflection_frames(prefix), multiple * THRESHOLD))
            ruled = time_when(lambda: router.drops(prefix) if router else prefix in named)
            switch.streams.remove(stream)
            time.sleep(1.3)  # The next flood begins at another point of the second.
            return named.get(prefix, math.inf) - stream.began, ruled - stream.began

        return {p: flood(p, 10) for p in HOSTS} | {p: flood(p, 20) for p in SUBNETS}


def sflow() -> Iterator[Row]:
    """FastNetMon runs its action at the moment of its alert, so it has no row for the rule."""
    delays = {name: sflow_delays(name) for name in (OURS, RELEASE, FASTNETMON)}
    for flood, victims, to_alert, to_rule in (
        ("a host at 10x", HOSTS, 0.6, 1),
        ("a whole /24 at 20x", SUBNETS, 1, 1.5),
    ):
        alerts = {name: [each[p][0] for p in victims] for name, each in delays.items()}
        rules = {name: [delays[name][p][1] for p in victims] for name in (OURS, RELEASE)}
        yield compared(f"From sFlow, {flood}, to its alert", alerts, to_alert)
        yield compared(f"From sFlow, {flood}, to its rule in BIRD", rules, to_rule)


def kernel_delay(network: Network, victim: str) -> float:
    """One packet in a hundred goes to a socket, and the last that arrives marks the end."""
    with network.receiver.entered(), socket.socket(type=socket.SOCK_DGRAM) as witness:
        witness.bind((victim.partition("/")[0], 0))
        witness.settimeout(0.5)
        marked = reflection_frames(victim, 20, witness.getsockname()[1])
        frames = reflection_frames(victim)
        frames[::100] = marked
        flood = network.send(frames, rate=10 * THRESHOLD, seconds=GIVE_UP_SECONDS + 1)
        last = math.inf
        with contextlib.suppress(TimeoutError):
            while witness.recv(1):
                last = time.monotonic_ns()
    return math.inf if flood.done() else last - flood.stop().began


def kernel_delays(name: str) -> list[float]:
    with Network() as network:
        host = network.receiver
        host.ip(f"link set {LINK} address {MAC_ADDRESSES[:6].hex(':')}")
        with daemon(name, host, section(nftables=True), "--interface", LINK):
            usual = zip(*map(web_frames, HOSTS), strict=True)
            network.send([frame for each in usual for frame in each], rate=THRESHOLD // 2)
            time.sleep(LEARNING_SECONDS)
            return [kernel_delay(network, victim) for victim in HOSTS]


def kernel() -> Iterator[Row]:
    delays = {name: kernel_delays(name) for name in (OURS, RELEASE)}
    yield compared("Live, a reflection at 10x, until the kernel drops it", delays, 0.5)


def probe_delays(name: str) -> list[float]:
    """Both holds are cut to a sixth or so, so the alert still clears before the probe."""
    with (
        Network() as network,
        routed(name, network.receiver, {"hold": "2s"}, hold="6s") as (_, router),
        switches(network.receiver) as switch,
    ):

        def first_probe(victim: str) -> float:
            def is_dropped() -> bool:
                return router.drops(victim)

            frames = reflection_frames(victim)
            time.sleep(LEARNING_SECONDS + 1.3 * HOSTS.index(victim))
            switch.streams.append(Stream(frames, 10 * THRESHOLD, is_dropped))
            if time_when(is_dropped) == math.inf:
                raise SystemExit(f"{name} sent no rule for {victim}")
            if (withdrawn := time_when(lambda: not is_dropped(), 60)) == math.inf:
                raise SystemExit(f"{name} made no probe for {victim}")
            return time_when(is_dropped) - withdrawn

        with ThreadPoolExecutor(len(HOSTS)) as pool:
            return list(pool.map(first_probe, HOSTS))


def probe() -> Iterator[Row]:
    delays = {name: probe_delays(name) for name in (OURS, RELEASE)}
    yield compared("From sFlow, the flood that one probe lets in", delays, 0.6)


def quiet() -> Iterator[Row]:
    """The three run side by side, each on a host of its own."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        hosts = [stack.enter_context(Network()).receiver for _ in range(3)]
        daemons = {
            name: stack.enter_context(daemon(name, host, None, *COLLECT))[0]
            for name, host in zip((OURS, RELEASE), hosts, strict=False)
        }
        pids = {name: each.process.pid for name, each in daemons.items()}
        pids[FASTNETMON] = stack.enter_context(fastnetmon(hosts[-1], PORT)).pid

        def cpu(figure: str) -> Row:
            shares = pool.map(lambda pid: cpu_share(pid, QUIET_SECONDS), pids.values())
            share = dict(zip(pids, shares, strict=True))
            measured = "; ".join(f"{name} {each:.2%}" for name, each in share.items())
            ratio = share[OURS] / share[RELEASE]
            return Row(figure, f"{measured}: {ratio:.2f}", f"1/3 of {RELEASE}'s", ratio <= 1 / 3)

        def memory(figure: str) -> Row:
            sizes = (f"{name} {resident_mb(pid):.0f} MB" for name, pid in pids.items())
            return Row(figure, "; ".join(sizes))

        time.sleep(3)
        yield cpu("CPU of a collector that receives nothing")
        for host in hosts:
            stack.enter_context(switches(host))
        time.sleep(LEARNING_SECONDS)
        yield cpu("CPU of a quiet collector, with 243 samples a second")
        yield memory("Memory of that collector")
        for each in daemons.values():
            each.get("/metrics")
        yield memory("The same, once hhhd has been scraped")


def main() -> None:
    """Arguments, if there are any, name the parts to run."""
    parts = {part.__name__: part for part in (sflow, kernel, probe, quiet)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"no part named {', '.join(unknown)}; there are {', '.join(parts)}")
    rows = (row for name in sys.argv[1:] or parts for row in parts[name]())
    print_table("From the first packet to the rule", rows)


if __name__ == "__main__":
    main()
