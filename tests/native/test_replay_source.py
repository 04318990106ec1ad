"""Intervals cut from a recording, and what the detector makes of awkward clocks."""

from itertools import pairwise

import numpy as np
import pytest

from hhhd.counting import SECOND, Block, Coverage, Placement, SampleRequest, Scope
from hhhd.detect.detector import Detector
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.files.pacing import Pacing
from hhhd.ingest.files.replay import SHORT_INPUT_ADDRESSES, ReplaySource
from hhhd.ingest.record_source import RecordSource
from hhhd.prefix import Prefix
from tests.support.captures import FRAME, START, saved, stamped
from tests.support.needs import CAPTURES, needs_captures

TICK = SECOND // 40
YEAR = 365 * 86_400 * SECOND
BY_RATE, BY_SHARE = Pacing(TICK, pps=10_000), Pacing(TICK, share=0.05)
PACINGS = {
    "pps": BY_RATE,
    "bps": Pacing(TICK, bps=5e6),
    "share": BY_SHARE,
    "mixed": Pacing(TICK, pps=10_000, share=0.05),
    "fixed-rate": Pacing(50_000_000, fixed=True, pps=10_000),
    "fixed-share": Pacing(SECOND, fixed=True, share=0.05),
    "none": Pacing(SECOND, fixed=True),
}


def steady(pps, start, stop):
    count = round(pps * (stop - start))
    offsets = np.random.default_rng(count).integers(start * SECOND, stop * SECOND, count)
    return START + np.sort(offsets)


LUMPY = np.concatenate(
    [
        steady(5, 0, 100),
        steady(40_000, 100, 102),
        steady(200, 102, 130),
        steady(400_000, 500, 500.1),
        steady(1000, 0, 1) + 3 * YEAR,
    ]
)


def source_of(paths, pacing):
    return ReplaySource(Captures(list(map(str, paths)), warn=[].append), [Scope("dst")], pacing)


def intervals_of(folder, times, pacing):
    return list(source_of(saved(folder, stamped(times)), pacing).intervals())


def detected(paths, pacing, threshold):
    source, detector = source_of(paths, pacing), Detector(DetectorSettings("d", "dst", threshold))
    source.place([detector.placement])
    events = []
    for interval in source.intervals():
        events += detector.observe(interval, interval.counts[0])
        source.place([detector.placement])
    return [event.hitter for event in events if event.event == "detected"]


@pytest.mark.parametrize("name", PACINGS)
def test_an_interval_holds_exactly_the_packets_stamped_inside_it(tmp_path, name):
    intervals = intervals_of(tmp_path, LUMPY, PACINGS[name])
    edges = np.array([intervals[0].start, *(interval.end for interval in intervals)])
    assert all(a.end == b.start for a, b in pairwise(intervals))
    assert (np.diff(edges) > 0).all()
    assert not (edges % 1000).any()
    packets = [interval.counts[0].packets for interval in intervals]
    assert packets == np.diff(LUMPY.searchsorted(edges)).tolist()
    assert sum(packets) == len(LUMPY)
    assert len(intervals) < 5000


@pytest.mark.parametrize("name", PACINGS)
def test_intervals_and_samples_do_not_depend_on_the_split(tmp_path, name):
    def outcome(parts):
        source = source_of(saved(tmp_path, *map(stamped, parts)), PACINGS[name])
        steps = []
        for number, interval in enumerate(source.intervals()):
            steps.append((interval.end, interval.coverage, source.take_samples()))
            source.sample([SampleRequest(str(number // 3), 0, Prefix(4, 0, 0), 4)])
        return steps

    times = LUMPY // 10_000 * 10_000
    assert outcome([times]) == outcome(np.array_split(times, 23))


def test_each_interval_is_counted_under_the_placement_given_just_before(tmp_path):
    times = steady(40_000, 0, 3)
    source = source_of(saved(tmp_path, stamped(times, np.arange(len(times)) % 2 * 8)), BY_RATE)
    placement = Placement()
    for number, interval in enumerate(source.intervals()):
        assert interval.counts[0].placement == placement
        inside = np.flatnonzero((times >= interval.start) & (times < interval.end))
        expected = [np.count_nonzero(inside % 2 != number % 2)] if number else []
        assert interval.counts[0].cells[0].tolist() == expected
        placement = Placement((Block(Prefix(4, (10 << 24) + number % 2 * 8, 32), 0, 0),), 1)
        source.place([placement])


def test_a_request_keeps_its_progress_and_gets_real_headers(tmp_path):
    source = source_of(saved(tmp_path, stamped(times := steady(100, 0, 2), size=900)), BY_SHARE)
    requests = [SampleRequest("a", 0, Prefix.parse("10.0.0.2"), 5)]
    requests.append(SampleRequest("b", 0, Prefix.parse("10.0.0.3"), 5))
    source.sample(requests)
    for _ in source.intervals():
        source.sample(requests)
    assert source.take_samples() == [("a", time, 900, FRAME[14:], 1, False) for time in times[:5]]


@pytest.mark.parametrize(
    ("times", "pacing", "tick"),
    [
        (steady(50_000, 0, 2), BY_RATE, TICK),
        (steady(50, 0, 200), Pacing(TICK, pps=10), 100_000_000),
        (steady(50_000, 0, 0.5), BY_RATE, 1_000_000),
        (steady(50_000, 0, 3) // SECOND * SECOND, BY_RATE, SECOND),
        (steady(50_000, 0, 0.5), Pacing(7_000_000, fixed=True, pps=1), 7_000_000),
    ],
    ids=["usual", "low-threshold", "short", "coarse-clock", "fixed"],
)
def test_the_tick_suits_the_input(tmp_path, times, pacing, tick):
    first = intervals_of(tmp_path, times, pacing)[0]
    assert first.end - first.start == tick


def test_a_lull_hides_no_more_than_a_tick_of_a_flood(tmp_path):
    times = np.concatenate([steady(100, 0, 1000), steady(20_000, 1000, 1001)])
    intervals = intervals_of(tmp_path, times, BY_RATE)
    first, *_, last = [interval for interval in intervals if interval.coverage is Coverage.LULL]
    assert first.start < START + 2 * SECOND
    assert 0 < last.end - (START + 1000 * SECOND) <= 2 * TICK


def test_a_lull_between_pulses_takes_no_more_of_one_than_the_threshold_allows(tmp_path):
    times = np.concatenate([steady(1e6, second / 2, second / 2 + 0.01) for second in range(12)])
    lulls = [i for i in intervals_of(tmp_path, times, BY_RATE) if i.coverage is Coverage.LULL]
    assert max(lull.counts[0].packets for lull in lulls) < 1.1 * 10_000 * TICK / SECOND


@pytest.mark.parametrize("pacing", [BY_SHARE, Pacing(TICK, pps=0.01)], ids=["share", "rate"])
def test_a_flood_late_in_a_sparse_file_is_cut_finely_and_kept_from_the_silence(tmp_path, pacing):
    times = np.concatenate([steady(1, 0, 70_000), steady(30_000, 80_000, 80_000.5), [START + YEAR]])
    intervals = intervals_of(tmp_path, times, pacing)
    flooded = [i for i in intervals if i.counts[0].packets > 32]
    assert len(flooded) >= 20
    assert max(i.end - i.start for i in flooded) == TICK
    assert len(intervals) < 10_000


def test_a_step_back_keeps_the_clock_going_and_marks_time_seen_twice(tmp_path):
    times = np.concatenate([steady(20_000, 0, 4), steady(20_000, 2, 6)])
    intervals = intervals_of(tmp_path, times, BY_RATE)
    assert all(a.end == b.start for a, b in pairwise(intervals))
    assert sum(interval.coverage is Coverage.VOID for interval in intervals) == 1
    assert max(interval.counts[0].packets for interval in intervals) < 650
    doubtful = [(i.start + i.epoch - START) / SECOND for i in intervals if i.estimated]
    assert (doubtful[0], doubtful[-1]) == pytest.approx((2, 4), abs=0.05)


@pytest.mark.parametrize(
    "times",
    [
        np.full(200_000, START),
        np.concatenate([steady(8000, 0, 6)] * 3),
        np.concatenate([steady(8000, 0, 4) + years * YEAR for years in range(3)]),
        np.insert(steady(8000, 0, 12), [10, 80_000], [START + YEAR, 0]),
        steady(8000, 0, 12)[::-1],
        steady(8000, 0, 12) // SECOND * SECOND,
    ],
    ids=["all-equal", "repeated", "years-apart", "wild", "reversed", "whole-seconds"],
)
def test_awkward_stamps_invent_no_spike(tmp_path, times):
    assert detected(saved(tmp_path, stamped(times)), BY_RATE, Threshold(10_000, "pps")) == []


def test_a_flood_after_a_step_back_is_reported_at_its_own_stamps(tmp_path):
    times = np.concatenate([steady(8000, 100, 110), steady(50_000, 0, 2)])
    (hitter,) = detected(saved(tmp_path, stamped(times)), BY_RATE, Threshold(10_000, "pps"))
    start, end, packets, _ = hitter.window
    assert packets == np.count_nonzero((times >= start) & (times < end)) > 0


def test_only_a_short_input_leaves_a_census(tmp_path):
    def ending(times, hosts=2, pacing=BY_SHARE):
        source = source_of(saved(tmp_path, stamped(times, hosts)), pacing)
        assert list(source.intervals())
        census = source.short_input()
        return source.too_short, census and census.tables()[0][4][:, 2].tolist()

    crowd = np.arange(SHORT_INPUT_ADDRESSES + 1)
    assert ending(steady(100, 0, 1)) == (True, [100])
    assert ending(np.full(200_000, START)) == (True, [200_000])
    assert ending(np.full(len(crowd), START), crowd) == (True, None)
    assert ending(steady(1000, 0, 1)) == (False, None)
    assert ending(steady(1, 0, 3600), pacing=BY_RATE) == (False, None)


@needs_captures
def test_the_walks_name_the_victim_of_each_public_flood():
    paths = sorted(CAPTURES.glob("traffic/flood-*"))
    found = [detected([path], BY_SHARE, Threshold(0.05, "share")) for path in paths]
    assert [{str(h.prefix) for h in hitters} for hitters in found] == [{"10.10.10.10/32"}] * 5


def test_counts_carry_the_very_placement_that_was_given():
    """A sensor tells by it which plan they belong to, and a new leader's may equal the last."""
    source = RecordSource([Scope("dst")])
    for _ in range(2):
        source.place([placement := Placement((), 0, 1)])
        assert source._take_counts()[0].placement is placement
