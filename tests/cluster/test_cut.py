"""Abridged reports, against a twin of the detector that is given every cell exactly."""

from collections import deque

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from hhhd.cluster import sensor, wire
from hhhd.cluster.cells import Cells, Layout
from hhhd.cluster.cut import CutChooser, Spans
from hhhd.counting import SECOND, Block, Counts, Coverage, Placement
from hhhd.detect.detector import Detector
from hhhd.detect.events import PrefixEvent
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold, ThresholdRule
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.simulation import MS, Link, World
from tests.cluster.traffic import read_capture

HOST, PULSED, NETWORK = map(Prefix.parse, ("198.18.0.80/32", "100.64.0.9/32", "10.1.8.0/22"))
ONSET, END = 3, 7
RATE = Threshold(2000, "pps")


@pytest.fixture(scope="module")
def traffic(tmp_path_factory):
    path = tmp_path_factory.mktemp("busy") / "busy.pcap"
    floods = (
        Flood(HOST, 4000, start=ONSET),
        Flood(NETWORK, 5000, start=ONSET + 1, stop=ONSET + 2.5, vector="dns"),
        Flood(PULSED, 400_000, start=1, on=0.02, off=2.5),
    )
    write_capture(path, generate([Background(16_000), *floods], END))
    return read_capture(path.read_bytes())


@pytest.fixture(autouse=True)
def abridge_even_small_reports(monkeypatch):
    monkeypatch.setattr(sensor, "_WORTH_ABRIDGING", 0)


def cluster(traffic, threshold=RATE, links=(None,) * 3, seed=0, kind="packets", **settings):
    settings = DetectorSettings("dst", "dst", threshold, min_prefix=16, hold=SECOND, **settings)
    world = World([settings], traffic, seed=seed, kind=kind)
    for part, link in zip(traffic.split([1] * len(links), seed), links, strict=True):
        world.add(part, link, behind=SECOND * (kind == "flows"))
    return world


def twin_of(world, traffic):
    """The twin, and its events."""
    twin, events = Detector(world.engine.detectors[0].settings), []
    for interval in world.intervals:
        placement = interval.counts[0].placement
        assert twin.placement.serial >= placement.serial
        exact = traffic.between(interval.start, interval.end).count(placement)
        events += twin.observe(interval, exact)
    return twin, events


def told(events):
    """Updates are left out, since sampled packets bring some that the twin cannot have."""
    return [
        (e.event, e.time, e.prefix, e.hitter.window, e.hitter.residual_pps, e.hitter.threshold)
        for e in events
        if isinstance(e, PrefixEvent) and e.event != "updated"
    ]


def reports(site):
    return [each for each in map(wire.decode, site.sent) if isinstance(each, wire.SensorReport)]


def recalls(world):
    return {wire.decode(plan).recalled for plan in world.sent} - {(0, 0)}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"threshold": Threshold(0.1, "share"), "links": (Link(delay=50 * MS), None)},
        {"threshold": Threshold(20e6, "bps"), "counters": 1000},
        {"threshold": Threshold(1e5, "pps"), "rules": (ThresholdRule(RATE, HOST.ancestor(16)),)},
        {"baseline": BaselineSettings(learn=2 * SECOND)},
        {"kind": "flows"},
    ],
    ids=["pps", "share", "bps", "rule", "baseline", "flows"],
)
def test_every_event_is_what_exact_cells_would_give(traffic, options):
    world = cluster(traffic, **options).run_until(END)
    twin, events = twin_of(world, traffic)
    assert world.prefixes()
    assert told(world.events) == told(events)
    assert world.engine.detectors[0].placement == twin.placement
    assert {interval.coverage for interval in world.intervals[20:]} == {Coverage.WHOLE}
    assert not any(row.rejected.keys() - {"late", "misplaced"} for row in world.status().values())
    assert recalls(world)
    assert np.mean([report.abridged_by is not None for report in reports(world.sites[0])]) > 0.5
    if twin.baseline:
        learned, exact = (d.baseline.normals() for d in (*world.engine.detectors, twin))
        assert learned == exact != []


def test_the_picture_keeps_its_light_prefixes_under_a_threshold_far_above_them(traffic):
    world = cluster(traffic, Threshold(1e6, "pps")).run_until(END)
    drawn = {each.prefix: each.pps for each in world.engine.detectors[0].traffic()}
    exact = twin_of(world, traffic)[0].traffic()
    total = max(each.pps for each in exact)
    assert sum(each.pps < total / 100 for each in exact) > 20
    assert max(abs(drawn.get(each.prefix, 0) - each.pps) for each in exact) < total / 200
    assert all(drawn[each.prefix] == each.pps for each in exact if each.pps > total / 32)


def test_a_recall_holds_the_sums_up_for_one_round_trip(traffic):
    world = cluster(traffic, links=(Link(delay=100 * MS), None)).run_until(END)
    waits = [at - i.end for i, at in zip(world.intervals, world.arrivals, strict=True)][60:]
    assert 250 * MS < max(waits) < 310 * MS
    assert np.median(waits) < 110 * MS


@pytest.mark.parametrize("seed", range(2))
def test_with_loss_repeats_and_reordering_no_window_is_too_high(traffic, seed):
    links = [Link(delay=n * 5 * MS, jitter=80 * MS, loss=0.03, repeats=0.05) for n in range(3)]
    world = cluster(traffic, links=links, seed=seed).run_until(END)
    assert recalls(world)
    assert {HOST, NETWORK} <= {event.prefix for event in world.prefixes()}
    for hitter in (event.hitter for event in world.prefixes()):
        packets = traffic.between(hitter.window.start, hitter.window.end)
        sent = packets.is_to(hitter.prefix).sum()
        assert hitter.window.packets <= sent if hitter.estimated else hitter.window.packets == sent


def test_a_sensor_that_does_not_answer_a_recall_is_missing_from_those_sums(traffic):
    world = cluster(traffic).run_until(0)
    world.sites[0].sensor._in_full = deque(maxlen=0)
    world.run_until(END)
    recalled = {first for first, _ in recalls(world)}
    sums = [each for each in world.intervals if each.start // world.source.interval in recalled]
    assert {each.coverage for each in sums} == {Coverage.LOSSY}
    assert world.status()["edge-1"].rejected["late"] >= len(sums)
    assert HOST in {event.prefix for event in world.prefixes()}
    assert world.now - world.intervals[-1].end < 30 * MS


def test_a_prefix_stays_split_for_as_long_as_a_pulse_keeps_its_test_running():
    placement = Placement((Block(NETWORK, 3, 0),), 8)
    cuts = CutChooser(Layout(wire.Assignment(SECOND, (wire.Task("dst", 8),))), [RATE], SECOND)

    def cut_after(*packets):
        for each in packets:
            cells = np.zeros((2, 8), np.uint64)
            cells[:, 5] = each
            assert cuts.accept([Counts(placement, cells, each, each)], None)
        return f"{zstandard.decompress(cuts.cut(1))[0]:08b}"

    assert cut_after(300 * RATE.value, *[0] * 298) == "10001110"
    assert cut_after(*[0] * 100) == "10000000"


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 9), st.integers(0, 2**30)), max_size=24))
def test_a_span_keeps_its_sum_and_each_cell_gets_its_share_in_time(rows):
    bits, *counts = np.array(rows + [(1, 0, 0)] * (24 - len(rows)), np.uint64).T
    counts, (used,) = np.array(counts), np.any(counts, axis=0).nonzero()
    layout = Layout(wire.Assignment(SECOND, (wire.Task("dst", 24),)))
    spans = Spans(layout, zstandard.compress(np.packbits(bits > 0).tobytes()))
    sums, edges = np.zeros_like(counts), np.union1d(0, bits.nonzero())
    for index in range(100):
        cells = spans.abridge(Cells(used, *counts[:, used]), 70_000_000_000 + index)
        cells.add_to(sums)
        assert len(cells.positions) <= len(edges)
    assert (np.add.reduceat(sums, edges, 1) == 100 * np.add.reduceat(counts, edges, 1)).all()
    assert np.allclose(sums[0] / 100, counts[0], atol=0.04 * counts[0].sum())
