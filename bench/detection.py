"""Delay and accuracy of `hhhd replay` on seeded traffic, in capture time.

`python -m bench.detection [PART...]` runs some of the parts.
"""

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
from itertools import repeat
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
from tests.support.simulate import Crowd, simulate

THRESHOLD = 10_000
BACKGROUND = Background(200_000)
ONSET = 3
HOST = Prefix.parse("198.18.3.7/32")
SUBNET = Prefix.parse("198.18.8.0/22")
SEEDS = range(20)
PAPER_SEEDS = 100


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


def replay(
    capture: Path, *flags: str, release: Path | None = None, threshold: str = f"{THRESHOLD}pps"
) -> list[Event]:
    """The `detected` and `cleared` events. `release` is the folder of another than this one."""
    command = [sys.executable, "-m", "hhhd", "replay", "--json", "--by", "dst", *flags]
    command += ["--threshold", threshold, str(capture)]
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


def delay(
    target: Prefix, longest: float, flags: Sequence[str], load: float, seed: int
) -> list[float]:
    """The time to the first alert in the target, for this release and for its peer."""
    flood = Flood(target, load * THRESHOLD, start=ONSET)
    with captured([BACKGROUND, flood], ONSET + longest, seed) as capture:
        runs = [replay(capture, *flags, release=each) for each in (None, _peer())]
    return [
        next((e.seconds - ONSET for e in events if target.covers(e.prefix)), math.inf)
        for events in runs
    ]


def _peer() -> Path:
    return previous.checkout(previous.LATEST)


def delays(pool: ProcessPoolExecutor) -> Iterator[Row]:
    ipv6_host = Prefix.parse("2001:db8::7/128")
    spread = np.geomspace(2, 32, len(SEEDS), endpoint=False).tolist()
    for name, target, loads, longest, flags, most in [
        ("Host at 10x the threshold", HOST, repeat(10), 1, (), 1),
        ("Host at 2x", HOST, repeat(2), 2, (), 1),
        ("IPv6 host at 2x", ipv6_host, repeat(2), 3, (), 1),
        ("Host at 2x, `--counters 64`", HOST, repeat(2, 6), 12, ("--counters", "64"), 1),
        ("/22 at 1.5x", SUBNET, repeat(1.5), 3, (), 1.25),
        ("/22 at 2x to 32x", SUBNET, spread, 3, (), 1.25),
    ]:
        found = list(pool.map(partial(delay, target, longest, flags), loads, SEEDS))
        (ours, theirs), worst = np.median(found, axis=0), max(each[0] for each in found)
        measured = f"{ours:.2f} s (worst {worst:.2f}; {previous.LATEST}: {theirs:.2f})"
        yield Row(name, measured, f"{most}x", ours <= most * theirs + 1e-6)


def neighbours(pool: ProcessPoolExecutor) -> Iterator[Row]:
    """600 hosts at 1.5x of 20 pps, each beside a neighbour at 0.9x."""
    ours, theirs = np.sum(list(pool.map(blamed_pairs, range(20))), axis=0)
    measured = f"{ours} ({previous.LATEST}: {theirs})"
    yield Row("Of 600 hosts at 1.5x, reported with a neighbour at 0.9x", measured, "3", ours <= 3)


def blamed_pairs(seed: int) -> list[int]:
    pairs = [Prefix(4, HOST.ancestor(24).network + 8 * n, 31) for n in range(30)]
    floods = [Flood(h, pps) for p in pairs for h, pps in zip(p.halves(), (30, 18), strict=True)]
    with captured(floods, 30, seed) as capture:
        runs = [replay(capture, release=each, threshold="20pps") for each in (None, _peer())]
    return [len({event.prefix for event in events}.intersection(pairs)) for events in runs]


def paper_answer(seed: int) -> dict[str, float]:
    """When `--search paper --counters 64` reports each prefix in 150 s, on simulated counts."""
    rates = {str(HOST): 10 * THRESHOLD, str(SUBNET): 1.5 * THRESHOLD, "10.0.0.0/8": THRESHOLD / 2}
    run = simulate(*rates, pps=THRESHOLD, seed=seed, search="paper", counters=64)
    began, events = run.now, reversed(run.run(150, rates))
    return {str(event.prefix): (event.time - began) / SECOND for event in events}


def paper(pool: ProcessPoolExecutor) -> Iterator[Row]:
    answers = list(pool.map(paper_answer, range(PAPER_SEEDS)))
    for name, target in ("a host at 10x", HOST), ("a /22 at 1.5x beside it", SUBNET):
        found = [answer.get(str(target), math.inf) for answer in answers]
        measured = f"{statistics.median(found):.1f} s (worst {max(found):.1f})"
        yield Row(f"`--search paper`: {name}", measured, "150 s", max(found) <= 150)
    wrong = sum(answer.keys() != {str(HOST), str(SUBNET)} for answer in answers)
    measured = f"{wrong} of {PAPER_SEEDS}"
    yield Row("`--search paper`: wrong answers", measured, "1%", wrong <= PAPER_SEEDS / 100)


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
    releases = list(zip(*pool.map(partial(settle, _peer()), SEEDS[:8]), strict=True))
    against = f"{{:.1%}} ({previous.LATEST}: {{:.1%}})".format
    for when, seconds in ("at 30 s", [30]), ("each second from 20 to 40 s", range(20, 41)):
        right = [_share("right", seeds, seconds) for seeds in releases]
        figure = f"Reported prefixes that carry 0.75x or more, {when}"
        yield Row(figure, against(*right), "96%", right[0] >= 0.96)
        missed = [_share("missed", seeds, seconds) for seeds in releases]
        figure = f"Unreported over 1.25x, for each reported, {when}"
        yield Row(figure, against(*missed), "3%", missed[0] <= 0.03)
    churn, before = ([seed.churn for seed in seeds] for seeds in releases)
    median = statistics.median(churn)
    measured = f"{median:.1f} (worst {max(churn):.1f}; {previous.LATEST}: {np.median(before):.1f})"
    yield Row("Events in the first minute, for each final prefix", measured, "3", median <= 3)


PARTS = {part.__name__: part for part in (delays, neighbours, accuracy, restraint, paper)}


def main() -> None:
    names = sys.argv[1:] or list(PARTS)
    if unknown := set(names) - PARTS.keys():
        sys.exit(f"no part named {', '.join(sorted(unknown))}; there are {', '.join(PARTS)}")
    _peer()
    with ProcessPoolExecutor() as pool:
        print_table("Detection", (row for name in names for row in PARTS[name](pool)))


if __name__ == "__main__":
    main()
