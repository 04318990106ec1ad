"""Experiment 2: how often a search is wrong, against the ε that it was given."""

from concurrent.futures import Executor
from itertools import product

import numpy as np

from bench.paper import page
from hhhd import cbrw
from tests.support.streams import Careless, endless, leaf, planted

RUNS = 500
LEAVES = 32
EPSILONS = [0.4, 0.1, 0.01]
SEARCHES = {
    "leaf": ({leaf(21)}, {"count": 1}),
    "hierarchical": ({range(20, 24)}, {"count": 1, "hierarchical": True}),
    "multiple": ({leaf(6), leaf(7), leaf(21)}, {"max_count": 4}),
}


def _pareto(random, mean, n):
    return mean * 0.6 * (1 + random.pareto(2.5, n))


# How to draw at a mean; the low mean, the threshold and the high mean; and the local test.
STREAMS = {
    "Gaussian, sub-Gaussian test": (
        lambda random, mean, n: random.normal(mean, 1, n),
        (-1, 0, 1),
        lambda _: cbrw.SubGaussianTest(xi=1),
    ),
    "Poisson, betting test": (
        lambda random, mean, n: random.poisson(mean, n),
        (9, 10, 15),
        lambda _: cbrw.BettingTest(),
    ),
    "Bernoulli, self-normalized test": (
        lambda random, mean, n: random.random(n) < mean,
        (0.35, 0.5, 0.65),
        lambda _: cbrw.SelfNormalizedTest(),
    ),
    "Pareto, betting test": (_pareto, (0.9, 1, 2), lambda _: cbrw.BettingTest()),
    "Pareto, heavy-tailed test": (
        lambda random, mean, n: mean - 1 + _pareto(random, 1, n),
        (-2, 0, 2),
        lambda _: cbrw.HeavyTailedTest(b=2, u=0.8, central=True),
    ),
    "A test that errs as often as allowed": (
        lambda _, mean, n: np.full(n, mean),
        (-1, 0, 1),
        Careless,
    ),
}


def count_errors(case: tuple[str, str, float]) -> int:
    stream, search, epsilon = case
    random = np.random.default_rng(list(repr(case).encode()))
    draw, (low, threshold, high), make_test = STREAMS[stream]
    targets, options = SEARCHES[search]
    sample = planted(targets, *(endless(lambda n, m=m: draw(random, m, n)) for m in (high, low)))
    options = options | {"epsilon": epsilon, "local_test": make_test(random)}
    tree = cbrw.BinaryTree(LEAVES)
    answers = (cbrw.find_targets(tree, sample, threshold, **options) for _ in range(RUNS))
    return sum(found.exhausted or found.targets != targets for found in answers)


def run(pool: Executor) -> str:
    cases = list(product(STREAMS, SEARCHES, EPSILONS))
    errors = dict(zip(cases, pool.map(count_errors, cases), strict=True))
    rows = [
        [stream, epsilon, *(errors[stream, search, epsilon] for search in SEARCHES)]
        for stream, epsilon in product(STREAMS, EPSILONS)
    ]
    head = ["Streams", "ε", *(search.capitalize() for search in SEARCHES)]
    return f"{_draw(errors)}\n\n{page.table(head, rows)}"


def _draw(errors: dict) -> str:
    figure, panels = page.panels(len(SEARCHES))
    for axes, search in zip(panels, SEARCHES, strict=True):
        axes.plot([0.005, 0.7], [0.005, 0.7], "k--", lw=1, label="error = ε")
        for n, stream in enumerate(STREAMS):
            counts = [errors[stream, search, epsilon] for epsilon in EPSILONS]
            places = np.array(EPSILONS) * 1.08 ** (n - 2.5)
            axes.vlines(places, *np.transpose([page.wilson(c, RUNS) for c in counts]), f"C{n}")
            axes.plot(places, np.divide(counts, RUNS), f"C{n}o", ms=4, label=stream, clip_on=False)
        axes.set_yscale("symlog", linthresh=0.005, linscale=0.5)
        axes.set(xscale="log", ylim=(0, 1), xlabel="ε", title=search)
        axes.set_yticks([0, 0.01, 0.1, 1], ["0", "1%", "10%", "100%"])
    panels[0].set_ylabel("share of searches wrong")
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=4, frameon=False, fontsize="small")
    return page.picture(figure, "errors", "Observed error against ε, with 95% intervals")
