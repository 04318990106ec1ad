"""The rules of hhhd/native/search in Python, one prefix at a time.

Counts are of one interval in which the threshold allows `allowed`. All intervals are alike, so the
clock is the same for every prefix. test_native_rules.py holds the C code to these.
"""

import math
from dataclasses import dataclass, field

from hhhd.cbrw import Verdict
from hhhd.detect.search.tuning import TUNING as T

HEAVY, DESCENT, SURGE = range(3)


def within(value, least, most):
    return min(max(value, least), most)


def faded(value, age, memory):
    return value * max(1 - age / memory, 0)


def step_of(allowed, packet):
    """The count that the threshold allows in one step. One sampled packet adds `packet`."""
    return max(allowed, T.step_packets * packet)


def place_bets(wealth, count, allowed, packet):
    """Each bet that the prefix is above, after one more interval."""
    least = max(T.least_damping * allowed, packet)
    scales = (max(allowed, packet) + least * T.damping_ratio**bet for bet in range(len(wealth)))
    return [max(w * (1 + (count - allowed) / s), 1) for w, s in zip(wealth, scales, strict=True)]


def bet_against_half(wealth, count, allowed, packet):
    """Each bet that a half is below, after one more interval."""
    scale = max((T.half_load - 1) * allowed, T.half_scale_packets * packet)
    gain = max((T.half_load * allowed - count) / scale, -1)
    return [
        within(w * (1 + stake * gain), T.least_half_wealth, T.most_half_wealth)
        for w, stake in zip(wealth, T.half_stakes, strict=True)
    ]


def weighted(wealth, weights):
    return sum(w * weight for w, weight in zip(wealth, weights, strict=True))


@dataclass
class PrefixTest:
    """proof.h and halves.h. A window is a list of the two halves' counts in each interval."""

    allowed: float
    packet: float
    level: float
    running: bool = False
    just_proved: bool = False
    proof: list | None = None
    mixed: float = 0
    streak: float = 0
    penalty: float = 0
    penalty_at: float = 0

    def add(self, halves, clock):
        if self.running or self.proof:
            pairs = zip(self.below, halves, strict=True)
            self.below = [bet_against_half(w, k, self.allowed, self.packet) for w, k in pairs]
        else:
            self.below = [[1, 1], [1, 1]]
        self.just_proved, excess = False, sum(halves) - self.allowed
        if not self.running and excess > 0:
            self.running, self.wealth, self.window = True, [1] * len(T.bet_weights), []
            self.surplus = self.streak = self.most_wealth = 0
            self._fade_penalty(clock, T.penalty_memory)
        if self.running:
            self.surplus += excess
            if self.surplus > 0:
                self._go_on(halves, excess, clock)
            else:
                self._end_run(clock)

    def _fade_penalty(self, clock, memory):
        self.penalty, self.penalty_at = faded(self.penalty, clock - self.penalty_at, memory), clock

    def _end_run(self, clock):
        self.running = False
        self._fade_penalty(clock, T.penalty_fade)
        if self.most_wealth > T.swell_wealth:
            grown = self.penalty + T.swell_penalty * math.log(self.most_wealth)
            self.penalty = min(grown, T.swell_penalty * math.log(1 / self.level))

    def _go_on(self, halves, excess, clock):
        margin = T.streak_load - 1
        gain = (excess - margin * self.allowed) / step_of(self.allowed, self.packet)
        self.streak = within(self.streak + min(gain, margin), 0, T.most_streak)
        outweighs = excess > self._excess_of(self.window)
        is_new_window = outweighs and self.streak < T.settled_streak
        self.window = [halves] if is_new_window else [*self.window, halves]

        self.wealth = place_bets(self.wealth, sum(halves), self.allowed, self.packet)
        self.mixed = weighted(self.wealth, T.bet_weights)
        self.most_wealth = max(self.most_wealth, self.mixed)
        penalty = faded(self.penalty, clock - self.penalty_at, T.penalty_fade)
        if excess > 0 and self.mixed > math.exp(penalty) / self.level:
            self.just_proved, self.proof, self.wealth = True, self.window, [1] * len(self.wealth)
            self.surplus *= T.surplus_kept
        elif self.proof and len(self.window) > len(self.proof):
            self.proof = max(self.proof, self.window, key=self._excess_of)

    def _excess_of(self, window):
        return sum(map(sum, window)) - self.allowed * len(window)

    @property
    def half_loads(self):
        """Over the window of the proof."""
        allowed = self.allowed * len(self.proof)
        return [sum(counts) / allowed for counts in zip(*self.proof, strict=True)]

    def stands_out(self, side):
        steps = self.allowed * len(self.proof) / step_of(self.allowed, self.packet)
        mark = T.lone_half_load if steps > T.long_window else 1
        load, other = self.half_loads[side], self.half_loads[1 - side]
        return load > mark and (other <= mark or load > T.lopsided * other)

    def half_verdict(self, side, half, alpha, beta):
        """`half` is that half's own test."""
        if self.just_proved and self.streak > T.hopping_streak:
            stays = half.running and half.streak > T.half_streak * self.streak
            return Verdict.ABOVE if stays else Verdict.BELOW
        if half.proof or (half.running and half.mixed >= 1 / alpha):
            return Verdict.ABOVE
        is_below = weighted(self.below[side], T.half_weights) >= 1 / beta
        return Verdict.BELOW if is_below and not self.stands_out(side) else Verdict.UNDECIDED

    @property
    def may_be_carpet(self):
        loads = self.half_loads
        is_early = self.just_proved and self.streak < T.settled_streak
        return (
            is_early and sum(loads) > T.carpet_load and min(loads) > T.carpet_balance * sum(loads)
        )

    def drop_spent_proof(self, halves):
        """A burst that is over, and was in one half, is not blamed on the whole."""
        is_over = not self.running and not any(half.running or half.proof for half in halves)
        if is_over and (self.stands_out(0) or self.stands_out(1)):
            self.proof = None


@dataclass
class Period:
    steps: float
    peak: float = 0
    peak_at: float = 0
    count: float = 0
    allowed: float = 0
    opened: float = 0

    def surge(self, count, allowed, step, clock):
        """The thresholds by which this period stands over the recent peak, if that is a surge."""
        peak = faded(self.peak, clock - self.peak_at, self.steps * T.peak_memory)
        if clock - self.opened > self.steps - T.period_slack:
            if (last := self.count / max(self.steps * step, self.allowed)) > peak:
                peak, self.peak, self.peak_at = last, last, self.opened
            self.count, self.allowed, self.opened = 0, 0, clock
        self.count, self.allowed = self.count + count, self.allowed + allowed
        load = self.count / max(self.steps * step, self.allowed)
        is_surge = load - T.surge_ratio * peak > T.surge_load / math.sqrt(self.steps)
        return load - peak if is_surge and clock > T.warm_up + self.steps - 1 else 0


@dataclass
class Cell:
    """demand.h, for a cell of a block that was placed when the clock was zero."""

    allowed: float
    packet: float
    backlog: float = 0
    periods: list = field(default_factory=lambda: [Period(T.period_ratio**n) for n in range(3)])

    def request(self, count, clock, *, is_new, is_descending):
        """The urgency and the priority with which it asks for a block, or None."""
        step = step_of(self.allowed, self.packet)
        surge = max(period.surge(count, self.allowed, step, clock) for period in self.periods)
        self.backlog = within(self.backlog + (count - self.allowed) / step, 0, T.most_backlog)
        if count <= self.allowed or (self.backlog <= 1 and not is_new):
            return None
        if clock <= T.warm_up:
            return DESCENT if is_descending else HEAVY, self.backlog
        return (SURGE, surge) if surge else (HEAVY, self.backlog)


@dataclass
class BlockUsage:
    """demand.h, for a block that was placed when the clock was zero."""

    allowed: float
    packet: float
    backlog: float = T.warm_up
    promising_at: float = 0
    traffic: float = 0

    def add(self, count, at_stake, clock, *, has_promise):
        """Gives whether it is busy. `at_stake` is the count of its heaviest promising prefix."""
        gain = (count - self.allowed) / step_of(self.allowed, self.packet)
        self.backlog = within(self.backlog + gain, 0, T.most_block_backlog)
        self.promising_at = clock if has_promise else self.promising_at
        self.traffic = max(count, at_stake, self.traffic * (1 - 1 / T.traffic_memory))
        return clock - self.promising_at < T.idle_after and self.backlog + at_stake > 0
