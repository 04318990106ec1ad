"""The paper's local test for streams of which only a low moment is bounded."""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from hhhd.cbrw.checks import check_between
from hhhd.cbrw.local import Floats, Outcome, SequentialTest, first_verdict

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

    def weigh(self, samples: Floats, thresholds: Floats) -> list["_TruncatedTrial"]:
        return [_TruncatedTrial(self, *row) for row in zip(samples, thresholds, strict=True)]

    def _truncate(self, x: _Real, threshold: float, s: _Real, log: _Real) -> tuple[_Real, _Real]:
        """Sample s's truncated excess, and what the sum of those so far must exceed."""
        cut, margin = self._bounds(s, log)
        if not self.central:
            return x * (abs(x) <= cut) - threshold, margin
        excess = x - threshold
        inside, side = abs(excess) <= cut, (excess > 0) * 2.0 - 1
        return excess * inside + cut * side * (1 - inside), margin


class _TruncatedTrial:
    """The truncation depends on the level, so each level takes a pass of its own."""

    def __init__(self, test: HeavyTailedTest, samples: Floats, threshold: float) -> None:
        self._test = test
        self._samples = samples
        self._threshold = threshold
        self._crossings: dict[float, tuple[int, int]] = {}

    def decide(self, alpha: float, beta: float) -> Outcome:
        return first_verdict(self._cross(alpha)[0], self._cross(beta)[1], len(self._samples))

    def _cross(self, level: float) -> tuple[int, int]:
        if level not in self._crossings:
            s = np.arange(1.0, len(self._samples) + 1)
            log = np.log(2 * s**3 / level)
            excess, margin = self._test._truncate(self._samples, self._threshold, s, log)
            rise = np.cumsum(excess)
            above, below = (np.append(side > margin, True).argmax() for side in (rise, -rise))
            self._crossings[level] = int(above), int(below)
        return self._crossings[level]
