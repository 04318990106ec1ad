"""The daemon as an operator runs it: its cost at rest, its delays, and its memory over time.

It needs root and mosquitto.
"""

import statistics
import struct
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.table import Row, print_table
from bench.usage import cpu_share, resident_mb
from hhhd.counting import SECOND
from tests.support.alerts import ids
from tests.support.daemon import Daemon
from tests.support.network import LINK, Network, udp_frame, udp_frames
from tests.support.outputs import Receiver
from tests.support.servers import Mosquitto, wait_until

IDLE_SECONDS = 10
TRIALS = 3
SOAK_ALERTS = 10_000
WARM_ALERTS = 2_500
NEW_HOSTS = 64

# Each has a name, a prefix, a multiple of the threshold, and replay's target delay plus 0.2 s.
FLOODS = (
    ("host at 10x", "198.18.{}.77/32", 10, 0.7),
    ("host at 2x", "198.18.{}.77/32", 2, 1.7),
    ("/22 at 1.5x", "198.18.{}.0/22", 1.5, 2.7),
    ("IPv6 host at 2x", "2001:db8:{}:5::77/128", 2, 3.2),
)


def idle(folder: Path, network: Network, broker: Mosquitto) -> Iterator[Row]:
    """The daemon has two detectors, a broker and a state directory, and its link is silent."""
    for method in "ebpf", "ring":
        flags = ("--interface", LINK, "--capture", method, "--threshold", "10kpps")
        extras = ("--mqtt", broker.url, "--state-dir", folder / method)
        with Daemon(folder, *flags, *extras, host=network.receiver) as daemon:
            time.sleep(3)
            share = cpu_share(daemon.process.pid, IDLE_SECONDS)
            daemon.get("/metrics")
            size = resident_mb(daemon.process.pid)
        yield Row(f"Idle with {method}: CPU", f"{share:.1%} of a core", "under 3%", share < 0.03)
        yield Row(f"Idle with {method}: memory", f"{size:.0f} MB", "under 120 MB", size < 120)


def background() -> list[bytes]:
    """Hosts of 198.18.128.0/17, as popular as Zipf's law has it."""
    random = np.random.default_rng(0)
    weights = 1 / np.arange(10, 10 + 2**15)
    hosts = random.choice(random.permutation(2**15), 50_000, p=weights / weights.sum())
    return [udp_frame(f"198.18.{128 + host // 256}.{host % 256}") for host in hosts]


def delays(folder: Path, network: Network, broker: Mosquitto) -> Iterator[Row]:
    """A delay runs from a flood's first packet until a subscriber hears its exact prefix."""
    flags = ("--interface", LINK, "--by", "dst", "--threshold", "10kpps", "--mqtt", broker.url)
    with (
        broker.subscribe("hhhd/+/events/#") as heard,
        Daemon(folder, *flags, "--state-dir", folder / "delays", host=network.receiver),
    ):
        noise = network.send(background(), rate=200_000, seconds=120)
        time.sleep(5)
        places = iter(range(4, 128, 8))
        for name, pattern, multiple, target in FLOODS:
            seconds = []
            for _ in range(TRIALS):
                prefix = pattern.format(next(places))
                flood = network.send(udp_frames(prefix), rate=int(multiple * 10_000))
                heard.wait_for_event("detected", prefix=prefix)
                seconds.append((time.monotonic_ns() - flood.began) / SECOND)
                flood.stop()
            median = statistics.median(seconds)
            yield Row(
                f"Live delay to MQTT, {name}", f"{median:.2f} s", f"{target} s", median <= target
            )
        noise.stop()


def write_waves(path: Path) -> None:
    """Write a capture of bare IPv4 headers, in which `NEW_HOSTS` get 250 pps each second."""
    each_second = NEW_HOSTS * 250
    record = np.dtype([("pcap", "<u4", 4), ("ip", ">u4", 5)])
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 101))
        for second in range(SOAK_ALERTS // NEW_HOSTS + 20):
            records, number = np.zeros(each_second, record), np.arange(each_second)
            records["pcap"] = 1_700_000_000 + second, 0, 20, 60
            records["pcap"][:, 1] = number * 1_000_000 // each_second
            records["ip"] = 0x4500003C, 0, 0x40FD0000, 0xC612FF01, 0xC6120000 + (second << 8)
            records["ip"][:, 4] += (number % NEW_HOSTS).astype(np.uint32)
            file.write(records.tobytes())


def soak(folder: Path) -> Iterator[Row]:
    """Alerts for ever new prefixes go through the state file, a broker, a webhook and scrapes."""
    write_waves(folder / "waves.pcap")
    detector = {"by": "dst", "mode": "hh", "threshold": "25pps", "hold": "200ms"}
    with (
        Mosquitto(folder) as broker,
        broker.subscribe("hhhd/+/events/#") as heard,
        Receiver() as web,
    ):
        hook = {"url": web.url, "filter": {"acts": False}}
        outputs = {"mqtt": {"url": broker.url}, "hooks": {"web": hook}}
        config = {"detectors": {"dst": detector}, "outputs": outputs}
        flags = ("--play", folder / "waves.pcap", "--state-dir", folder / "soak")
        with Daemon(folder, *flags, config=config) as daemon:

            def size_after(alerts: int) -> float:
                def reached() -> bool:
                    return (daemon.metric("hhhd_events_total", event="cleared") or 0) >= alerts

                wait_until(reached, f"{alerts} clears", deadline=600, pause=1)
                return resident_mb(daemon.process.pid)

            warm, final = size_after(WARM_ALERTS), size_after(SOAK_ALERTS)
            lost = daemon.metric("hhhd_output_dropped_events_total")
            daemon.stop()
        ended = min(len(ids(events, "cleared")) for events in (heard.events(), web.taken))
    figure = f"Memory after {WARM_ALERTS:,} and after {SOAK_ALERTS:,} detections and clears"
    yield Row(figure, f"{warm:.1f} MB, {final:.1f} MB", "within 5%", final < 1.05 * warm)
    measured, met = f"{ended:,}; {lost:.0f} events dropped", ended >= SOAK_ALERTS and not lost
    yield Row(
        "Clears that the subscriber and the webhook heard",
        measured,
        f"{SOAK_ALERTS:,} or more",
        met,
    )


def rows(folder: Path) -> Iterator[Row]:
    with Network() as network, Mosquitto(folder, namespace=network.receiver.name) as broker:
        yield from idle(folder, network, broker)
        yield from delays(folder, network, broker)
    yield from soak(folder)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        print_table("The daemon", rows(Path(folder)))


if __name__ == "__main__":
    main()
