"""Traffic that tries to hold every counter while a real flood starts."""

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.prefix import Prefix
from tests.support.simulate import simulate, story

HOST = "198.18.3.7/32"
THRESHOLD = 2_000
USUAL_DELAY = 0.25 * SECOND


def scattered(prefix, count, seed=1):
    prefix = Prefix.parse(prefix)
    bits = min(prefix.host_bits, 62)
    positions = np.random.default_rng(seed).integers(0, 2**bits, count).tolist()
    width = prefix.length + prefix.host_bits
    return [prefix.descendant(bits, position)._replace(length=width) for position in positions]


def delay_of_flood(run, crowd_rates):
    began = run.now
    events = run.run(1.5, crowd_rates + run.rates({HOST: 10 * THRESHOLD}))
    [alert] = [event for event in events if story([event]) == [("detected", HOST)]]
    return alert.time - began


@pytest.mark.parametrize(
    ("where", "mode"), [("0.0.0.0/0", "hhh"), ("198.0.0.0/8", "hh"), ("198.18.0.0/16", "hhh")]
)
def test_decoys_around_the_threshold_do_not_hide_a_flood(where, mode):
    run = simulate(HOST, pps=THRESHOLD, hosts=scattered(where, 2_000), mode=mode)
    decoys = THRESHOLD * run.random.uniform(0.8, 1.2, len(run.crowd.hosts))
    decoys[run.crowd.span(Prefix.parse(HOST))] = 0
    run.run(3, decoys)
    assert delay_of_flood(run, decoys) <= 3 * USUAL_DELAY
    assert len(run.active) <= run.detector.settings.max_active


@pytest.mark.parametrize("where", ["0.0.0.0/0", "::/0"])
def test_a_spray_is_a_few_wide_prefixes_and_hides_nothing(where):
    run = simulate(HOST, pps=THRESHOLD, hosts=scattered(where, 20_000))
    spray = run.rates({where: 48 * THRESHOLD})
    assert len(run.run(4, spray)) == 32
    assert delay_of_flood(run, spray) <= 3 * USUAL_DELAY


def test_a_flood_that_hops_between_subnets_costs_two_events_a_hop():
    subnets = [f"198.18.{4 * n}.0/24" for n in range(20)]
    run = simulate(*subnets, pps=THRESHOLD, hold=2 * SECOND)
    for subnet in subnets:
        run.run(1.5, {subnet: 1.6 * THRESHOLD})
    run.run(3, {})
    assert {str(event.prefix) for event in run.events} == set(subnets)
    assert len(story(run.events)) == 2 * len(subnets)


@pytest.mark.parametrize(("load", "stay"), [(100, 0.5), (20, 0.1), (2.5, 0.25)])
def test_a_flood_that_hops_too_fast_to_prove_is_reported_by_its_range(load, stay):
    subnets = [f"198.18.{(131 * n) % 256}.0/26" for n in range(round(3.5 / stay))]
    run = simulate(*subnets, pps=THRESHOLD)
    for subnet in subnets:
        run.run(stay, {subnet: load * THRESHOLD})
    assert story(run.events) == [("detected", "198.18.0.0/16")]


def test_a_host_flood_that_hops_slowly_is_still_reported_host_by_host():
    hosts = [f"198.18.{37 * n}.7/32" for n in range(7)]
    run = simulate(*hosts, pps=THRESHOLD)
    for host in hosts:
        run.run(0.8, {host: 10 * THRESHOLD})
    assert run.active == set(hosts)


def test_a_long_quiet_does_not_slow_the_next_flood():
    run = simulate(HOST, "10.0.0.0/24", pps=THRESHOLD)
    quiet = run.rates({"10.0.0.0/24": 0.2 * THRESHOLD})
    run.run(5, quiet)
    assert delay_of_flood(run, quiet) <= USUAL_DELAY


def pulse(run, rates, period, intervals):
    for interval in range(intervals):
        run.step(run.random.poisson(rates / 40 * (interval % period == 0)))


def test_a_flood_packed_into_every_other_interval_is_found_in_time():
    run = simulate(HOST, pps=THRESHOLD)
    began = run.now
    pulse(run, run.rates({HOST: 2 * 10 * THRESHOLD}), 2, 80)
    assert story(run.events) == [("detected", HOST)]
    assert run.events[0].time - began <= 3 * USUAL_DELAY


@pytest.mark.parametrize("period", [3, 4, 8, 16])
def test_a_flood_packed_into_rarer_pulses_takes_about_a_dozen_of_them(period):
    run = simulate(HOST, pps=THRESHOLD)
    pulse(run, run.rates({HOST: 10 * THRESHOLD * period}), period, 16 * period)
    assert story(run.events) == [("detected", HOST)]


def test_pulsing_decoys_do_not_hide_a_flood():
    run = simulate(HOST, pps=THRESHOLD, hosts=scattered("198.0.0.0/8", 300))
    decoys = np.full(len(run.crowd.hosts), 3.0 * THRESHOLD)
    decoys[run.crowd.span(Prefix.parse(HOST))] = 0
    phases = run.random.integers(0, 4, len(decoys))
    flood = run.rates({HOST: 10 * THRESHOLD})
    for interval in range(150):
        rates = decoys * (phases == interval % 4) + flood * (interval >= 120)
        run.step(run.random.poisson(rates / 40))
    assert HOST in run.active


@pytest.mark.parametrize(("counters", "hosts"), [(8192, 100), (512, 20)])
def test_more_barely_heavy_hosts_than_blocks_are_all_found(counters, hosts):
    run = simulate(hosts=scattered("0.0.0.0/0", hosts), counters=counters)
    run.run(20, np.full(hosts, 12_000.0))
    assert sum(prefix.endswith("/32") for prefix in run.active) == hosts
