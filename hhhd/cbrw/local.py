"""What a local test is: it says whether a stream's mean is above a threshold."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hhhd.cbrw.checks import check_between

Floats = NDArray[np.float64]


class Verdict(enum.Enum):
    BELOW = 0
    ABOVE = 1
    UNDECIDED = 2


class Outcome(NamedTuple):
    verdict: Verdict
    samples: int
    """How many samples the test read before it stopped, or ran out."""


class SequentialTest(ABC):
    """The paper's L(α, β, η). A new test supplies `verdicts`."""

    def run(self, samples: Iterable[float], threshold: float, alpha: float, beta: float) -> Outcome:
        """Read samples up to the first verdict, and not one more.

        ABOVE is wrong with probability at most `alpha`, and BELOW at most `beta`.
        """
        check_between("threshold", threshold, -math.inf)
        check_between("alpha", alpha, 0, 0.5)
        check_between("beta", beta, 0, 0.5)
        count = 0
        verdicts = self.verdicts(map(_finite, samples), threshold, alpha, beta)
        for count, (above, below) in enumerate(verdicts, 1):
            if above or below:
                return Outcome(Verdict.ABOVE if above else Verdict.BELOW, count)
        return Outcome(Verdict.UNDECIDED, count)

    def weigh(self, samples: Floats, thresholds: Floats) -> list[SimpleNamespace]:
        """Gives an object for each recorded row, whose `decide(alpha, beta)` calls `run` on it."""
        rows = zip(samples.tolist(), thresholds.tolist(), strict=True)
        return [SimpleNamespace(decide=partial(self.run, *row)) for row in rows]

    @abstractmethod
    def verdicts(
        self, samples: Iterator[float], threshold: float, alpha: float, beta: float
    ) -> Iterator[tuple[bool, bool]]:
        """After each sample, whether "above" is proved and whether "below" is."""


def _finite(sample: float) -> float:
    if not math.isfinite(sample):
        raise ValueError(f"samples must be finite, not {sample!r}")
    return float(sample)
