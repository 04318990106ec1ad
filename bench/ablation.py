"""What each mechanism of the search is worth: the same seeded traffic, with it and without it."""

import math
import statistics
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import cycle, islice, repeat
from typing import Any, NamedTuple

import numpy as np

from bench.table import Row, print_table
from hhhd.cbrw.walk import HierarchicalWalk
from hhhd.counting import SECOND
from hhhd.detect.detector import Detector
from hhhd.detect.search.trie import TRIES
from hhhd.detect.search.tuning import TUNING, Tuning
from hhhd.detect.settings import DEFAULT_INTERVAL, DetectorSettings, Threshold
from hhhd.prefix import Prefix
from tests.detect.reference import place_bets
from tests.support.simulate import Crowd, Simulation, hosts_in

SEEDS = range(3)
PER_SECOND = SECOND // DEFAULT_INTERVAL
HOST, AROUND = "198.18.3.7/32", "198.18.0.0/16"
NEVER, AT_ONCE = 1e9, 1e-9
LONGEST_WAIT = 30
"""Seconds, after which a flood counts as not found."""


class Trial:
    """A detector on the hosts of some prefixes. Loads are in thresholds, one for each host."""

    def __init__(
        self, tuning: Tuning, seed: int, *prefixes: str, pps: float = 10_000, **settings: Any
    ) -> None:
        detector = Detector(
            DetectorSettings("dst", "dst", Threshold(pps, "pps"), **settings), tuning
        )
        crowd = Crowd(host for prefix in prefixes for host in hosts_in(prefix))
        self._simulation = Simulation(detector, crowd, seed=seed)
        self._allowed = pps / PER_SECOND
        self.detector, self.random = detector, self._simulation.random
        self.loads = self._simulation.rates
        self.detected: list[str] = []

    def play(self, loads: Iterable[np.ndarray], seconds: float, until: str = "") -> float:
        """One array of loads for each interval. Gives the time at which `until` was detected."""
        for n, load in enumerate(islice(loads, round(seconds * PER_SECOND)), 1):
            events = self._simulation.step(self.random.poisson(load * self._allowed))
            self.detected += [str(event.prefix) for event in events if event.event == "detected"]
            if events and until in self.detected:
                return n / PER_SECOND
        return math.inf

    def delay(self, loads: Iterable[np.ndarray], target: str) -> float:
        return self.play(loads, LONGEST_WAIT, until=target)


def scattered(hosts: int, seed: int) -> list[str]:
    addresses = np.random.default_rng(seed).integers(2**32, size=hosts).tolist()
    return [str(Prefix(4, address, 32)) for address in addresses]


def steady_flood(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, HOST)
    return trial.delay(repeat(trial.loads({HOST: 10})), HOST)


def pulses(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, HOST)
    return trial.delay(cycle([trial.loads({HOST: 80})] + 7 * [trial.loads({})]), HOST)


def swells(tuning: Tuning, seed: int) -> float:
    hosts = [f"198.18.0.{4 * n}/32" for n in range(64)]
    trial = Trial(tuning, seed, *hosts, mode="hh")
    flips = trial.random.random((60 * PER_SECOND, len(hosts))) < 1 / 6
    trial.play(1.6 * (flips.cumsum(0) % 2), 60)
    return len(trial.detected)


def wider_than_its_halves(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, "198.18.0.0/24", pps=20)
    trial.play(repeat(trial.loads({"198.18.0.0/24": 256 * 1.5})), 20)
    return sum(not prefix.endswith("/32") for prefix in trial.detected)


def blamed_neighbours(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, HOST, "198.18.0.0/24")
    trial.play(repeat(trial.loads({HOST: 1.08, "198.18.0.0/24": 0.6})), 8)
    return len(set(trial.detected) - {HOST})


def hopping(tuning: Tuning, seed: int) -> float:
    subnets = [f"198.18.{131 * n % 256}.0/28" for n in range(256)]
    trial = Trial(tuning, seed, *subnets)
    stays = (4 * [trial.loads({subnet: 20})] for subnet in cycle(subnets))
    return trial.delay((load for stay in stays for load in stay), AROUND)


def wider_than_hosts(tuning: Tuning, seed: int) -> float:
    hosts = scattered(300, seed)
    trial = Trial(tuning, seed, *hosts)
    trial.play(repeat(trial.loads(dict.fromkeys(hosts, 3))), 6)
    return len(set(trial.detected) - set(hosts))


def brief_stays(tuning: Tuning, seed: int) -> float:
    subnets = [f"198.18.{37 * n % 256}.0/24" for n in range(40)]
    trial = Trial(tuning, seed, *subnets, pps=400)
    for subnet in subnets:
        trial.play(repeat(trial.loads({subnet: 100})), 0.5)
    return len(trial.detected)


def among_decoys(count: int, before: float, after: float, tuning: Tuning, seed: int) -> float:
    decoys = scattered(count, seed)
    trial = Trial(tuning, seed, HOST, *decoys, mode="hh")
    usual = trial.loads({decoy: trial.random.uniform(0.8, 1.2) for decoy in decoys})
    trial.play(repeat(usual + trial.loads({HOST: before})), 5)
    return trial.delay(repeat(usual + trial.loads({HOST: after})), HOST)


def unfound(count: int, load: float, counters: int, tuning: Tuning, seed: int) -> float:
    hosts = scattered(count, seed)
    trial = Trial(tuning, seed, *hosts, mode="hh", counters=counters)
    trial.play(repeat(trial.loads(dict.fromkeys(hosts, load))), 5)
    return count - len(trial.detected)


def flickering(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, *scattered(60, seed), mode="hh")
    trial.play(3 * (trial.random.random((10 * PER_SECOND, 60)) < 1 / 4), 10)
    return trial.detector.placement.serial


def sparse_placements(tuning: Tuning, seed: int) -> float:
    trial = Trial(tuning, seed, "0.0.0.0/0", pps=2, counters=2048)
    trial.play(repeat(trial.loads({"0.0.0.0/0": 0.8})), 60)
    return trial.detector.placement.serial


def false_proofs(packet: float, seed: int) -> float:
    """The floor is no constant of the search, so this runs the bets' Python reference."""
    allowed, fresh = 0.01 / PER_SECOND, np.ones(len(TUNING.bet_weights))
    odds = 1 / HierarchicalWalk(TRIES[4], 0.01).declaring_level
    kept_when_empty = np.divide(place_bets(odds * fresh, 0, allowed, packet), odds)
    wealth, proofs = fresh, 0
    for gap in np.random.default_rng(seed).geometric(0.8 * allowed, 10_000):
        wealth = np.maximum(wealth * kept_when_empty ** (gap - 1), 1)
        wealth = place_bets(wealth, 1, allowed, packet)
        if np.dot(wealth, TUNING.bet_weights) > odds:
            wealth, proofs = fresh, proofs + 1
    return proofs


class Ablation(NamedTuple):
    mechanism: str
    figure: str
    """Less is better."""
    measure: Callable[[Any, int], float]
    without: object
    usual: object = TUNING


def _off(
    constant: str, value: float, figure: str, measure: Callable[[Tuning, int], float]
) -> Ablation:
    return Ablation(f"`{constant}`", figure, measure, TUNING._replace(**{constant: value}))


ABLATIONS = [
    Ablation(
        "Look-ahead",
        "seconds to find a host at 10x",
        steady_flood,
        TUNING._replace(fewest_blocks=10**9),
    ),
    Ablation(
        "Damped bets",
        "seconds to find a host at 10x, all in every 8th interval",
        pulses,
        TUNING._replace(damping_ratio=1),
    ),
    Ablation(
        "The one-packet floor",
        "false proofs in 10,000 packets at 0.8x of 0.01 pps",
        false_proofs,
        without=0,
        usual=1,
    ),
    _off(
        "step_packets",
        AT_ONCE,
        "placements in a minute of a spray at 0.8x of 2 pps",
        sparse_placements,
    ),
    _off("swell_penalty", 0, "alerts in a minute for 64 on/off hosts that average 0.8x", swells),
    _off(
        "half_load",
        4,
        "wider alerts for 256 adjacent hosts at 1.5x of 20 pps",
        wider_than_its_halves,
    ),
    _off("left_after", NEVER, "alerts for 100x that hops twice a second", brief_stays),
    _off(
        "long_window",
        0,
        "wider alerts for a host at 1.08x beside a /24 at 0.6x",
        blamed_neighbours,
    ),
    _off(
        "hopping_streak",
        NEVER,
        "seconds to find the /16 in which 20x hops ten times a second",
        hopping,
    ),
    _off("half_streak", NEVER, "wider alerts for 300 hosts at 3x", wider_than_hosts),
    _off(
        "surge_ratio",
        NEVER,
        "seconds to find a host at 10x among 2,000 near 1x",
        partial(among_decoys, 2000, 0, 10),
    ),
    _off(
        "period_ratio",
        1,
        "the same, from 0.9x to 2.5x among 300",
        partial(among_decoys, 300, 0.9, 2.5),
    ),
    _off("warm_up", 0, "of 200 hosts at 1.8x, unfound after 5 s", partial(unfound, 200, 1.8, 8192)),
    _off(
        "turn", AT_ONCE, "the same, of 20 at 1.1x on 512 counters", partial(unfound, 20, 1.1, 512)
    ),
    _off("descent_gap", 1, "placements in 10 s of 60 flickering hosts", flickering),
]


def _text(value: float) -> str:
    return f"{value:,.4g}" if value < math.inf else "not found"


def compare(ablation: Ablation) -> Row:
    usual, without = (
        statistics.median(ablation.measure(setting, seed) for seed in SEEDS)
        for setting in (ablation.usual, ablation.without)
    )
    figure, measured = (
        f"{ablation.mechanism}: {ablation.figure}",
        f"{_text(usual)}; {_text(without)}",
    )
    return Row(figure, measured, "worse without", without > usual)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        print_table("Each mechanism of the search: with it; without", pool.map(compare, ABLATIONS))


if __name__ == "__main__":
    main()
