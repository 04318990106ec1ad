"""Sensors over a real NATS server: their traffic, the detector's work, and the cost in delay."""

import asyncio
import contextlib
import itertools
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from bench.table import Row, print_table
from bench.usage import cpu_seconds, resident_mb
from hhhd.cluster.settings import ClusterSettings
from hhhd.config.model import Config
from hhhd.daemon import cluster_sensor
from hhhd.daemon.notify import Notifier
from hhhd.export.settings import Secret
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.borders import borders
from tests.cluster.servers import Nats, Relay, Sensor, sensors, wait_for_sensors
from tests.support.daemon import Daemon
from tests.support.network import LINK, Network, udp_frames
from tests.support.servers import wait_until

THRESHOLD = 5000
BACKGROUND = 20_000
"""Packets a second, at each simulated sensor."""
VICTIMS = [f"198.18.{40 * n + 9}.{n + 1}/32" for n in range(5)]
FIRST_FLOOD, BETWEEN_FLOODS = 3, 2


def main() -> None:
    for part in bandwidth, scale, delay:
        with tempfile.TemporaryDirectory() as folder:
            print_table(part.__doc__, part(Path(folder)))


def bandwidth(folder: Path) -> Iterator[Row]:
    """What a sensor sends for both detectors, when half of its traffic is a flood on a /18"""
    means = []
    for pps, threshold in (10_000, "5%"), (100_000, "5%"), (1_000_000, "5%"), (1_000_000, "2kpps"):
        capture = folder / "flood.pcap"
        flood = Flood(Prefix.parse("198.18.64.0/18"), pps / 2, vector="dns")
        write_capture(capture, generate([Background(pps / 2), flood], 1))
        with (
            Nats(folder) as server,
            Relay(server.port) as link,
            Daemon(folder, "--nats", server.url, "--threshold", threshold) as detector,
            Sensor(folder, "--nats", link.url, "--name", "edge", "--play", capture),
        ):
            wait_for_sensors(detector, "edge")
            marks = [(link.sent, time.monotonic())]
            for _ in range(10):
                time.sleep(1)
                marks.append((link.sent, time.monotonic()))
        mean, most = _megabits(marks[0], marks[-1]), max(map(_megabits, marks, marks[1:]))
        measured = f"{mean:.2f} Mbit/s; {most:.2f} in its busiest second"
        verdict = ("2 Mbit/s", most < 2) if threshold == "5%" else ()
        yield Row(f"{pps // 1000:,} kpps, threshold {threshold}", measured, *verdict)
        means += [mean] if verdict else []
    growth = max(after / before for before, after in itertools.pairwise(means))
    yield Row("Most growth for a tenfold rate, at 5%", f"{growth:.2f}x", "1.2x", growth <= 1.2)


def _megabits(before: tuple[int, float], after: tuple[int, float]) -> float:
    return 8e-6 * (after[0] - before[0]) / (after[1] - before[1])


def scale(folder: Path) -> Iterator[Row]:
    """The detector, with floods at 1.8 times its threshold"""
    starts = [FIRST_FLOOD + BETWEEN_FLOODS * n for n in range(len(VICTIMS))]
    floods = [
        Flood(Prefix.parse(victim), 1.8 * THRESHOLD, start=start, stop=start + 4)
        for victim, start in zip(VICTIMS, starts, strict=True)
    ]
    capture = folder / "floods.pcap"
    write_capture(capture, generate([Background(BACKGROUND), *floods], starts[-1] + 6))
    for count in 1, 10, 50:
        with (
            Nats(folder) as server,
            Daemon(
                folder, "--nats", server.url, "--threshold", f"{count * THRESHOLD}pps"
            ) as detector,
            _simulated_sensors(server.url, capture, count) as began,
        ):
            used = _Stopwatch(detector)
            delays = [
                _heard(detector, victim) - began - start
                for victim, start in zip(VICTIMS, starts, strict=True)
            ]
            share, rows = used.share(), sensors(detector).values()
            missed = sum(row["missed_intervals"] for row in rows) / sum(
                row["intervals"] for row in rows
            )
            measured = (
                f"{share:.0%} of a core, {resident_mb(detector.process.pid):.0f} MB, "
                f"alert after {statistics.median(delays):.2f} s, {missed:.1%} of reports missed"
            )
        verdict = ("50% of a core", share < 0.5) if count == 50 else ()
        yield Row(f"{count} sensor{'s' * (count > 1)}", measured, *verdict)


class _Stopwatch:
    def __init__(self, daemon: Daemon) -> None:
        self._pid = daemon.process.pid
        self._used, self._began = cpu_seconds(self._pid), time.monotonic()

    def share(self) -> float:
        return (cpu_seconds(self._pid) - self._used) / (time.monotonic() - self._began)


@contextlib.contextmanager
def _simulated_sensors(url: str, capture: Path, count: int) -> Iterator[float]:
    """One real sensor that sends each message under many names. Gives when its capture began."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=_impersonate, args=(url, capture, count, theirs))
    process.start()
    try:
        ours.recv()  # It plays from the start again when it is told what to count.
        yield ours.recv()
    finally:
        process.kill()
        process.join()


def _impersonate(url: str, capture: Path, count: int, news) -> None:
    class Input(cluster_sensor.Feed):
        def open(self, *arguments):
            news.send(time.monotonic())
            return super().open(*arguments)

    class Many(cluster_sensor.SensorProcess):
        def send(self, kind, data):
            for number in range(count):
                self._connection.publish(self._subjects.reports(kind, f"edge-{number}"), data)

    cluster_sensor.Feed = Input
    config = Config(play=capture, cluster=ClusterSettings((Secret(url),)))
    asyncio.run(Many(config, "edge-0").serve(Notifier(), None))


def delay(folder: Path) -> Iterator[Row]:
    """From the first packet to the alert, at 1.8 times the threshold"""
    flags = "--by", "dst", "--threshold", f"{THRESHOLD}pps"
    with Network() as net, Daemon(folder, "--interface", LINK, *flags, host=net.receiver) as daemon:
        alone = _median_delay(daemon, [net])
    yield Row("One daemon", f"{alone:.2f} s")
    for one_way in 0, 0.05:
        with borders(folder, *flags, delay=one_way) as (detector, networks):
            more = _median_delay(detector, networks) - alone
        if one_way:
            yield Row("The same, with one sensor 50 ms away each way", f"{more:+.2f} s")
        else:
            yield Row("Three sensors, each with a third", f"{more:+.2f} s", "+0.2 s", more <= 0.2)


def _median_delay(daemon: Daemon, networks: list[Network]) -> float:
    delays = []
    for victim in VICTIMS:
        rate = round(1.8 * THRESHOLD / len(networks))
        floods = [network.send(udp_frames(victim), rate=rate, seconds=10) for network in networks]
        delays.append(_heard(daemon, victim) - statistics.mean(f.began for f in floods) / 1e9)
        for flood in floods:
            flood.stop()
        time.sleep(3)  # for the search to let go of the blocks on the way to it
    return statistics.median(delays)


def _heard(daemon: Daemon, prefix: str) -> float:
    """When it was printed."""
    wanted, events = f'"prefix": "{prefix}"', daemon.folder / "events"
    wait_until(lambda: wanted in events.read_text(), prefix, pause=0.005)
    return time.monotonic()


if __name__ == "__main__":
    main()
