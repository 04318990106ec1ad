"""Experiment 5: false alarms of the detector on sources whose samples are not independent."""

from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from bench.paper import page
from bench.paper.traffic import PER_SECOND
from hhhd.counting import SECOND
from hhhd.detect.detector import Detector
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.support.simulate import Crowd, Simulation

THRESHOLD = 10_000
SOURCES, SECONDS = 16, 225
INTERVALS = SECONDS * PER_SECOND
HURST = 0.85
SETTINGS = [(0.01, 0), (1e-6, 0), (0.01, 2), (0.01, 10)]
"""ε, and `for` in seconds."""


def steady(random):
    return np.ones(INTERVALS)


def coin(random):
    return 2.0 * random.integers(2, size=INTERVALS)


def on_off(periods, random):
    """On half of the time, at twice the mean. `periods` draws their lengths in seconds."""
    ends = np.append(0, periods(random, INTERVALS).cumsum())
    time_on = np.append(0, (np.diff(ends) * (np.arange(INTERVALS) % 2)).cumsum())
    return 2 * PER_SECOND * np.diff(np.interp(np.arange(INTERVALS + 1) / PER_SECOND, ends, time_on))


def long_range(random):
    """Log-normal, with a deviation near 30%, from fractional Gaussian noise."""
    lags = np.arange(INTERVALS + 1.0)
    powers = [np.abs(lags + shift) ** (2 * HURST) for shift in (-1, 0, 1)]
    covariance = (powers[0] - 2 * powers[1] + powers[2]) / 2
    # White noise, filtered to the spectrum of the covariance's circulant embedding.
    spectrum = np.fft.rfft(np.append(covariance, covariance[-2:0:-1])).real
    noise = np.fft.irfft(np.sqrt(spectrum) * np.fft.rfft(random.standard_normal(2 * INTERVALS)))
    return np.exp(0.3 * noise[:INTERVALS] - 0.3**2 / 2)


# A factor with a mean of one for each interval, and the loads to try, in thresholds.
KINDS = {
    "Poisson": (steady, (1,)),
    "Independent bursts": (coin, (1,)),
    "On/off, 100 ms": (partial(on_off, lambda r, n: r.exponential(0.1, n)), (0.7, 0.9)),
    "On/off, Pareto": (partial(on_off, lambda r, n: 0.1 * (1 + r.pareto(1.4, n))), (0.7, 0.9)),
    "Long-range dependent": (long_range, (0.7, 0.9)),
}
CASES = [(kind, load) for kind, (_, loads) in KINDS.items() for load in loads]


class Alarms(NamedTuple):
    count: int
    alerted: float
    """The share of the time that a source spends reported."""

    @property
    def hourly(self) -> float:
        """For each hour in which a source is not reported already."""
        return self.count / (SOURCES * SECONDS * (1 - self.alerted) / 3600)


def watch(task: tuple[tuple[str, float], tuple[float, int]]) -> Alarms:
    """Every setting sees the same traffic."""
    (kind, load), (epsilon, sustain) = task
    random = np.random.default_rng([5, CASES.index((kind, load))])
    factors = np.transpose([KINDS[kind][0](random) for _ in range(SOURCES)])
    settings = DetectorSettings(
        "dst",
        "dst",
        Threshold(THRESHOLD, "pps"),
        mode="hh",
        epsilon=epsilon,
        sustain=sustain * SECOND,
    )
    crowd = Crowd(Prefix.parse(f"198.18.0.{16 * n}") for n in range(SOURCES))
    simulation = Simulation(Detector(settings), crowd)
    for packets in random.poisson(factors * load * THRESHOLD / PER_SECOND):
        simulation.step(packets)
    starts = [event.time for event in simulation.events if event.event == "detected"]
    ends = [event.time for event in simulation.events if event.event == "cleared"]
    alerted = sum(ends) + simulation.now * (len(starts) - len(ends)) - sum(starts)
    return Alarms(len(starts), alerted / (SOURCES * SECONDS * SECOND))


def run(pool: Executor) -> str:
    tasks = [(case, setting) for case in CASES for setting in SETTINGS]
    alarms = dict(zip(tasks, pool.map(watch, tasks), strict=True))
    head = ["Source", "Mean / threshold", *map(_label, SETTINGS)]
    hourly = [[*case, *(f"{alarms[case, s].hourly:,.0f}" for s in SETTINGS)] for case in CASES]
    alerted = [
        [*case, *(f"{alarms[case, setting].alerted:.0%}" for setting in SETTINGS)]
        for case in CASES
        if any(alarms[case, setting].count for setting in SETTINGS)
    ]
    parts = [
        _draw(alarms),
        "One host's false alarms, for each hour in which it is not reported already:",
        page.table(head, hourly),
        "The share of the time for which a host is reported, where there were alarms:",
        page.table(head, alerted),
    ]
    return "\n\n".join(parts)


def _label(setting: tuple[float, int]) -> str:
    epsilon, sustain = setting
    return f"for: {sustain}s" if sustain else f"ε = {epsilon:g}"


def _draw(alarms: dict) -> str:
    figure, (axes,) = page.panels(1)
    for n, setting in enumerate(SETTINGS):
        heights = [alarms[case, setting].hourly for case in CASES]
        axes.bar(np.arange(len(CASES)) + (n - 1.5) / 5, heights, 1 / 5, label=_label(setting))
    names = [f"{kind.replace(' ', chr(10), 1)}\nat {load:g}×" for kind, load in CASES]
    axes.set_xticks(range(len(CASES)), names, fontsize="small")
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylabel("false alarms an hour, for one source")
    axes.legend(frameon=False, loc="upper left")
    return page.picture(figure, "bursts", "False alarms an hour by kind of source and setting")
