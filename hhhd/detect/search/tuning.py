"""Every tuned constant of the searches. bench/ablation.py shows what each mechanism is worth.

Time is told in *steps*. A step is one interval or, if that is longer, the time in which the
threshold allows `step_packets` packets. A *load* is a rate as a multiple of the threshold.
"""

from typing import NamedTuple


class Tuning(NamedTuple):
    """The C code reads the constants that it needs by their names."""

    step_packets: float = 4
    """A step allows at least this many packets, since fewer would say nothing about a rate."""
    exposure_memory: float = 4
    """The usual length of an interval is an average over about this many of them."""

    # The proof that a prefix is above its threshold
    bet_weights: tuple[float, ...] = (0.5, 0.15, 0.1, 0.08, 0.06, 0.05, 0.03, 0.03)
    """Each bet gets this share of the error budget. The boldest bet sets the usual delay."""
    least_damping: float = 0.05
    """The boldest bet is damped by this share of what an interval allows, so that an empty
    interval costs it 95% of its wealth and not all of it."""
    damping_ratio: float = 4
    """Each bet is damped so many times more than the last. The final one suits a flood that sends
    one pulse in 800 intervals."""
    promising_wealth: float = 3
    """A test with more wealth than this may lead to a target, so its block is kept in place."""
    swell_wealth: float = 3
    """A run that reaches this wealth and then ends is taken for a swell of ordinary traffic."""
    swell_penalty: float = 2
    """Real traffic swells for many intervals on end. So after a swell, a proof must also win this
    power of the wealth that the swell reached."""
    penalty_memory: float = 1024
    """Between runs, the penalty fades in this many steps."""
    penalty_fade: float = 256
    """During a run it fades in this many steps, since no swell lasts so long."""
    surplus_kept: float = 0.5
    """Each proof cuts a run's surplus to this share, so that the run ends soon after its flood."""
    threshold_jump: float = 1.25
    """When a learned threshold rises by this factor, the evidence so far is dropped."""

    # The evidence that a half is below its threshold
    half_load: float = 1.5
    """The bets are against this load. The bound on the prefix length holds for a half that is at
    least so heavy. A lower load would make every wide flood wait longer."""
    half_stakes: tuple[float, ...] = (0.9, 0.3)
    """One sample can cost each bet this share of its wealth. The cautious bet survives bursts."""
    half_weights: tuple[float, ...] = (0.6, 0.4)
    """Each of those bets gets this share of the error budget."""
    half_scale_packets: float = 2
    """It takes at least this many packets over `half_load` to lose the whole stake."""
    least_half_wealth: float = 1e-5
    """A bet never falls under this wealth, so that it can recover when a half goes quiet."""
    most_half_wealth: float = 1e7
    """A bet never rises over this wealth, so that a new flood in the half soon undoes it."""
    long_window: float = 192
    """A half that alone averages over its threshold is not below. After this many steps, which is
    enough to prove a load of 1.07, it must average over `lone_half_load` to count as heavy."""
    lone_half_load: float = 1.1
    """A lighter half would take too long to prove, and the whole would go unreported."""
    lopsided: float = 2
    """A half also counts as alone if it has this many times the load of the other."""

    # Floods that hop
    streak_load: float = 1.5
    """A prefix's streak grows in each step over this load, by up to the load less one."""
    most_streak: float = 112
    """The streak is capped here, so that it is soon spent when the traffic falls."""
    settled_streak: float = 28
    """With this streak a run has settled, and one heavy sample no longer begins its window anew."""
    hopping_streak: float = 56
    """With this streak a proved prefix stops waiting for its halves. That is enough time to prove
    a half at 1.1 times its threshold."""
    half_streak: float = 1 / 3
    """It still waits for a half that has this share of its streak, which a hopping flood lacks."""
    left_after: float = 2
    """A flood has left a prefix after this many steps without a heavy sample there."""

    # Carpets, which are floods that are spread evenly over a range
    carpet_load: float = 4
    """A lighter range has few parts to wait for, and is named as soon by the walks."""
    carpet_balance: float = 1 / 4
    """Each half of a carpet has at least this share of its traffic."""
    carpet_bits: int = 4
    """The traffic of a range is examined in parts that are this many bits longer."""
    carpet_part: float = 1 / 4
    """A part is flooded if it has this much of an even share of the traffic."""
    carpet_fill: float = 3 / 4
    """A range is a carpet if this share of its parts is flooded."""
    widest_carpets: tuple[int, int] = (20, 40)
    """In a shorter IPv4 or IPv6 prefix than this, even traffic may be many unrelated floods."""

    # The placing of blocks
    surge_ratio: float = 1.25
    """A cell surges, and gets a block at once, if it passes this multiple of its recent peak."""
    surge_load: float = 1.5
    """It must pass that mark by this load in one step, or by less in a longer period."""
    period_ratio: float = 4
    """The first period is one step, and each is so many times longer than the last. The next
    period has half the noise, and so shows a rise of half the size."""
    period_slack: float = 0.05
    """A period may close this much of a step early, since intervals differ a little in length."""
    peak_memory: float = 56
    """A peak fades in this many periods."""
    warm_up: float = 3
    """A new counter's silence, or its surge, means nothing for this many steps."""
    most_backlog: float = 4096
    """A cell's backlog is capped here, so that it stops asking soon after its flood has ended."""
    most_block_backlog: float = 56
    """A block's backlog is capped here, so that it goes idle soon after its traffic has left."""
    target_priority: float = 1 / 56
    """A look inside a target has this priority, since its traffic is reported already."""
    idle_after: float = 56
    """A block goes idle after this many steps without a promising test."""
    traffic_memory: float = 8
    """Idle blocks are ranked by their traffic over about this many steps."""
    turn: float = 256
    """A busy block stays in place for this many steps, which is enough to prove a load of 1.05."""
    descent_gap: float = 8
    """Moving counters is costly, so a descent begins only once in so many steps, unless it follows
    a surge. One that finds a target is not counted."""
    saved_descents: float = 32
    """So many unused descents can be saved up for a busy moment."""
    fewest_blocks: int = 10
    """A small budget gets smaller blocks, so that it still has about this many."""

    # The paper's search
    most_walks: int = 64
    """Each walk costs time in every interval, and twice as many would save only one level."""
    walks_in_targets: float = 1 / 8
    """This share of the walks takes turns in looking inside the wide targets."""


TUNING = Tuning()
