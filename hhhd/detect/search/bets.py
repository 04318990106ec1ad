"""The daemon's local test: the library's betting test, restarted whenever it falls behind.

A bet multiplies its wealth by 1 + (count − allowed) / (allowed + cushion). With a small cushion it
stakes nearly all, and proves a steady flood in a few intervals. With a large one it outlasts the
gaps between pulses, so the cushions are time scales. No cushion is under one packet, so sparse
traffic gains at most a fixed factor for each packet and loses with time, as a Poisson count would.

`place_bets` is the reference for native/search/node.h, which does this for every prefix at once.
"""

from collections.abc import Sequence

from hhhd.detect.search.tuning import TUNING


def place_bets(
    wealth: Sequence[float], count: float, allowed: float, usual: float, grain: float
) -> list[float]:
    """A prefix is proved when its wealth, weighed by the purses, passes 1/δ.

    `allowed` is the count that the threshold allows in this interval, `usual` what it allowed in
    recent ones, and `grain` what one sampled packet adds.
    """
    least = max(TUNING.least_cushion * usual, grain)
    cushions = (least * TUNING.cushion_ratio**bet for bet in range(len(wealth)))
    gains = ((count - allowed) / (max(allowed, grain) + cushion) for cushion in cushions)
    return [max(each * (1 + gain), 1) for each, gain in zip(wealth, gains, strict=True)]
