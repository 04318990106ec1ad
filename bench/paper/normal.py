"""Experiment 6: learned thresholds against fixed ones, and against a moving average by host."""

import statistics
from collections.abc import Iterator
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from bench.paper import page
from hhhd.counting import SECOND
from hhhd.detect.detector import Detector
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.support.simulate import START, Crowd, Simulation, hosts_in

SEEDS = 4
MINUTE, DAY = 60 * SECOND, 1440
"""An interval is a minute, and so are the times below."""
SCORED_FROM, END = 3 * DAY, 6 * DAY
FLOODS, FLOOD_LASTS, HOLD = 12, 60, 10
SUBNETS, HOSTS_IN_EACH = 64, 32
TOTAL_PPS, FLOOR = 2000, 20
KINDS = ["Quiet host", "Whole /24", "Busy host"]


class Flood(NamedTuple):
    kind: str
    target: Prefix
    start: int


class Alert(NamedTuple):
    prefix: Prefix
    start: int


def _zipf(count: int) -> np.ndarray:
    weights = 1 / np.arange(1.0, count + 1)
    return weights / weights.sum()


def _swells(random: np.random.Generator, streams: int) -> np.ndarray:
    """Log-normal factors by minute and stream: a deviation of 20%, and half an hour's memory."""
    memory = np.exp(-1 / 30)
    levels = random.standard_normal((END, streams), np.float32) * np.float32(np.sqrt(1 - memory**2))
    for minute in range(1, END):
        levels[minute] += memory * levels[minute - 1]
    return np.exp(0.2 * levels - 0.2**2 / 2)


class Traffic:
    """The packets to each host in each minute."""

    def __init__(self, seed: int) -> None:
        random = np.random.default_rng([6, seed])
        numbers = np.sort(random.choice(2**16, SUBNETS, replace=False)).tolist()
        subnets = [Prefix.parse("10.0.0.0/8").descendant(16, number) for number in numbers]
        self.crowd = Crowd(h for subnet in subnets for h in hosts_in(str(subnet), HOSTS_IN_EACH))
        shares = [share * random.permutation(_zipf(HOSTS_IN_EACH)) for share in _zipf(SUBNETS)]
        means = TOTAL_PPS * random.permutation(shares).ravel()
        phases = np.arange(END)[:, None] / DAY + random.normal(0, 2 / 24, SUBNETS)
        by_subnet = (1 + 0.6 * np.sin(2 * np.pi * phases)) * _swells(random, SUBNETS)
        rates = means * by_subnet.repeat(HOSTS_IN_EACH, 1) * _swells(random, len(means))

        ranked, self.floods = np.argsort(-means), []
        busy = iter(random.permutation(ranked[means[ranked] > FLOOR]))
        for n in range(FLOODS):
            start = SCORED_FROM + (2 * n + 1) * (END - SCORED_FROM) // (2 * FLOODS)
            start += int(random.integers(-120, 120))
            if (kind := KINDS[n % len(KINDS)]) == "Whole /24":
                target, pps = subnets[random.integers(SUBNETS)], 5 * FLOOR
            elif kind == "Quiet host":
                target, pps = self.crowd.hosts[random.choice(ranked[len(ranked) // 2 :])], 3 * FLOOR
            else:
                host = next(busy)
                target, pps = self.crowd.hosts[host], 5 * means[host]
            flooded = rates[start : start + FLOOD_LASTS, self.crowd.span(target)]
            flooded += pps / flooded.shape[1]
            self.floods.append(Flood(kind, target, start))
        self.counts = random.poisson(60 * rates)


def hhhd(traffic: Traffic, pps: float, baseline: BaselineSettings | None = None) -> Iterator[Alert]:
    timing = {"hold": HOLD * MINUTE, "update_every": DAY * MINUTE}
    settings = DetectorSettings("dst", "dst", Threshold(pps, "pps"), baseline=baseline, **timing)
    simulation = Simulation(Detector(settings), traffic.crowd, interval=MINUTE)
    for packets in traffic.counts:
        for event in simulation.step(packets):
            if event.event == "detected":
                yield Alert(event.prefix, (event.time - START) // MINUTE)


def moving_average(traffic: Traffic, memory: int, factor: float) -> Iterator[Alert]:
    """A host is over if it passes the floor and `factor` times its average."""
    average = traffic.counts[0].astype(float)
    last_over = np.full(len(average), -END)
    for minute, packets in enumerate(traffic.counts, 1):
        over = packets > np.maximum(factor * average, 60 * FLOOR)
        for host in np.flatnonzero(over & (minute - last_over > HOLD)):
            yield Alert(traffic.crowd.hosts[host], minute)
        last_over[over] = minute
        average += (packets - average) / min(memory, minute)


DETECTORS = {
    "hhhd, baseline": partial(hhhd, pps=FLOOR, baseline=BaselineSettings()),
    "hhhd, fixed at the floor": partial(hhhd, pps=FLOOR),
    "hhhd, fixed at 10× the floor": partial(hhhd, pps=10 * FLOOR),
    "2× an hour's average": partial(moving_average, memory=60, factor=2),
    "2× a day's average": partial(moving_average, memory=DAY, factor=2),
    "3× a day's average": partial(moving_average, memory=DAY, factor=3),
}


class Score(NamedTuple):
    found: list[tuple[str, int]]
    """The kind and the delay of each flood."""
    others: int


def _reports(alert: Alert, flood: Flood) -> bool:
    overlaps = alert.prefix.covers(flood.target) or flood.target.covers(alert.prefix)
    return overlaps and alert.prefix.length >= 20 and 0 < alert.start - flood.start <= FLOOD_LASTS


def score(alerts: list[Alert], floods: list[Flood]) -> Score:
    found = [
        (flood.kind, min(starts) - flood.start)
        for flood in floods
        if (starts := [alert.start for alert in alerts if _reports(alert, flood)])
    ]
    scored = [alert for alert in alerts if alert.start > SCORED_FROM]
    return Score(found, sum(not any(_reports(a, flood) for flood in floods) for a in scored))


def trial(seed: int) -> list[Score]:
    traffic = Traffic(seed)
    return [score(list(detect(traffic)), traffic.floods) for detect in DETECTORS.values()]


def _cells(scores: tuple[Score, ...]) -> list[object]:
    kinds, delays = zip(*(each for score in scores for each in score.found), strict=True)
    daily = sum(score.others for score in scores) / SEEDS / ((END - SCORED_FROM) / DAY)
    return [*map(kinds.count, KINDS), f"{statistics.median(delays):g}", f"{daily:.1f}"]


def run(pool: Executor) -> str:
    by_detector = zip(*pool.map(trial, range(SEEDS)), strict=True)
    rows = [[name, *_cells(scores)] for name, scores in zip(DETECTORS, by_detector, strict=True)]
    kinds = [f"{kind}, of {SEEDS * FLOODS // len(KINDS)}" for kind in KINDS]
    return page.table(["Detector", *kinds, "Median delay, minutes", "Other alerts a day"], rows)
