"""Sets up the native tests, which see every interval so that Python need only see a few."""

import numpy as np
from numpy.typing import NDArray

from hhhd.cbrw import BettingTest, HeavyTailedTest, SequentialTest, SubGaussianTest
from hhhd.cbrw.walk import DEFAULT_P0, HierarchicalWalk
from hhhd.detect.search.trie import TRIES
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import DetectorSettings
from hhhd.native.search._evidence import Evidence

_LONGEST_SUM = 4096
"""One of the paper's tests begins again after this many samples, which bounds its tables."""


def local_test(settings: DetectorSettings) -> SequentialTest:
    """The library's test that the config asks for. Its samples are rates."""
    if settings.local_test == "sub_gaussian" and settings.deviation:
        return SubGaussianTest(settings.deviation.value**2)
    if settings.local_test == "heavy_tailed" and settings.order and settings.norm:
        # A bound on the raw moment would have to cover the largest flood.
        return HeavyTailedTest(settings.order, settings.norm.value**settings.order, central=True)
    return BettingTest()


def new_evidence(
    settings: DetectorSettings,
    tuning: Tuning,
    lowest: float,
    totals: NDArray[np.uint64],
    meters: NDArray[np.uint64],
    usage: NDArray[np.float64],
) -> Evidence:
    """A prefix counts as proved at the smallest level that a walk will ask of it."""
    walks = [HierarchicalWalk(trie, settings.epsilon) for trie in TRIES.values()]
    levels = tuple(level for walk in walks for level in (walk.last_level, walk.declaring_level))
    test = local_test(settings)
    return Evidence(
        tuning,
        settings.threshold.unit == "bps",
        lowest,
        DEFAULT_P0,
        levels,
        totals,
        meters,
        usage,
        np.array([_cuts_and_margins(test, level) for level in levels]),
    )


def _cuts_and_margins(test: SequentialTest, level: float) -> tuple[NDArray[np.float64], ...]:
    """Where each sample is clipped, and what their sum must pass. The bets need neither."""
    samples = np.arange(1.0, _LONGEST_SUM + 1)
    if isinstance(test, SubGaussianTest):
        return np.full_like(samples, np.inf), test.margin(samples, level)
    if isinstance(test, HeavyTailedTest):
        return test.cut_and_margin(samples, level)
    return samples[:0], samples[:0]
