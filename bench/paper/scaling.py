"""Experiment 1: the cost of a search against the size of the tree and against ε."""

from concurrent.futures import Executor
from itertools import product
from random import Random

import numpy as np

from bench.paper import page
from hhhd import cbrw
from tests.support.streams import endless, planted

RUNS = 100
DEPTHS = [4, 8, 12, 16, 20, 24, 28, 32]
DIGITS = [1, 2, 4, 6, 8, 10, 12]
"""ε is ten to the minus each of these."""
LEVELS = {"leaf": 0, "hierarchical": 2}
TEST = cbrw.SubGaussianTest(xi=1)


def streams(*seed: int):
    random = np.random.default_rng([1, *seed])
    return [endless(lambda n, mean=mean: random.normal(mean, 1, n)) for mean in (1, -1)]


def search_cost(case: tuple[str, int, int]) -> float:
    kind, depth, digits = case
    level = LEVELS[kind]
    high, low = streams(level, depth, digits)
    # The same targets for every ε, so that differences in cost are ε's alone.
    places, samples = Random(depth), 0
    for _ in range(RUNS):
        start = places.getrandbits(depth - level) << level
        samples += cbrw.find_targets(
            cbrw.BinaryTree(2**depth),
            planted([range(start, start + 2**level)], high, low),
            0,
            epsilon=10.0**-digits,
            hierarchical=level > 0,
            count=1,
            local_test=TEST,
        ).samples
    return samples / RUNS


def every_leaf_cost(depth: int, digits: int) -> float:
    """One test for each leaf, with ε shared between missing the target and naming another."""
    levels = 10.0**-digits / 2 / 2**depth, 10.0**-digits / 2
    high, low = (
        np.mean([TEST.run(stream, 0, *levels).samples for _ in range(RUNS)])
        for stream in streams(depth, digits)
    )
    return high + (2**depth - 1) * low


def bound(kind: str, depth: int, digits: int) -> float:
    gaps, epsilon = [1] * (depth + 1), 10.0**-digits
    if kind == "leaf":
        return cbrw.leaf_search_bound(gaps, epsilon)
    return cbrw.hierarchical_search_bound(gaps, LEVELS[kind], epsilon)


def run(pool: Executor) -> str:
    cases = list(product(LEVELS, DEPTHS, DIGITS))
    cost = dict(zip(cases, pool.map(search_cost, cases), strict=True))
    head = ["Target", "Mean samples, by least squares", "Worst miss", "Most of the bound used"]
    return f"{_draw(cost)}\n\n{page.table(head, [_fit(kind, cost) for kind in LEVELS])}"


def _fit(kind: str, cost: dict) -> list[str]:
    cases = [case for case in cost if case[0] == kind]
    measured = np.array([cost[case] for case in cases])
    terms = np.array([(1, depth, d, d * d, depth * d) for _, depth, d in cases], float)
    weights = np.linalg.lstsq(terms, measured, rcond=None)[0]
    formula = "{:.0f} {:+.1f} L {:+.1f} D {:+.2f} D² {:+.2f} L·D".format(*weights)
    miss = np.abs(terms @ weights / measured - 1).max()
    used = max(cost[case] / bound(*case) for case in cases)
    return [kind, formula, f"{miss:.1%}", f"{used:.1%}"]


def _draw(cost: dict) -> str:
    figure, (by_size, compared, *by_epsilon) = page.panels(4)
    for colour, kind in zip(("C0", "C1"), LEVELS, strict=True):
        for axes in (by_size, compared):
            axes.plot(DEPTHS, [cost[kind, d, 2] for d in DEPTHS], f"{colour}o-", ms=4, label=kind)
        compared.plot(DEPTHS, [bound(kind, d, 2) for d in DEPTHS], f"{colour}--", label="its bound")
    compared.plot(DEPTHS, [every_leaf_cost(d, 2) for d in DEPTHS], "k:", label="every leaf")
    by_size.set(xlabel="log₂ N", ylabel="mean samples", title="ε = 0.01", ylim=0)
    compared.set(xlabel="log₂ N", yscale="log", title="the same, on a log scale")
    for axes, kind in zip(by_epsilon, LEVELS, strict=True):
        for shade, depth in enumerate(reversed(DEPTHS[1::2])):
            costs = [cost[kind, depth, digits] for digits in DIGITS]
            axes.plot(DIGITS, costs, "o-", c=str(shade / 5), ms=4, label=f"$N = 2^{{{depth}}}$")
        axes.set(xlabel="log₁₀ 1/ε", xticks=DIGITS[1:], title=f"{kind} target", ylim=0)
    for axes in (compared, by_epsilon[1]):
        axes.legend(frameon=False, fontsize="small", loc="upper left")
    return page.picture(figure, "scaling", "Samples against tree size and against ε")
