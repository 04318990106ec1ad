"""The paper's local test for streams with light tails."""

import math
from collections.abc import Iterator

import numpy as np

from hhhd.cbrw.checks import check_between
from hhhd.cbrw.local import Floats, SequentialTest


class SubGaussianTest(SequentialTest):
    """Stops when the mean of s samples is sqrt(2ξ log(2s³/α) / s) clear of the threshold.

    `xi` must bound every stream's variance proxy: σ² for a Gaussian, (b − a)²/4 within [a, b].
    """

    def __init__(self, xi: float) -> None:
        check_between("xi", xi, 0)
        self.xi = xi

    def verdicts(
        self, samples: Iterator[float], threshold: float, alpha: float, beta: float
    ) -> Iterator[tuple[bool, bool]]:
        excess = 0.0
        for s, sample in enumerate(samples, 1):
            excess += sample - threshold
            level = alpha if excess > 0 else beta
            clear = abs(excess) / s > math.sqrt(2 * self.xi * math.log(2 * s**3 / level) / s)
            yield clear and excess > 0, clear and excess < 0

    def margin(self, s: Floats, alpha: float) -> Floats:
        """What the excess of s samples must add up to for "above"."""
        return np.sqrt(2 * self.xi * s * np.log(2 * s**3 / alpha))
