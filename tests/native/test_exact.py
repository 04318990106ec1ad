"""The exact answer against the definition."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND, Scope
from hhhd.detect.exact import exact_hitters
from hhhd.detect.rules import Rules
from hhhd.detect.settings import DetectorSettings, Threshold, ThresholdRule
from hhhd.errors import InputError
from hhhd.native.census import Census
from hhhd.native.records import RECORD, Batch
from hhhd.prefix import WIDTH, Prefix
from tests.native.test_tally import few_prefixes, hosts, in_scope, prefixes, records_of


def exact(detector, traffic, span=SECOND):
    records = records_of([host for host, _, _ in traffic])
    records["packets"], records["bytes"] = [t[1] for t in traffic], [t[2] for t in traffic]
    census = Census([detector.scope])
    census.add(Batch(records, stray=True))
    return exact_hitters(detector, census.tables()[0], span)


def brute_force(detector, traffic, span):
    rules, unit = Rules(detector), detector.threshold.unit
    traffic = [item for item in traffic if in_scope(detector.scope, item[0])]
    total = sum(packets for _, packets, _ in traffic)
    candidates = {host.ancestor(n) for host, _, _ in traffic for n in range(host.length + 1)}
    found, left = [], traffic
    for prefix in sorted(candidates, key=lambda prefix: -prefix.length):
        whole, residual = (
            [sum(item[column] for item in items if prefix.covers(item[0])) for column in (1, 2)]
            for items in (traffic, left)
        )
        rate = {
            "share": Fraction(residual[0], total),
            "pps": Fraction(residual[0] * SECOND, span),
            "bps": Fraction(residual[1] * 8 * SECOND, span),
        }[unit]
        if rules.own(prefix) < math.inf and rate > Fraction(f"{rules.sought(prefix):.15g}"):
            if rate > Fraction(str(rules.own(prefix))):
                found.append((prefix, *whole, *residual))
            left = [item for item in left if not prefix.covers(item[0])]
    return sorted(found)


@st.composite
def detectors(draw):
    unit, scale = draw(st.sampled_from([("share", 100), ("pps", 1), ("bps", 0.001)]))
    thresholds = st.integers(0, 40).map(lambda value: Threshold(value / scale, unit))
    lengths = st.lists(st.integers(0, 128), min_size=2, max_size=2).map(sorted).map(tuple)
    return DetectorSettings(
        "dst",
        "dst",
        draw(thresholds),
        rules=tuple(
            draw(st.lists(st.builds(ThresholdRule, thresholds, prefixes, lengths), max_size=2))
        ),
        mode=draw(st.sampled_from(["hhh", "hhh", "hh"])),
        min_prefix=draw(st.sampled_from([0, 0, 9])),
        lengths6=draw(st.sampled_from([(), (), (32, 64, 65)])),
        watch=draw(st.just(()) | few_prefixes),
        ignore=draw(st.just(()) | few_prefixes),
    )


@settings(max_examples=120)
@given(
    detectors(),
    st.lists(st.tuples(hosts, st.integers(1, 20), st.integers(60, 3000)), max_size=20),
    st.sampled_from([SECOND, SECOND // 3]),
)
def test_it_matches_brute_force(detector, traffic, span):
    assert exact(detector, traffic, span) == brute_force(detector, traffic, span)


@pytest.mark.parametrize("share", [0.29, 29 / 100, 29 * 0.01])
def test_equal_to_the_threshold_is_not_heavy(share):
    detector = DetectorSettings("dst", "dst", Threshold(share, "share"), mode="hh")
    traffic = [(Prefix(4, 1, 32), 29, 0), (Prefix(4, 2, 32), 30, 0), (Prefix(6, 3, 128), 41, 0)]
    assert [hitter.packets for hitter in exact(detector, traffic)] == [30, 41]


def test_an_input_that_spans_no_time_has_no_rates():
    detector = DetectorSettings("dst", "dst", Threshold(1, "pps"))
    assert exact(detector, [(Prefix(4, 1, 32), 1000, 0)], span=0) == []


def spray(count, version):
    records = np.zeros(count, RECORD)
    records["version"], records["packets"] = version, 1
    last_word = records["src"][:, WIDTH[version] // 8 - 4 : WIDTH[version] // 8]
    last_word[:] = np.arange(count, dtype=">u4")[:, None].view(np.uint8)
    return Batch(records)


def test_the_table_grows_up_to_its_limit_and_refuses_more():
    census = Census([Scope("src")], limit=20_000)
    for version in (4, 6, 4, 6):
        census.add(spray(10_000, version))
    assert [rows[:, 2].tolist() for rows in census.tables()[0].values()] == [[2] * 10_000] * 2
    with pytest.raises(InputError, match="more than 20,000 different src addresses"):
        census.add(spray(10_001, 4))
