"""Live capture beside FastNetMon, over veth between two network namespaces.

It needs root and Debian's fastnetmon, and takes about five minutes. Veth runs the receiver's side
of the kernel on the sender's CPU, so what a monitor costs there shows as the sender's loss.
"""

import contextlib
import ipaddress
import json
import resource
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from statistics import median
from typing import NamedTuple

from bench import kernel, previous
from bench.monitors import AS_THE_SERVICE, THRESHOLD, Monitor, fastnetmon, hhhd
from bench.table import Row, print_table
from bench.usage import cpu_share, resident_mb
from hhhd.counting import SECOND
from tests.support.network import Network, udp_frame, udp_frames
from tests.support.servers import wait_until

ROUNDS, SPRINTS = 3, 6
TRIALS = 5
SETTLE_SECONDS, MEASURE_SECONDS = 3, 4
SPRAYED, CARPET = "198.18.0.0/18", "198.18.8.0/22"
OUTSIDER = "198.19.0.1"
"""The source of every flood, since FastNetMon passes over traffic within its own networks."""
SHORTEST_INTERVAL = "2ms"


def top_speed(network: Network, frames: list[bytes]) -> tuple[float, float]:
    """Returns the sender's packets a second, and its nanoseconds of CPU for each."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    sent = network.send(frames, seconds=0.4).wait()
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sent.rate, (sum(after[:2]) - sum(before[:2])) * SECOND / sent.packets


def cpu_under(network: Network, monitor: Monitor, frames: list[bytes], rate: float) -> float:
    flood = network.send(frames, rate=rate)
    time.sleep(SETTLE_SECONDS)
    share = cpu_share(monitor.pid, MEASURE_SECONDS)
    flood.stop()
    return share


def costs(network: Network) -> Iterator[Row]:
    """The contenders take turns, so that a slow spell of the machine falls on them all."""
    frames, host = udp_frames(SPRAYED, OUTSIDER), network.receiver
    rates, times, cpu, memory = (defaultdict(list) for _ in range(4))

    def time_sender(name: str) -> None:
        # The best of several, since the host's other guests can only slow it down.
        rate, each = max(top_speed(network, frames) for _ in range(SPRINTS))
        rates[name].append(rate)
        times[name].append(each)

    for _ in range(ROUNDS):
        hooks = {
            "none": contextlib.nullcontext,
            "An empty socket filter": kernel.empty_socket_filter,
            "An empty XDP program": kernel.empty_xdp_program,
        }
        for name, hook in hooks.items():
            with host.entered(), hook():
                time_sender(name)
        for name, start in {
            "hhhd": lambda: hhhd(host, "--capture", "ebpf"),
            "hhhd with the ring": lambda: hhhd(host, "--capture", "ring"),
            "FastNetMon": lambda: fastnetmon(host),
        }.items():
            with start() as monitor:
                cpu[name].append(cpu_under(network, monitor, frames, 0))
                time_sender(name)
                memory[name].append(resident_mb(monitor.pid))
        for name, threshold in ("tenth", THRESHOLD), ("scaled", THRESHOLD // 10):
            with hhhd(host, "--capture", "ebpf", "--threshold", f"{threshold}pps") as monitor:
                cpu[name].append(cpu_under(network, monitor, frames, rates["hhhd"][-1] / 10))

    rates, times, cpu, memory = (
        {name: median(values) for name, values in each.items()}
        for each in (rates, times, cpu, memory)
    )
    loss = {name: 1 - rate / rates["none"] for name, rate in rates.items()}
    yield Row("Sender's top rate with no monitor", f"{rates['none'] / 1000:.0f} kpps")
    yield against("Daemon CPU at that rate, over a /18", cpu, "{:.1%}", 0.1, "0.1")
    growth = cpu["hhhd"] / cpu["tenth"]
    measured = f"{growth:.2f}x of {cpu['tenth']:.1%}"
    yield Row("The same, against its own at 1/10 of the rate", measured, "1.2x", growth <= 1.2)
    measured = f"{cpu['hhhd'] / cpu['scaled']:.2f}x of {cpu['scaled']:.1%}"
    yield Row("Against 1/10 of both the rate and the threshold", measured)
    yield against("Sender's loss of rate", loss, "{:.1%}", 0.4, "0.4")
    yield against("Resident memory", memory, "{:.0f} MB", 1 / 5, "1/5")
    ring = "hhhd with the ring"
    yield Row(
        "With the ring: CPU, loss, memory",
        f"{cpu[ring]:.1%}, {loss[ring]:.1%}, {memory[ring]:.0f} MB",
    )
    for name in list(times)[1:]:
        yield Row(
            f"{name}: kernel time added to each packet", f"{times[name] - times['none']:.0f} ns"
        )


def against(figure: str, values: dict[str, float], form: str, limit: float, target: str) -> Row:
    ours, theirs = values["hhhd"], values["FastNetMon"]
    measured = f"{form.format(ours)} against {form.format(theirs)}: {ours / theirs:.2f}"
    return Row(figure, measured, f"at most {target} of FastNetMon's", ours <= limit * theirs)


def delay(network: Network, monitor: Monitor, multiple: int) -> float:
    """Returns the median time to an alert. The floods start at different points of a second."""
    delays = []
    for trial in range(TRIALS):
        time.sleep((trial / TRIALS - time.monotonic()) % 1)
        victim = f"198.18.{16 * trial + multiple}.77"
        flood = network.send([udp_frame(victim, OUTSIDER)], rate=multiple * THRESHOLD)
        raised = wait_until(lambda victim=victim: monitor.raised.get(f"{victim}/32"), victim)
        delays.append((raised - flood.stop().began) / SECOND)
    return median(delays)


def carpet(network: Network, monitor: Monitor) -> list[ipaddress.IPv4Network]:
    earlier = set(monitor.raised)
    network.send(udp_frames(CARPET, OUTSIDER), rate=200_000, seconds=12).wait()
    return [ipaddress.IPv4Network(prefix) for prefix in monitor.active - earlier]


def alerts(network: Network) -> Iterator[Row]:
    with hhhd(network.receiver) as monitor:
        found = carpet(network, monitor)
    with hhhd(network.receiver) as monitor:
        ours = {multiple: delay(network, monitor, multiple) for multiple in (2, 10)}
    with fastnetmon(network.receiver) as monitor:
        their_hosts = carpet(network, monitor)
        theirs = {multiple: delay(network, monitor, multiple) for multiple in (2, 10)}
    with hhhd(network.receiver, "--interval", SHORTEST_INTERVAL) as monitor:
        best = {multiple: delay(network, monitor, multiple) for multiple in (2, 10)}
        cost = cpu_share(monitor.pid, MEASURE_SECONDS)

    for multiple, seconds in ours.items():
        ratio = theirs[multiple] / seconds
        measured = f"{seconds:.2f} s against {theirs[multiple]:.2f} s: {ratio:.1f}x sooner"
        yield Row(f"First packet to alert, host at {multiple}x", measured, "3x sooner", ratio >= 3)
    measured = f"{best[2]:.3f} s and {best[10]:.3f} s, for {cost:.0%} of a core"
    yield Row(f"The same two with `--interval {SHORTEST_INTERVAL}`", measured)
    cover = ", ".join(map(str, ipaddress.collapse_addresses(found)))
    measured = f"{len(found)} prefixes that make up {cover}; FastNetMon: {len(their_hosts)} alerts"
    yield Row("200 kpps over a /22", measured, "the /22 and nothing else", cover == CARPET)


class Usage(NamedTuple):
    share: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.share:.1%} of a core, {self.megabytes:.0f} MB"


def growth(network: Network) -> Iterator[Row]:
    """Each host gets 400 pps, which is twice the threshold."""

    def cost(hosts: int, detectors: int = 2, counters: int = 8192, idle: int = 0) -> Usage:
        sides = ["dst", "src"] * (detectors // 2)
        each = {"threshold": "200pps", "counters": counters}
        config = {"detectors": {f"{by}{n}": {"by": by} | each for n, by in enumerate(sides)}}
        for number in range(idle):
            config["detectors"][f"idle{number}"] = {"by": "dst", "match": "icmp"} | each
        frames = [udp_frame(f"198.18.{number}.77") for number in range(hosts)]
        with hhhd(network.receiver, config=config) as monitor:
            flood = network.send(frames, rate=400 * hosts)
            wait_until(lambda: len(monitor.active) >= hosts, "every host")
            time.sleep(1)
            share = cpu_share(monitor.pid, MEASURE_SECONDS)
            flood.stop()
            return Usage(share, resident_mb(monitor.pid))

    yield Row("Daemon with 2 detectors, 8,192 counters, 20 active prefixes", str(cost(20)))
    yield Row("With 10x the counters", str(cost(20, counters=81_920)))
    yield Row("With 10x the active prefixes", str(cost(200)))
    yield Row("With 6 more detectors that see nothing", str(cost(20, idle=6)))
    eight = cost(20, detectors=8)
    yield Row("With 8 detectors", str(eight), "at most 130 MB", eight.megabytes <= 130)


def program() -> Iterator[Row]:
    """This eBPF program and the first release's take turns, under the service's capabilities."""
    command = [*AS_THE_SERVICE, sys.executable, "-m", "bench.kernel"]
    rounds = [
        [
            json.loads(subprocess.check_output(command, cwd=tree))
            for tree in (None, previous.checkout())
        ]
        for _ in range(ROUNDS)
    ]
    ours, theirs = (
        {shape: min(times[shape] for times in runs) for shape in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    for shape, nanoseconds in ours.items():
        peer = theirs.get(shape, theirs[kernel.USUAL])
        figure = f"The program for one packet, {shape}"
        measured = f"{nanoseconds} ns against {peer} ns: {nanoseconds / peer:.2f}"
        if limit := {kernel.USUAL: 0.5, kernel.RECIPE: 1}.get(shape):
            target = f"at most {limit} of {previous.COMMIT}'s with 2"
            yield Row(figure, measured, target, nanoseconds <= limit * peer)
        else:
            yield Row(figure, measured)


def main() -> None:
    """Arguments, if there are any, name the parts to run."""
    with Network() as network:
        parts = {
            "costs": ("Live capture beside FastNetMon", costs(network)),
            "alerts": ("Alerts beside FastNetMon", alerts(network)),
            "program": ("The eBPF program beside the first release's", program()),
            "growth": ("How the cost of live capture grows", growth(network)),
        }
        for name in [name for name in parts if name in sys.argv] or parts:
            print_table(*parts[name])


if __name__ == "__main__":
    main()
