"""Every tuned constant of the search. bench/ablation.py shows what each mechanism is worth.

Time is told in *steps*. One is an interval or, where that is too short to hold any evidence, the
time in which the threshold allows `sparse_step` packets.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """In the order of `struct tuning` in native/search/node.h."""

    # The bets
    purses: tuple[float, ...] = (0.5, 0.15, 0.1, 0.08, 0.06, 0.05, 0.03, 0.03)
    """Each bet's share of the error budget. The boldest decides the usual delay, so it has most."""
    least_cushion: float = 0.05
    """Of what an interval allows. An empty one then costs the boldest bet 95%."""
    cushion_ratio: float = 4
    """From one bet to the next. The last then suits one pulse in 800 intervals."""
    sparse_step: float = 4
    """Fewer packets would say nothing about a rate."""
    hint: float = 3
    """Wealth that is more than noise."""
    doubt: float = 2
    """Real traffic swells for many intervals on end. So after a run that came to nothing, the next
    must win this power of its wealth as well as the usual odds."""
    doubt_memory: float = 1024
    """Steps in which that fades. It fades in a `turn` while a run lasts, since no swell does."""

    # A proved prefix, or its half
    half_excess: float = 2 / 9
    """A half with this much of the excess may be the better answer, and is waited for until it
    fades. Even halves have it from 1.4 times the threshold: a lighter one is slow to prove."""
    half_leeway: float = 0.5
    """Standard errors by which it may fall short. More would hold sparse traffic back for long."""
    half_traffic: float = 0.55
    """A heavy half with this much of the traffic is waited for too. When a burst is over, it is
    the answer or there is none, so that one host's burst is not blamed on its neighbours."""
    plainly: float = 1.5
    """Over this many thresholds, traffic is plainly heavy."""
    patience: float = 56
    """Plain excess, in steps, after which a prefix stops waiting: time to prove a half at 1.1."""
    half_streak: float = 1 / 3
    """But not for a half that has this much of such excess itself. A hopping flood leaves none."""

    # The counters
    surge: float = 1.25
    """A residual that is plainly heavy over this many times its recent peak gets a block at once.
    A peak fades in `patience` periods."""
    period_ratio: float = 4
    """The first period is a step, and each is so many times the last. It has half the noise, and
    so shows half the rise."""
    youth: float = 3
    """Steps before a new counter's silence, or its surge, means anything."""
    turn: float = 256
    """Steps for which a busy block is left in place: time to prove 1.05."""
    walk_gap: float = 8
    """Moving counters is the one dear thing, so but for a surge a walk sets out only this often.
    A `turn` of unused walks can be saved, and a target earns its walk back."""
    fewest_blocks: int = 10
    """A small budget makes its blocks smaller, so that several walks can still be under way."""


TUNING = Tuning()
