"""Sets up the native tests, which see every interval so that Python need only see verdicts."""

import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.cbrw import HeavyTailedTest, SubGaussianTest
from hhhd.cbrw.walk import HierarchicalWalk
from hhhd.detect.search.trie import TRIES
from hhhd.detect.search.tuning import Tuning
from hhhd.detect.settings import DetectorSettings, HeavyTailedSettings, SubGaussianSettings
from hhhd.native.search._evidence import Evidence

_LONGEST_SUM = 4096
"""Samples after which one of the paper's tests begins again. It only bounds their tables."""


class Proof(NamedTuple):
    """The counts over the stretch of time that proves a prefix heavy."""

    start: int
    end: int
    packets: int
    bytes: int
    residual_packets: int
    residual_bytes: int
    exposure: float
    bets_begun: int
    """Later than `start` if the prefix had been proved before, and a half held it back."""
    proved_at: int
    last_heavy: int


def new_evidence(
    settings: DetectorSettings,
    tuning: Tuning,
    lowest: float,
    totals: NDArray[np.uint64],
    meters: NDArray[np.uint64],
    usage: NDArray[np.float64],
) -> Evidence:
    level4, level6 = (HierarchicalWalk(t, settings.epsilon).declaring_level for t in TRIES.values())
    constants = (*tuning.purses, *tuning[1:])
    return Evidence(
        struct.pack(f"{len(constants)}d", *constants),
        settings.threshold.unit == "bps",
        lowest,
        (1 / level4, 1 / level6),
        totals,
        meters,
        usage,
        np.array([_sum_test(settings, level) for level in (level4, level6)]),
    )


def _sum_test(settings: DetectorSettings, level: float) -> tuple[NDArray[np.float64], ...]:
    """Where each sample is clipped and what their sum must pass, if not the bets decide."""
    samples = np.arange(1.0, _LONGEST_SUM + 1)
    match settings.test:
        case SubGaussianSettings(deviation):
            return np.full_like(samples, np.inf), SubGaussianTest(deviation**2).margin(
                samples, level
            )
        case HeavyTailedSettings(order, norm):
            # A bound on the raw moment would have to cover the largest flood.
            return HeavyTailedTest(order, norm**order, central=True).cut_and_margin(samples, level)
        case _:
            return samples[:0], samples[:0]
