"""The rivals and the scoring of the experiments, on traffic whose right answer is plain."""

import numpy as np
import pytest

from bench.paper import bursts, page, rivals
from bench.paper.traffic import Scorer, Traffic
from hhhd.prefix import Prefix
from hhhd.synth.flood import Flood

HOST, SUBNET = Prefix.parse("198.18.0.7/32"), Prefix.parse("198.18.8.0/28")
THRESHOLD = 2000


@pytest.fixture(scope="module")
def traffic():
    return Traffic([Flood(HOST, 4 * THRESHOLD), Flood(SUBNET, 1.4 * THRESHOLD)], 60, seed=0)


@pytest.mark.parametrize("name", ["lookahead", "paper", "expand-collapse, 250 ms"])
def test_each_detector_finds_plain_floods_within_its_budget(traffic, name):
    report = rivals.DETECTORS[name](traffic, THRESHOLD, 64)
    assert len(report.prefixes) == traffic.intervals
    assert report.prefixes[-1] == {HOST, SUBNET}
    assert report.most_counters <= 64


def test_scoring_takes_residuals_against_the_reported_set(traffic):
    scorer, parent = Scorer(traffic, THRESHOLD, 0), HOST.ancestor(24)
    assert [scorer.missed(frozenset(s)) for s in ([], [parent], [HOST], [HOST, SUBNET])] == [
        2,
        2,
        1,
        0,
    ]
    assert scorer.is_false(parent, frozenset([HOST, parent]))
    assert not scorer.is_false(parent, frozenset([parent]))


@pytest.mark.parametrize("kind", bursts.KINDS)
def test_bursty_sources_keep_their_mean(kind):
    random = np.random.default_rng(0)
    assert np.mean([bursts.KINDS[kind][0](random) for _ in range(50)]) == pytest.approx(1, abs=0.03)


def test_wilson_interval():
    assert page.wilson(10, 100) == pytest.approx((0.0552, 0.1744), abs=1e-4)
