"""Learned thresholds, over days of simulated traffic with a floor of one packet a second."""

import gc
import io
import sys

import numpy as np
import pytest

from hhhd.counting import SECOND, Coverage
from hhhd.detect.settings import BaselineSettings, Threshold, ThresholdRule
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from tests.support.simulate import PACKET_BYTES, simulate, story

BUSY, QUIET, SUBNET = "198.18.3.7/32", "198.18.3.9/32", "198.18.8.0/28"
HOUR = 3600
USUAL = {BUSY: 10, QUIET: 0.05}


def network(*more, pps=1, seconds=120, baseline=None, **settings):
    baseline = BaselineSettings(**baseline or {})
    run = simulate(BUSY, QUIET, SUBNET, *more, pps=pps, baseline=baseline, **settings)
    run.interval = round(seconds * SECOND)
    return run


def detected(events):
    return [prefix for kind, prefix in story(events) if kind == "detected"]


def threshold_of(run, prefix):
    return run.detector.baseline.usual(Prefix.parse(prefix)).threshold


def test_a_busy_host_alerts_at_five_times_its_normal_and_not_at_one_and_a_half():
    run = network(pps=10_000, seconds=0.025, baseline={"learn": 20 * SECOND})
    assert run.run(25, {BUSY: 50_000}) == []
    assert run.run(5, {BUSY: 75_000}) == []
    [event] = run.run(2, {BUSY: 250_000})
    told = event.as_json()
    assert told["prefix"] == BUSY
    assert 50_000 * 0.9 < told["normal"]["value"] < 75_000 * 1.1
    assert told["threshold"]["value"] == pytest.approx(2 * told["normal"]["value"], rel=0.01)
    assert "learning" not in told


def test_a_quiet_host_has_the_floor_and_is_found_as_soon_as_without_a_baseline():
    delays = []
    for baseline in (None, BaselineSettings(learn=20 * SECOND)):
        run = simulate(BUSY, "198.19.0.1/32", baseline=baseline)
        run.run(25, {BUSY: 190_000})
        began = run.now
        [event] = run.run(1, {BUSY: 190_000, "198.19.0.1/32": 100_000})
        delays.append(event.time - began)
        assert event.hitter.threshold.value == 10_000
        assert "normal" not in event.as_json()
    assert delays[1] <= delays[0]
    assert event.hitter.normal.value == 5_000


@pytest.mark.parametrize("onset", [4.05, 4.2, 4.35])
@pytest.mark.parametrize("load", [1.5, 2])
def test_a_mild_flood_is_proved_before_a_short_past_can_learn_it(onset, load):
    run = network(pps=10_000, seconds=0.025, baseline={"learn": 4 * SECOND})
    run.run(onset, {BUSY: 50_000})
    assert detected(run.run(2, {BUSY: 50_000, QUIET: load * 10_000})) == [QUIET]


def test_a_carpet_is_found_while_its_light_parts_are_being_learned_and_blocks_are_short():
    random, carpet = np.random.default_rng(0), "198.18.16.0/22"
    hosts = [Prefix(4, address, 32) for address in random.choice(2**31, 300).tolist()]
    run = network(carpet, pps=10_000, seconds=0.025, hosts=hosts, baseline={"learn": 5 * SECOND})
    usual = {str(host): 7_000 for host in hosts[:8]}
    run.run(15, usual)
    for spiking in hosts[8:28]:  # Each takes some blocks.
        run.run(0.075, usual | {carpet: 30_000, str(spiking): 30_000})
    assert run.active == {"198.18.16.0/23", "198.18.18.0/23"}


def test_the_first_minutes_say_so_and_report_what_is_far_above_everything():
    run = network(pps=10_000, seconds=0.025)
    assert run.run(5, {BUSY: 50_000}) == []
    assert run.detector.status().learning_left == pytest.approx(595 * SECOND, abs=2 * SECOND)
    [event] = run.run(2, {BUSY: 50_000, QUIET: 500_000})
    assert (str(event.prefix), event.as_json()["learning"]) == (QUIET, True)


def test_an_alert_outlives_the_learning_and_loses_its_mark():
    run = network(seconds=30, baseline={"learn": HOUR * SECOND})
    run.run(600, USUAL)
    events = run.run(2 * HOUR, USUAL | {QUIET: 50})
    assert story(events) == [("detected", QUIET)]
    assert (events[0].hitter.learning, events[-1].hitter.learning) == (True, False)


def test_a_flood_under_way_at_the_start_is_not_normal_once_it_has_ended():
    run = network()
    assert run.run(2 * HOUR, USUAL | {QUIET: 50}) == []
    run.run(6 * HOUR, USUAL)
    assert detected(run.run(HOUR, USUAL | {QUIET: 50})) == [QUIET]


@pytest.mark.parametrize("victim", [BUSY, QUIET])
def test_a_daily_flood_is_reported_every_day(victim):
    run = network(seconds=300)
    for _ in range(10):
        run.run(22 * HOUR, USUAL)
        assert detected(run.run(2 * HOUR, USUAL | {victim: 150})) == [victim]
    assert threshold_of(run, victim) < max(2.4 * USUAL[victim], 1.1)


def test_a_daily_carpet_is_not_learned_by_its_parts():
    run = network(seconds=100)
    for _ in range(5):
        run.run(21 * HOUR, USUAL)
        assert detected(run.run(3 * HOUR, USUAL | {SUBNET: 12}))


def test_a_host_just_under_the_floor_has_a_normal_too():
    run = network()
    run.run(3 * HOUR, {QUIET: 0.85})
    assert run.run(6 * HOUR, {QUIET: 1.3}) == []


def test_a_daily_peak_is_learned():
    run = network(seconds=300)
    days = [detected(run.run(18 * HOUR, USUAL) + run.run(6 * HOUR, {BUSY: 50})) for _ in range(4)]
    assert days == [[BUSY], [], [], []]


def test_lasting_growth_is_accepted_after_the_stated_time():
    run = network(seconds=300)
    run.run(12 * HOUR, USUAL)
    began = run.now
    events = run.run(48 * HOUR, {BUSY: 200})
    assert story(events) == [("detected", BUSY), ("cleared", BUSY)]
    assert 24 <= (events[-1].time - began) / SECOND / HOUR <= 28


@pytest.mark.parametrize("hourly", [1.1, 1.01])
def test_a_slow_ramp_cannot_take_the_threshold_along(hourly):
    run = network(seconds=200)
    run.run(12 * HOUR, USUAL)
    hours = 0
    while not detected(run.run(HOUR, {BUSY: 10 * hourly**hours})):
        hours += 1
        assert threshold_of(run, BUSY) < 7 * USUAL[BUSY] * 2 ** ((12 + hours) / 168)


def test_a_ceiling_always_alerts():
    run = network(baseline={"ceiling": Threshold(100, "pps")})
    assert story(run.run(36 * HOUR, {BUSY: 150})) == [("detected", BUSY)]


@pytest.mark.parametrize("coverage", [Coverage.WHOLE, Coverage.LOSSY, Coverage.VOID])
def test_an_outage_is_not_a_quiet_hour(coverage):
    run = network()
    run.run(2 * HOUR, USUAL)
    run.run(24 * HOUR, {}, coverage)
    assert run.run(2 * HOUR, USUAL) == []


def test_a_source_that_always_loses_packets_still_learns_and_alerts():
    run = network(pps=10_000, seconds=0.025, baseline={"learn": 10 * SECOND})
    assert run.run(15, {BUSY: 50_000}, Coverage.LOSSY) == []
    [event] = run.run(1, {BUSY: 50_000, QUIET: 50_000}, Coverage.LOSSY)
    assert (str(event.prefix), event.hitter.learning) == (QUIET, False)


def test_a_class_that_falls_silent_ends_its_learning_and_forgets_its_first_flood():
    run = network(match=CLASSES["reflection"], seconds=30)
    run.run(420, {QUIET: 50})
    run.run(HOUR, {})
    [event] = run.run(600, {QUIET: 50})[:1]
    assert (event.event, event.hitter.learning) == ("detected", False)


def test_the_ceiling_holds_before_anything_is_learned():
    run = network(pps=10_000, seconds=0.025, baseline={"ceiling": Threshold(50_000, "pps")})
    [event] = run.run(0.5, {BUSY: 900_000})
    assert (event.as_json()["threshold"]["value"], event.hitter.normal.value) == (50_000, 5_000)


def test_what_was_learned_survives_a_restart_with_another_floor_and_can_be_forgotten():
    before, after = network(), network(pps=2)
    before.run(3 * HOUR, USUAL)
    after.detector.baseline.load(before.detector.baseline.dump())
    assert after.detector.status().learning_left == 0
    assert threshold_of(after, BUSY) == threshold_of(before, BUSY) > 15
    assert detected(after.run(HOUR, USUAL | {QUIET: 10})) == [QUIET]
    assert after.detector.baseline.forget(Prefix.parse(BUSY)) == 1
    assert BUSY in detected(after.run(HOUR, USUAL))


@pytest.mark.parametrize(
    "damage", [lambda d: d[:40], lambda d: d[:-30], lambda d: d[:16] + bytes(99)]
)
def test_a_damaged_baseline_is_refused_and_changes_nothing(damage):
    run = network()
    run.run(HOUR, USUAL)
    with pytest.raises(ValueError, match="not a stored baseline"):
        run.detector.baseline.load(damage(run.detector.baseline.dump()))
    assert threshold_of(run, BUSY) > 15


def test_an_alert_keeps_its_threshold_across_a_restart():
    before, after = network(), network()
    before.run(2 * HOUR, USUAL)
    before.run(HOUR, {BUSY: 100})
    after.detector.baseline.load(before.detector.baseline.dump())
    after.now = before.now
    after.detector.restore(before.detector.hitters())
    assert story(after.run(3 * HOUR, {BUSY: 100}) + after.run(HOUR, USUAL)) == [("cleared", BUSY)]


def test_rules_are_floors_and_bits_are_learned_too():
    bits = 8 * PACKET_BYTES
    rule = ThresholdRule(Threshold(100 * bits, "bps"), Prefix.parse("198.18.0.0/22"))
    run = network(threshold=Threshold(bits, "bps"), rules=(rule,), min_prefix=22, seconds=400)
    run.run(4 * HOUR, {BUSY: 10, SUBNET: 3})
    assert threshold_of(run, BUSY) == 100 * bits
    assert threshold_of(run, SUBNET) == pytest.approx(6 * bits, rel=0.25)
    assert run.run(4 * HOUR, {BUSY: 60, SUBNET: 3}) == []


def test_where_hosts_come_and_go_only_the_larger_bursts_are_reported():
    hosts = [f"10.{n}.0.1/32" for n in range(80)]
    run = network(*hosts, pps=100, seconds=0.25, hold=SECOND)
    run.run(15, {BUSY: 1000})
    sizes = np.random.default_rng(1).uniform(5, 8, len(hosts))
    alerts = [
        detected(run.run(size, {BUSY: 1000, host: 600}) + run.run(1, {BUSY: 1000}))
        for host, size in zip(hosts, sizes, strict=True)
    ]
    assert all(alerts[:20])
    assert sum(map(len, alerts[30:])) < 25
    assert detected(run.run(12, {BUSY: 1000, QUIET: 600})) == [QUIET]


def test_memory_is_flat_over_a_month_of_new_addresses():
    hosts = [f"10.{n % 256}.{n // 256}.1/32" for n in range(720)]
    run = network(*hosts, seconds=900, baseline={"prefixes": 64}, sustain=HOUR * SECOND)
    sizes = []
    for hour, host in enumerate(hosts):
        run.run(HOUR, USUAL | {host: 3, hosts[hour - 1]: 3})
        run.events.clear()
        if hour % 240 == 239:
            run.crowd._edges.clear()
            gc.collect()
            sizes.append(sys.getallocatedblocks())
    assert sizes[2] - sizes[1] < 1000
    assert len(run.detector.baseline.normals()) <= 64
    assert threshold_of(run, BUSY) > 15


def accept(run, prefix):
    run.detector.accept(Prefix.parse(prefix))


@pytest.mark.parametrize("grown", [BUSY, QUIET, SUBNET])
def test_accepted_growth_ends_its_alert_and_a_flood_on_top_is_still_found(grown):
    run, now = network(), USUAL | {grown: 200}
    run.run(6 * HOUR, USUAL)
    assert detected(run.run(HOUR / 4, now))
    accept(run, grown)
    events = run.run(12 * HOUR, now)
    assert {(event.event, event.reason) for event in events} == {("cleared", "reconfigured")}
    assert not run.active
    assert detected(run.run(HOUR, USUAL | {grown: 2000}))


def test_accepting_one_prefix_leaves_the_others_alerted():
    run, now = network(), {BUSY: 200, QUIET: 200}
    run.run(3 * HOUR, USUAL)
    run.run(HOUR / 4, now)
    accept(run, BUSY)
    assert story(run.run(HOUR, now)) == [("cleared", BUSY)]


def test_an_accepted_rate_survives_a_restart_and_quiet_nights_and_lapses_when_it_is_gone():
    settings = {"seconds": 300, "baseline": {"memory": 48 * HOUR * SECOND}}
    before, after, peak = network(**settings), network(**settings), {BUSY: 200}
    before.run(12 * HOUR, USUAL)
    before.run(HOUR / 2, peak)
    accept(before, BUSY)
    after.detector.baseline.load(before.detector.baseline.dump())
    for _ in range(4):
        assert after.run(23 * HOUR, USUAL) + after.run(HOUR, peak) == []
    after.run(52 * HOUR, USUAL)
    assert detected(after.run(HOUR, peak)) == [BUSY]


def test_a_rate_over_the_ceiling_cannot_be_accepted_and_forgetting_undoes_an_acceptance():
    run, now = network(baseline={"ceiling": Threshold(300, "pps")}), {BUSY: 100, QUIET: 500}
    run.run(3 * HOUR, USUAL)
    run.run(HOUR / 4, now)
    accept(run, "198.18.0.0/16")
    assert story(run.run(HOUR, now)) == [("cleared", BUSY)]
    run.detector.baseline.forget(Prefix.parse(BUSY))
    assert detected(run.run(HOUR, now)) == [BUSY]


def test_a_baseline_without_accepted_rates_is_read():
    """Earlier releases store none."""
    before, after, older = network(), network(), io.BytesIO()
    before.run(3 * HOUR, USUAL)
    stored = before.detector.baseline.dump()
    with np.load(io.BytesIO(stored[16:])) as arrays:
        np.savez_compressed(older, **{key: arrays[key] for key in arrays if key != "accepted"})
    after.detector.baseline.load(stored[:16] + older.getvalue())
    assert threshold_of(after, BUSY) == threshold_of(before, BUSY) > 15
