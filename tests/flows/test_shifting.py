"""Behind a minute's active timeout, short flows do not wait and long flows count in full."""

from itertools import pairwise

import numpy as np
import pytest

from hhhd.counting import SECOND, Coverage
from tests.support.flow_routers import Watch, at, crowd, flow_router, long_flow

VICTIM, STEADY = "198.18.0.1", "198.18.99.1"
HOST = f"{VICTIM}/32"
LONG_FLOWS = crowd(60, 3000, 200)


def short_flows(dst, pps, start, stop, after=0):
    """Five a second, each exported so many seconds after its end."""
    flows = long_flow(dst, pps, start, stop, "203.0.113.2", active=0.2)
    return [(exported + after, *rest) for exported, *rest in flows]


def watching(records, **settings):
    return Watch(flow_router(LONG_FLOWS + records), **settings)


def counting(records, until, threshold=1000):
    watch = Watch(flow_router(records), (threshold, "pps"), detect=False, interval=SECOND // 2)
    return watch.run(until)


@pytest.mark.parametrize(("others", "flood"), [(0, 0), (15, 15), (15, 0)])
def test_a_flood_of_short_flows_is_reported_within_5_s_of_its_records(others, flood):
    """Also on a host that is busy with long flows, and whatever the inactive timeout."""
    records = long_flow(VICTIM, 7000, -50, 130) + short_flows(STEADY, 100, 0, 60, others)
    watch = watching(records + short_flows(VICTIM, 30_000, 30, 60, flood)).run(55, stop_at=HOST)
    assert list(watch.detected) == [HOST]
    assert watch.detected[HOST] <= 30 + flood + 5
    assert not watch.health.skipped


def test_short_flows_all_over_a_subnet_are_as_prompt_though_a_timer_stamps_them():
    flood = [
        (t / 10, "203.0.113.2", f"198.18.8.{(t * 300 + n) * 37 % 256}", 10, t / 10, t / 10)
        for t in range(200, 260)
        for n in range(300)
    ]
    assert min(watching(flood).run(25).detected.values()) <= 25


def test_long_and_short_flows_add_up_as_soon_as_both_are_told():
    records = long_flow(VICTIM, 7000, 5, 125) + short_flows(VICTIM, 7000, 5, 125)
    assert 65 <= watching(records).run(75, stop_at=HOST).detected[HOST] <= 75


@pytest.mark.parametrize("active", [60, 25])
def test_a_host_that_goes_over_from_long_flows_to_short_does_not_count_twice(active):
    records = long_flow(VICTIM, 7000, 0, 100, active=active) + short_flows(VICTIM, 7000, 100, 260)
    watch = counting(long_flow(STEADY, 1, -60, 240) + records, 330, threshold=10_000)
    rates = watch.rates()
    assert max(rates[n] + rates[n + 1] + rates[n + 2] for n in range(330)) < 3 * 9000
    assert (rates.total(), watch.health.skipped) == (7000 * 260 + 300, {})


def test_flows_of_any_length_that_follow_each_other_do_not_overlap():
    edges = [-60, 0, 7, 50, 53, 110, 120, 145]
    records = [(b, STEADY, VICTIM, 7000 * (b - a), a, b) for a, b in pairwise(edges)]
    rates = counting(records, 210).rates()
    assert all(5500 < rates[second] < 8500 for second in range(61, 204))


@pytest.mark.parametrize("threshold", [1000, 10_000])
def test_short_flows_that_are_sent_every_10_s_are_not_squeezed(threshold):
    records = [(first // 10 * 10 + 10, *rest, first, last)
               for _, *rest, first, last in short_flows(VICTIM, 7000, 0, 60)]  # fmt: skip
    rates = counting(records, 75, threshold).rates()
    assert all(5000 < rates[second] < 9000 for second in range(21, 69))


def test_the_time_that_a_longer_shift_leaves_empty_is_no_fall():
    records = short_flows(STEADY, 100, 0, 100) + long_flow(VICTIM, 7000, -40, 20)
    watch = counting(records, 100)
    assert watch.coverages(5, 15) == watch.coverages(82, 95) == {Coverage.WHOLE}
    assert watch.coverages(21, 79) == {Coverage.LOSSY}


def test_a_shift_that_is_no_longer_needed_shrinks_without_a_spike():
    records = long_flow(VICTIM, 5000, 0, 20, active=10) + long_flow(
        VICTIM, 5000, 20, 1000, active=4
    )
    watch = Watch(flow_router(records), (100, "pps"), False, 2 * SECOND).run(1010, step=1)
    assert max(packets for _, _, packets, _ in watch.intervals) < 2 * 5700
    assert max(end for _, end, packets, _ in watch.intervals if packets) <= 1005


@pytest.mark.parametrize(("load", "rate"), [(0.9, 1), (0.9, 100), (0.8, 100)])
def test_a_host_that_passes_the_threshold_by_chance_does_not_count_twice(load, rate):
    """Its records come at once, while those of other short flows take 15 s."""
    times = np.random.default_rng(1).uniform(0, 110, round(load * 11_000)).tolist()
    records = [(t + 0.3, "203.0.113.2", VICTIM, 100 // rate, t, t + 0.2) for t in times]
    records += short_flows(STEADY, 500 / rate, -15, 110, 15)
    assert Watch(flow_router(records, rate=rate)).run(110).events == []


def test_a_slight_flood_on_a_busy_host_does_not_wait_for_the_slow_flows():
    records = short_flows(VICTIM, 7000, 0, 40) + short_flows(VICTIM, 15_000, 40, 60)
    watch = Watch(flow_router(records + short_flows(STEADY, 100, -15, 60, 15))).run(48)
    assert list(watch.detected) == [HOST]


def test_datagrams_that_two_sockets_hand_over_out_of_order_leave_a_host_guarded():
    records = long_flow(VICTIM, 7000, 0, 100, active=25) + short_flows(VICTIM, 7000, 100, 130)
    watch = Watch(flow_router(long_flow(STEADY, 1, -60, 240) + records), detect=False).run(100)
    ((time, payload, sender),) = flow_router([(101.9, STEADY, VICTIM, 500, 101.8, 101.9)], 10)
    place = sum(arrival <= at(102.1) for arrival, *_ in watch.wire.datagrams)
    watch.wire.datagrams.insert(place, (time, sender, 4739, payload))
    rates = watch.run(135).rates()
    assert sum(rates[second] for second in range(105, 125)) < 20 * 8000


@pytest.mark.parametrize("sender", ["192.0.2.1", "192.0.2.2"])
def test_a_leap_that_stays_under_the_longest_shift_is_no_fall(sender):
    """One record that is 15 s late moves all of its exporter's short flows."""
    records = [*short_flows(VICTIM, 6000, 0, 110), (85, STEADY, STEADY, 1, 69.8, 70)]
    slow = long_flow(STEADY, 100, -59, 121) + short_flows(STEADY, 100, 0, 110)
    datagrams = flow_router(records) + flow_router(slow, 10, sender=sender)
    watch = Watch(datagrams, detect=False, interval=SECOND // 2).run(110)
    assert sum(watch.rates()[second] for second in range(87, 99)) < 6000
    assert watch.coverages(65, 84) == watch.coverages(102, 109) == {Coverage.WHOLE}
    assert watch.coverages(86, 100) == {Coverage.LOSSY}


def test_silence_is_no_fall_while_an_old_shift_is_shrinking():
    records = long_flow(STEADY, 1, -59, 1) + short_flows(STEADY, 100, 0, 650)
    watch = Watch(flow_router(records), detect=False, interval=SECOND).run(700, step=1)
    assert watch.coverages(630, 648) == {Coverage.WHOLE}
    assert Coverage.WHOLE not in watch.coverages(653, 700)
