"""Experiment 3: the error and the cost of each local test on Pareto streams."""

from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np

from bench.paper import page
from hhhd import cbrw
from tests.support.streams import endless

LEVEL = 0.001
SHAPE = 2.5
LIGHT, THRESHOLD, HEAVY = 0.5, 1.0, 2.0
MOST_TRIALS = 20_000
MOST_SAMPLES = 3_000_000
XI_FACTORS = [0.1, 0.3, 1, 3, 10, 30]
"""Assumed values of ξ, as multiples of the light stream's true variance."""


def variance(mean: float) -> float:
    return mean**2 / (SHAPE * (SHAPE - 2))


def _sub_gaussian(factor: float) -> str:
    return f"sub-Gaussian, ξ = {factor:g} × variance"


TESTS = {
    **{_sub_gaussian(f): cbrw.SubGaussianTest(f * variance(LIGHT)) for f in XI_FACTORS},
    "heavy-tailed": cbrw.HeavyTailedTest(2, variance(HEAVY) + HEAVY**2),
    "heavy-tailed, central": cbrw.HeavyTailedTest(2, variance(HEAVY), central=True),
    "betting": cbrw.BettingTest(),
    "self-normalized": cbrw.SelfNormalizedTest(),
}


class Tally(NamedTuple):
    errors: int
    trials: int
    samples: int

    @property
    def cost(self) -> float:
        return self.samples / self.trials

    def cells(self) -> list[str]:
        rate = page.error_rate(self.errors, self.trials)
        broken = page.wilson(self.errors, self.trials)[0] > LEVEL
        return [f"**{rate}**" if broken else rate, f"{self.cost:,.1f}"]


def tally(case: tuple[str, float]) -> Tally:
    name, mean = case
    random = np.random.default_rng(list(repr(case).encode()))
    stream = endless(lambda n: mean * (1 - 1 / SHAPE) * (1 + random.pareto(SHAPE, n)))
    right = cbrw.Verdict.ABOVE if mean > THRESHOLD else cbrw.Verdict.BELOW
    errors = trials = samples = 0
    while trials < MOST_TRIALS and samples < MOST_SAMPLES:
        verdict, used = TESTS[name].run(stream, THRESHOLD, LEVEL, LEVEL)
        errors, trials, samples = errors + (verdict is not right), trials + 1, samples + used
    return Tally(errors, trials, samples)


def run(pool: Executor) -> str:
    cases = [(name, mean) for name in TESTS for mean in (LIGHT, HEAVY)]
    tallies = dict(zip(cases, pool.map(tally, cases), strict=True))
    shown = _sub_gaussian(1), *list(TESTS)[len(XI_FACTORS) :]
    rows = [[name, *tallies[name, LIGHT].cells(), *tallies[name, HEAVY].cells()] for name in shown]
    head = ["Test", "Light: false “above”", "Samples", "Heavy: false “below”", "Samples"]
    return f"{_draw(tallies)}\n\n{page.table(head, rows)}"


def _draw(tallies: dict) -> str:
    figure, (errors, costs) = page.panels(2)
    swept = [tallies[_sub_gaussian(factor), LIGHT] for factor in XI_FACTORS]
    errors.plot(XI_FACTORS, [t.errors / t.trials for t in swept], "C0o-", ms=4, clip_on=False)
    errors.vlines(XI_FACTORS, *np.transpose([page.wilson(t.errors, t.trials) for t in swept]), "C0")
    errors.axhline(LEVEL, c="k", ls="--", lw=1, label="α, the promise")
    errors.set_yscale("symlog", linthresh=1e-4, linscale=0.5)
    errors.set(ylabel="false “above” of the sub-Gaussian test", ylim=(0, 0.1))
    errors.legend(frameon=False)
    costs.plot(XI_FACTORS, [t.cost for t in swept], "C0o-", ms=4, label="sub-Gaussian")
    for n, name in enumerate(list(TESTS)[len(XI_FACTORS) :], 1):
        costs.axhline(tallies[name, LIGHT].cost, c=f"C{n}", label=name)
    costs.set(yscale="log", ylabel="mean samples on the light stream")
    costs.legend(frameon=False, loc="center left", fontsize="small")
    for axes in (errors, costs):
        axes.set(xscale="log", xlabel="assumed ξ / true variance")
    return page.picture(figure, "tails", "Error and cost of the local tests under a Pareto tail")
