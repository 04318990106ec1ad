import math
from itertools import count, repeat

import numpy as np
import pytest

from hhhd.cbrw import (
    BettingTest,
    HeavyTailedTest,
    SelfNormalizedTest,
    SubGaussianTest,
    VarianceTest,
    Verdict,
    local_test_bound,
)
from tests.support.streams import endless

EVERY_TEST = [
    BettingTest(),
    SubGaussianTest(0.3),
    HeavyTailedTest(2, 0.05),
    HeavyTailedTest(1.5, 0.02, central=True),
    VarianceTest(1),
    SelfNormalizedTest(),
]
LEVEL = 0.1


def name(test):
    return type(test).__name__


def first(condition):
    return next(s for s in count(1) if condition(s))


def log_term(s, level):
    return math.log(2 * s**3 / level)


def test_sub_gaussian_test_stops_where_the_paper_says():
    def stop(level):
        return first(lambda s: math.sqrt(2 * 3 * log_term(s, level) / s) < 0.5)

    test = SubGaussianTest(xi=3)
    assert test.run(repeat(-1.5), -2, 1e-4, 0.2) == (Verdict.ABOVE, stop(1e-4))
    assert test.run(repeat(-2.5), -2, 1e-4, 0.2) == (Verdict.BELOW, stop(0.2))


def test_heavy_tailed_test_truncates_and_widens_at_the_same_level():
    b, u = 1.5, 8

    def radius(s, level):
        return 4 * u ** (1 / b) * (log_term(s, level) / s) ** ((b - 1) / b)

    zeroed = first(lambda t: (u * t / log_term(t, 1e-3)) ** (1 / b) >= 4) - 1
    above = first(lambda s: 4 * (s - zeroed) / s - radius(s, 1e-3) > 1)
    below = first(lambda s: radius(s, 0.2) < 3)
    assert HeavyTailedTest(b, u).run(repeat(4), 1, 1e-3, 0.2) == (Verdict.ABOVE, above)
    assert HeavyTailedTest(b, u).run(repeat(0), 3, 1e-3, 0.2) == (Verdict.BELOW, below)


@pytest.mark.parametrize("central", [False, True])
def test_one_outlier_does_not_sway_the_heavy_tailed_test(central):
    samples = [1e12] + [0] * 20_000
    assert HeavyTailedTest(2, 1, central=central).run(samples, 1, 0.1, 0.1).verdict is Verdict.BELOW


def test_variance_test_stops_at_its_radius_whatever_the_mean():
    def radius(s):
        rate = math.log(4 * s**3 / 0.2) / s
        return 3 * (math.sqrt(32 * rate) + 2 * rate)

    expected = (Verdict.BELOW, first(lambda s: radius(s) < 2))
    assert VarianceTest(xi=3).run(repeat(1e12), 2, 1e-4, 0.2) == expected


@pytest.mark.parametrize(("deviation", "verdict"), [(2, Verdict.ABOVE), (0.5, Verdict.BELOW)])
def test_variance_test_tells_variances_apart(deviation, verdict):
    random = np.random.default_rng(0)
    samples = endless(lambda n: random.normal(1e9, deviation, n))
    assert VarianceTest(xi=4).run(samples, 2, 0.01, 0.01).verdict is verdict


def test_recorded_rows_get_the_verdicts_of_running_on_each():
    rows, thresholds = np.full((2, 100), 2.0), np.array([1.0, 4.0])
    outcomes = [each.decide(LEVEL, LEVEL) for each in BettingTest().weigh(rows, thresholds)]
    assert [outcome.verdict for outcome in outcomes] == [Verdict.ABOVE, Verdict.BELOW]


@pytest.mark.parametrize("test", EVERY_TEST, ids=name)
def test_no_sample_is_read_past_the_verdict(test):
    samples = iter([0.0] * 10_000)
    verdict, used = test.run(samples, 1, LEVEL, LEVEL)
    assert verdict is Verdict.BELOW
    assert used + len(list(samples)) == 10_000
    assert test.run([0.0] * (used - 1), 1, LEVEL, LEVEL) == (Verdict.UNDECIDED, used - 1)


def false_above_rate(test, draw, threshold):
    """Each stream sits on the threshold, where "above" is wrong and most tempting."""
    rows = draw(np.random.default_rng(1), (400, 120)).tolist()
    return np.mean([test.run(r, threshold, LEVEL, 1e-300).verdict is Verdict.ABOVE for r in rows])


def narrowed(test, factor):
    """The same test with a broken bound: it accepts evidence that is `factor` times too weak."""

    class Broken(type(test)):
        def verdicts(self, samples, threshold, alpha, beta):
            return test.verdicts(samples, threshold, alpha * factor, beta)

    return object.__new__(Broken)


def gaussian(random, size):
    return random.normal(1, 1, size)


def coin(random, size):
    return 2.0 * random.integers(2, size=size)


def pareto(random, size):
    """Mean 1 and second moment 1.8."""
    return 0.6 * (1 + random.pareto(2.5, size))


# A test, a stream that meets its assumptions, and the same test with its bound broken.
ERROR_CASES = {
    "sub-Gaussian": (SubGaussianTest(1), gaussian, SubGaussianTest(0.2)),
    "heavy-tailed": (
        HeavyTailedTest(2, 1, central=True),
        coin,
        narrowed(HeavyTailedTest(2, 1, central=True), 19),
    ),
    "variance": (VarianceTest(1), gaussian, VarianceTest(0.04)),
    "betting on a coin": (BettingTest(), coin, narrowed(BettingTest(), 3)),
    "self-normalized on a coin": (SelfNormalizedTest(), coin, narrowed(SelfNormalizedTest(), 4)),
    "self-normalized": (SelfNormalizedTest(), gaussian, narrowed(SelfNormalizedTest(), 4)),
}


@pytest.mark.parametrize("case", ERROR_CASES)
def test_error_rate_holds_and_a_broken_bound_shows(case):
    sound, draw, broken = ERROR_CASES[case]
    assert false_above_rate(sound, draw, 1) <= LEVEL < false_above_rate(broken, draw, 1)


@pytest.mark.parametrize("test", [BettingTest(), HeavyTailedTest(2, 1.8)], ids=name)
def test_error_rate_holds_under_a_heavy_tail(test):
    assert false_above_rate(test, pareto, 1) <= LEVEL


def test_betting_is_rarely_below_at_the_top_of_the_indifference_zone():
    rows = 2.0 * (np.random.default_rng(2).random((2000, 200)) < 1.25 / 2)
    verdicts = [BettingTest().run(row, 1, 1e-300, LEVEL).verdict for row in rows.tolist()]
    assert verdicts.count(Verdict.BELOW) <= LEVEL * len(rows)


@pytest.mark.parametrize(("gap", "xi"), [(0.5, 1), (1, 25), (100, 1)])
def test_lemma_1_bounds_the_mean_length(gap, xi):
    random = np.random.default_rng(3)
    samples = endless(lambda n: random.normal(gap, math.sqrt(xi), n))
    lengths = [SubGaussianTest(xi).run(samples, 0, 0.01, 0.01).samples for _ in range(30)]
    assert np.mean(lengths) <= local_test_bound(gap, 0.01, xi=xi)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SubGaussianTest(0), r"xi must be in \(0, inf\)"),
        (lambda: VarianceTest(math.nan), r"xi must be in \(0, inf\)"),
        (lambda: HeavyTailedTest(1, 1), r"b must be in \(1, 2\]"),
        (lambda: HeavyTailedTest(2.1, 1), r"b must be in \(1, 2\]"),
        (lambda: HeavyTailedTest(2, -1), r"u must be in \(0, inf\)"),
        (lambda: SelfNormalizedTest(0), r"scale must be in \(0, inf\)"),
        (lambda: BettingTest().run([1], 0, 0.1, 0.1), r"threshold must be in \(0, inf\)"),
        (lambda: BettingTest().run([-1], 1, 0.1, 0.1), r"samples must be in \[0, inf\)"),
        (lambda: BettingTest().run([1], 1, 0, 0.1), r"alpha must be in \(0, 0.5\)"),
        (lambda: BettingTest().run([1], 1, 0.1, 1), r"beta must be in \(0, 0.5\)"),
        (lambda: SubGaussianTest(1).run([math.nan], 1, 0.1, 0.1), "samples must be finite"),
        (lambda: SubGaussianTest(1).run([1], math.nan, 0.1, 0.1), "threshold must be in"),
    ],
)
def test_bad_parameters_name_the_valid_range(call, message):
    with pytest.raises(ValueError, match=message):
        call()
