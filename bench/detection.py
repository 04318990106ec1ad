"""Delay and accuracy of `hhhd replay` at its defaults, on seeded traffic, in capture time."""

import contextlib
import json
import math
import statistics
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bench import previous
from bench.table import Row, print_table
from hhhd.counting import SECOND
from hhhd.prefix import ROOTS, WIDTH, Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import START, Stream, generate
from tests.support.simulate import Crowd

THRESHOLD = 10_000
BACKGROUND = Background(200_000)
ONSET = 3
HOST = Prefix.parse("198.18.3.7/32")
SEEDS = range(20)


class Event(NamedTuple):
    kind: str
    prefix: Prefix
    seconds: float


@contextlib.contextmanager
def captured(streams: Sequence[Stream], duration: float, seed: int) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        capture = Path(folder, "traffic.pcap")
        write_capture(str(capture), generate(streams, duration, seed), snaplen=54)
        yield capture


def replay(capture: Path, *flags: str, release: Path | None = None) -> list[Event]:
    """The `detected` and `cleared` events. `release` is the folder of another than this one."""
    command = [sys.executable, "-m", "hhhd", "replay", "--json", "--by", "dst", *flags]
    command += ["--threshold", f"{THRESHOLD}pps", str(capture)]
    output = subprocess.run(command, capture_output=True, check=True, cwd=release).stdout
    return alerts_in(map(json.loads, output.splitlines()))


def alerts_in(lines: Iterable[dict]) -> list[Event]:
    return [
        Event(
            line["event"],
            Prefix.parse(line["prefix"]),
            datetime.fromisoformat(line["time"]).timestamp() - START / SECOND,
        )
        for line in lines
        if line["event"] in ("detected", "cleared")
    ]


def delay(target: Prefix, load: float, patience: float, flags: Sequence[str], seed: int) -> float:
    flood = Flood(target, load * THRESHOLD, start=ONSET)
    with captured([BACKGROUND, flood], ONSET + patience, seed) as capture:
        events = replay(capture, *flags)
    return next((event.seconds - ONSET for event in events if event.prefix == target), math.inf)


def delays(pool: ProcessPoolExecutor) -> Iterator[Row]:
    for name, target, load, limit in [
        ("Host at 10x the threshold", HOST, 10, 0.5),
        ("Host at 2x", HOST, 2, 1.5),
        ("/22 at 1.5x", Prefix.parse("198.18.8.0/22"), 1.5, 2.5),
        ("IPv6 host at 2x", Prefix.parse("2001:db8::7/128"), 2, 3),
    ]:
        found = list(pool.map(partial(delay, target, load, 1.5 * limit, ()), SEEDS))
        median = statistics.median(found)
        yield Row(name, f"{median:.2f} s (worst {max(found):.2f})", f"{limit} s", median <= limit)
    found = list(pool.map(partial(delay, HOST, 2, 12, ("--counters", "64")), SEEDS[:6]))
    median = statistics.median(found)
    measured = f"{median:.1f} s (worst {max(found):.1f})"
    yield Row("Host at 2x, `--counters 64`", measured, "found", max(found) < math.inf)


def events_of_host(flood: Flood, duration: float, seed: int) -> list[str]:
    with captured([BACKGROUND, flood], duration, seed) as capture:
        events = replay(capture)
    return [event.kind for event in events if Prefix.parse("198.18.0.0/16").covers(event.prefix)]


def restraint(pool: ProcessPoolExecutor) -> Iterator[Row]:
    steady = pool.submit(events_of_host, Flood(HOST, 0.8 * THRESHOLD), 600, 0)
    pulses = Flood(HOST, 10 * THRESHOLD, start=ONSET, on=1, off=4)
    waves = list(pool.map(partial(events_of_host, pulses, 40), SEEDS[:4]))
    false_alarms = len(steady.result())
    yield Row("Host at 0.8x for 10 minutes", f"{false_alarms} events", "none", not false_alarms)
    measured = f"{max(map(len, waves))} event"
    calm = all(wave == ["detected"] for wave in waves)
    yield Row("Host at 10x, 1 s on and 4 s off", measured, "one `detected`", calm)


def active_at(events: list[Event], seconds: float) -> set[Prefix]:
    last = {event.prefix: event.kind for event in events if event.seconds <= seconds}
    return {prefix for prefix, kind in last.items() if kind == "detected"}


def mean_loads(duration: float, seed: int) -> Callable[[Prefix], float]:
    """Any prefix's mean rate, in thresholds."""
    packets: Counter[tuple[int, int, int]] = Counter()
    for batch in generate([BACKGROUND], duration, seed):
        _, first, counts = np.unique(batch.dst, return_index=True, return_counts=True)
        hosts = batch.select(first)
        columns = (hosts.version, hosts.dst_high, hosts.dst, counts)
        for version, high, low, count in zip(*(c.tolist() for c in columns), strict=True):
            packets[version, high << 64 | low, WIDTH[version]] += count
    crowd = Crowd(Prefix(*host) for host in packets)
    loads = np.array([packets[host] for host in crowd.hosts]) / duration / THRESHOLD
    return cache(lambda prefix: float(loads[crowd.span(prefix)].sum()))


def judge(reported: set[Prefix], load: Callable[[Prefix], float]) -> Counter[str]:
    """Take residuals against the reported set itself, from the hosts up."""
    score = Counter(reported=len(reported))

    def claimed(prefix: Prefix) -> float:
        if load(prefix) <= 1.25 and not any(map(prefix.covers, reported)):
            return 0
        inside = sum(map(claimed, prefix.halves()))
        if prefix in reported:
            score["right"] += load(prefix) - inside >= 0.75
        elif load(prefix) - inside > 1.25:
            score["missed"] += 1
        else:
            return inside
        return load(prefix)

    for root in ROOTS:
        claimed(root)
    return score


class Accuracy(NamedTuple):
    by_second: dict[int, Counter[str]]
    churn: float
    """Events in the first minute, for each prefix that is reported at its end."""


def settle(peer: Path, seed: int) -> list[Accuracy]:
    """Of this release and of its peer."""
    load = mean_loads(30, seed)
    with captured([BACKGROUND], 60, seed) as capture:
        runs = replay(capture), replay(capture, release=peer)
    return [
        Accuracy(
            {second: judge(active_at(events, second), load) for second in range(20, 41)},
            len(events) / len(active_at(events, 60)),
        )
        for events in runs
    ]


def _share(name: str, seeds: Sequence[Accuracy], seconds: Sequence[int]) -> float:
    total = sum((seed.by_second[second] for seed in seeds for second in seconds), Counter())
    return total[name] / total["reported"]


def accuracy(pool: ProcessPoolExecutor) -> Iterator[Row]:
    releases = list(zip(*pool.map(partial(settle, previous.checkout()), SEEDS[:8]), strict=True))
    against = f"{{:.1%}} ({previous.COMMIT}: {{:.1%}})".format
    for when, seconds in ("at 30 s", [30]), ("each second from 20 to 40 s", range(20, 41)):
        right = [_share("right", seeds, seconds) for seeds in releases]
        figure = f"Reported prefixes that carry 0.75x or more, {when}"
        yield Row(figure, against(*right), "95%", right[0] >= 0.95)
        missed = [_share("missed", seeds, seconds) for seeds in releases]
        figure = f"Unreported over 1.25x, for each reported, {when}"
        yield Row(figure, against(*missed), "5%", missed[0] <= 0.05)
    churn, before = ([seed.churn for seed in seeds] for seeds in releases)
    median = statistics.median(churn)
    measured = f"{median:.1f} (worst {max(churn):.1f}; {previous.COMMIT}: {np.median(before):.1f})"
    yield Row("Events in the first minute, for each final prefix", measured, "3", median <= 3)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        rows = (row for part in (delays, accuracy, restraint) for row in part(pool))
        print_table("Detection", rows)


if __name__ == "__main__":
    main()
