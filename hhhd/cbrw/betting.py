"""The local test with nothing to tune, for streams that are never negative."""

from collections.abc import Iterator

from hhhd.cbrw.checks import check_between
from hhhd.cbrw.local import SequentialTest

TOLERANCE = 0.25
"""A mean up to this fraction over the threshold may get either verdict."""

# Each bet is a stake and a share of the error level. A large stake wins fast on steady streams, and
# a small one survives sparse or bursty streams.
_BETS_ABOVE = ((0.95, 0.55), (0.5, 0.3), (0.12, 0.15))
_BETS_BELOW = ((0.9, 0.6), (0.3, 0.4))
_CLIP = 2.0
"""For "below", a sample counts as at most this many thresholds."""


class BettingTest(SequentialTest):
    """Bets on each x = sample / threshold, and takes its wealth for evidence.

    The product of 1 + λ(x − 1) is a non-negative supermartingale while the mean is at most
    the threshold, whatever the tail, and so is a mix over λ. By Ville's inequality it
    reaches 1/α with probability at most α.

    No such proof of "below" exists without a bound on the tail. That verdict holds at level β
    for the mean of samples clipped at twice the threshold, against `1 + TOLERANCE` times the
    threshold, and is withheld while the unclipped samples average more than the threshold.
    """

    def verdicts(
        self, samples: Iterator[float], threshold: float, alpha: float, beta: float
    ) -> Iterator[tuple[bool, bool]]:
        check_between("the betting test's threshold", threshold, 0)
        above, below = ([share for _, share in bets] for bets in (_BETS_ABOVE, _BETS_BELOW))
        excess = 0.0
        for sample in samples:
            if sample < 0:
                raise ValueError(f"the betting test's samples must be in [0, inf), not {sample!r}")
            ratio = sample / threshold
            excess += ratio - 1
            shortfall = (1 + TOLERANCE - min(ratio, _CLIP)) / (_CLIP - 1 - TOLERANCE)
            for bet, (stake, _) in enumerate(_BETS_ABOVE):
                above[bet] *= 1 + stake * (ratio - 1)
            for bet, (stake, _) in enumerate(_BETS_BELOW):
                below[bet] *= 1 + stake * shortfall
            yield sum(above) > 1 / alpha, excess <= 0 and sum(below) > 1 / beta
