"""The paper's local test for streams of which only a low moment is bounded."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from hhhd.cbrw.checks import check_between
from hhhd.cbrw.local import Floats, SequentialTest

_Real = TypeVar("_Real", float, Floats)


class HeavyTailedTest(SequentialTest):
    """Stops when a truncated mean is 4 u^(1/b) (log(2s³/α) / s)^(1 − 1/b) clear of the threshold.

    `u` must bound E|X|^b of every stream. Sample s counts as zero if it exceeds
    (u s / log(2s³/α))^(1/b), which is the level of the interval itself; the paper prints α there.

    With `central`, `u` bounds E|X − μ|^b, and a sample's distance from the threshold is clipped
    instead. One `u` then serves streams of any mean, and far fewer samples are needed.
    """

    def __init__(self, b: float, u: float, *, central: bool = False) -> None:
        if not 1 < b <= 2:
            raise ValueError(f"b must be in (1, 2], not {b!r}")
        check_between("u", u, 0)
        self.b = b
        self.u = u
        self.central = central

    def verdicts(
        self, samples: Iterator[float], threshold: float, alpha: float, beta: float
    ) -> Iterator[tuple[bool, bool]]:
        rise = fall = 0.0
        for s, sample in enumerate(samples, 1):
            log_alpha, log_beta = math.log(2 * s**3 / alpha), math.log(2 * s**3 / beta)
            excess, margin_above = self._truncate(sample, threshold, float(s), log_alpha)
            rise += excess
            excess, margin_below = self._truncate(sample, threshold, float(s), log_beta)
            fall -= excess
            yield rise > margin_above, fall > margin_below

    def cut_and_margin(self, s: Floats, alpha: float) -> tuple[Floats, Floats]:
        """Where sample s is cut, and what the excess of s samples must add up to for "above"."""
        return self._bounds(s, np.log(2 * s**3 / alpha))

    def _bounds(self, s: _Real, log: _Real) -> tuple[_Real, _Real]:
        cut = (self.u * s / log) ** (1 / self.b)
        return cut, 4 * cut * log

    def _truncate(self, x: float, threshold: float, s: float, log: float) -> tuple[float, float]:
        """Sample s's truncated excess, and what the sum of those so far must exceed."""
        cut, margin = self._bounds(s, log)
        if self.central:
            return min(max(x - threshold, -cut), cut), margin
        return (x if abs(x) <= cut else 0) - threshold, margin
