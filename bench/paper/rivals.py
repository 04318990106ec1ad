"""Experiment 4: both searches and expand-and-collapse, on equal budgets and traffic."""

import math
from concurrent.futures import Executor
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from bench.paper import page
from bench.paper.expand_collapse import expand_and_collapse
from bench.paper.traffic import PER_SECOND, Report, Scorer, Traffic
from hhhd.detect.detector import Detector
from hhhd.detect.settings import DetectorSettings, SearchKind, Threshold
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.flood import Flood
from tests.support.simulate import Simulation

SEEDS = 5
SECONDS, ONSET, SETTLED = 80, 20, 50
THRESHOLD = 10_000
BUDGETS = [64, 512, 8192]
FLOODS = {
    "Host at 10×": Flood(Prefix.parse("198.18.200.9/32"), 10 * THRESHOLD, start=ONSET),
    "Host at 2×": Flood(Prefix.parse("198.19.77.130/32"), 2 * THRESHOLD, start=ONSET),
    "/22 at 1.5×": Flood(Prefix.parse("198.18.8.0/22"), 1.5 * THRESHOLD, start=ONSET),
}
QUIET_SECONDS = 10
"""A report is a new alarm only after this long without one, for all detectors alike."""


def search(kind: SearchKind, traffic: Traffic, threshold: float, counters: int) -> Report:
    rate = Threshold(threshold, "pps")
    settings = DetectorSettings("dst", "dst", rate, search=kind, counters=counters)
    simulation = Simulation(Detector(settings), traffic.crowd)
    reported, prefixes, most = frozenset(), [], 0
    for interval in range(traffic.intervals):
        most = max(most, sum(1 << block.bits for block in simulation.detector.placement.blocks))
        if simulation.step(traffic.by_host(interval)):
            reported = frozenset(hitter.prefix for hitter in simulation.detector.hitters())
        prefixes.append(reported)
    return Report(prefixes, most)


DETECTORS = {
    "lookahead": partial(search, "lookahead"),
    "paper": partial(search, "paper"),
    "expand-collapse, 25 ms": partial(expand_and_collapse, epoch=1),
    "expand-collapse, 250 ms": partial(expand_and_collapse, epoch=10),
}


class Score(NamedTuple):
    delays: list[float]
    right: int
    wrong: int
    missed: int
    false_alarms: int
    counters: int


def score(report: Report, scorer: Scorer) -> Score:
    since_onset = report.prefixes[ONSET * PER_SECOND :]
    delays = [
        next((n / PER_SECOND for n, now in enumerate(since_onset, 1) if flood.dst in now), math.inf)
        for flood in FLOODS.values()
    ]
    settled = report.prefixes[SETTLED * PER_SECOND :: PER_SECOND]
    wrong = sum(scorer.is_false(prefix, now) for now in settled for prefix in now)
    last_reported, false_alarms = {}, 0
    for interval, now in enumerate(report.prefixes):
        for prefix in now:
            is_new = interval - last_reported.get(prefix, -math.inf) > QUIET_SECONDS * PER_SECOND
            if is_new and interval >= ONSET * PER_SECOND:
                false_alarms += scorer.is_false(prefix, now)
            last_reported[prefix] = interval
    right, missed = sum(map(len, settled)) - wrong, sum(map(scorer.missed, settled))
    return Score(delays, right, wrong, missed, false_alarms, report.most_counters)


def trial(seed: int) -> dict[tuple[int, str], Score]:
    traffic = Traffic([Background(200_000, ipv6=0), *FLOODS.values()], SECONDS, seed)
    scorer = Scorer(traffic, THRESHOLD, ONSET * PER_SECOND)
    return {
        (budget, name): score(DETECTORS[name](traffic, THRESHOLD, budget), scorer)
        for budget, name in product(BUDGETS, DETECTORS)
    }


class Summary(NamedTuple):
    delays: list[float]
    precision: float
    recall: float
    false_alarms: float
    counters: int

    @classmethod
    def of(cls, scores: list[Score]) -> "Summary":
        delays, *counts, counters = zip(*scores, strict=True)
        right, wrong, missed, false_alarms = map(sum, counts)
        minutes = len(scores) * (SECONDS - ONSET) / 60
        precision, recall = right / max(right + wrong, 1), right / (right + missed)
        delays = np.median(delays, axis=0).tolist()
        return cls(delays, precision, recall, false_alarms / minutes, max(counters))

    def cells(self) -> list[object]:
        delays = [f"{delay:.2f}" if delay < math.inf else "never" for delay in self.delays]
        shares = f"{self.precision:.1%}", f"{self.recall:.1%}"
        return [self.counters, *delays, *shares, f"{self.false_alarms:.1f}"]


def run(pool: Executor) -> str:
    trials = list(pool.map(trial, range(SEEDS)))
    summaries = {case: Summary.of([scores[case] for scores in trials]) for case in trials[0]}
    head = ["Budget", "Detector", "Most used", *FLOODS, "Precision", "Recall"]
    rows = [[*case, *summary.cells()] for case, summary in summaries.items()]
    return f"{_draw(summaries)}\n\n{page.table([*head, 'False alarms a minute'], rows)}"


def _draw(summaries: dict) -> str:
    measures = {
        "delay, host at 2× (s)": lambda s: s.delays[1],
        "precision": lambda s: s.precision,
        "recall": lambda s: s.recall,
        "false alarms a minute": lambda s: s.false_alarms,
    }
    figure, panels = page.panels(len(measures))
    for axes, (title, measure) in zip(panels, measures.items(), strict=True):
        for name in DETECTORS:
            values = [measure(summaries[budget, name]) for budget in BUDGETS]
            axes.plot(list(map(str, BUDGETS)), values, "o-", ms=4, label=name, clip_on=False)
        axes.set(title=title, xlabel="counters")
    panels[0].set_yscale("log")
    panels[-1].set_yscale("symlog", linthresh=1)
    panels[-1].set_ylim(0)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=len(DETECTORS), frameon=False)
    return page.picture(figure, "rivals", "Delay, precision, recall and false alarms by budget")
