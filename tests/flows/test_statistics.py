"""The collector on a simulated clock: what it reports, how soon, and what it must not."""

import statistics

import pytest

from hhhd.counting import SECOND, Coverage
from hhhd.prefix import Prefix
from hhhd.synth.flood import Flood
from tests.support import flow_wire as w
from tests.support.flow_routers import ROUTER, Watch, at, crowd, flow_router, long_flow, sflow_agent

VICTIM, STEADY = "198.18.0.1", "198.18.99.1"
HOST, SUBNET = f"{VICTIM}/32", "198.18.8.0/22"
SPRAY = Prefix.parse("0.0.0.0/1")
AT_100_KPPS = (100_000, "pps")


def sampled(prefix, samples_a_second, **times):
    return Flood(Prefix.parse(prefix), samples_a_second, **times)


def counting(datagrams, **settings):
    """For rates by the second, which need neither a detector nor short intervals."""
    return Watch(datagrams, (1000, "pps"), detect=False, interval=SECOND // 5, **settings)


def busiest(watch, seconds):
    rates = watch.rates()
    return max(rates[second] for second in seconds)


@pytest.mark.parametrize(("prefix", "load", "within"), [(HOST, 3, 3), (SUBNET, 1.5, 10)])
@pytest.mark.parametrize(("background", "flush"), [(500, None), (5, None), (50, 1)])
def test_sflow_at_one_in_a_thousand(prefix, load, within, background, flush):
    for seed in range(2):
        streams = [Flood(SPRAY, background), sampled(prefix, 100 * load, start=3)]
        datagrams = sflow_agent(streams, 4 + within, 1000, seed, flush)
        watch = Watch(datagrams, AT_100_KPPS).run(3 + within, stop_at=prefix)
        assert [found for found in watch.detected if found.startswith("198.")] == [prefix]


@pytest.mark.parametrize(("version", "rate"), [(5, 1), (9, 1000), (10, 500)])
def test_with_a_minute_s_timeout_a_flood_is_reported_soon_and_a_long_flow_never(version, rate):
    records = crowd(100, 3000 / rate, 130) + long_flow(STEADY, 5000 / rate, -30, 150)
    records += long_flow(VICTIM, 30_000 / rate, 25, 145)
    watch = Watch(flow_router(records, version, rate)).run(120)
    assert list(watch.detected) == [HOST]
    assert 85 <= watch.detected[HOST] <= 90
    assert not watch.cleared


@pytest.mark.parametrize("others", [[], [(n + 1, STEADY, STEADY, 1, n, n) for n in range(70)]])
def test_the_first_long_flow_ever_seen_does_not_wait_for_its_own_delay(others):
    watch = Watch(flow_router(others + long_flow(VICTIM, 30_000, 5, 65))).run(70)
    assert list(watch.detected) == [HOST]


def test_a_record_is_spread_over_its_duration_and_adds_up():
    watch = counting(flow_router(long_flow(STEADY, 5000, 0, 60))).run(125)
    rates = watch.rates()
    assert all(4000 < rates[second] < 6000 for second in range(1, 59))
    assert rates.total() == watch.health.ipv4 == 300_000


def test_sampled_packets_fall_whole_and_as_unevenly_as_they_were_sampled():
    watch = Watch(flow_router(long_flow(STEADY, 20, 0, 60), rate=1000), detect=False).run(125)
    assert {packets % 1000 for _, _, packets, _ in watch.intervals} == {0}
    counts = [
        packets / 1000 for start, end, packets, _ in watch.intervals if start > 1 and end < 59
    ]
    assert 0.75 < statistics.variance(counts) / statistics.mean(counts) < 1.3


@pytest.mark.parametrize("threshold", [1000, 10_000])
def test_one_sampled_packet_at_one_in_ten_thousand_is_not_a_flood(threshold):
    sample = w.sflow(w.flow_sample(w.sampled_ip(STEADY, VICTIM, 100), rate=10_000))
    records = [(20, STEADY, VICTIM, 1, 19.5, 19.5), (40, STEADY, VICTIM, 1, 39, 39.6)]
    watch = Watch([(at(1), sample), *flow_router(records, rate=10_000)], (threshold, "pps")).run(60)
    assert (watch.events, watch.rates().total()) == ([], 30_000)


def test_a_record_of_no_duration_is_one_observation():
    watch = Watch(flow_router([(1, STEADY, VICTIM, 50_000, 0.5, 0.5)])).run(10)
    assert [packets for _, _, packets, _ in watch.intervals if packets] == [50_000]
    assert watch.events == []


def test_a_record_that_tells_no_times_is_not_a_spike():
    template = w.Template(9, 256, w.BASIC[:3])
    datagram = w.message(9, template.set, template.data((STEADY, VICTIM, 300_000)))
    assert busiest(counting([(at(1), datagram)]).run(65), range(-70, 5)) < 6000


@pytest.mark.parametrize(
    ("start", "end", "unit"), [(152, 153, 1000), (150, 151, 1), (22, 21, 1000)]
)
def test_the_answer_in_a_biflow_is_spread_over_its_own_times(start, end, unit):
    answer = [((w.REVERSE, element), 4) for element in (w.PACKETS, start, end)]
    template = w.Template(10, 256, [*w.BASIC[:3], (start, 4), (end, 4), *answer])
    row = VICTIM, STEADY, 1, 100 * unit, 101 * unit, 10_000, 100 * unit, 110 * unit
    datagram = w.message(10, template.set, template.data(row), sent=110)
    rates = counting([(at(1), datagram)]).run(25).rates()
    assert (max(rates.values()), rates.total()) == (pytest.approx(1000, rel=0.2), 10_001)


def test_short_flows_stamped_in_whole_seconds_do_not_bunch():
    records = [(n // 300 + 2, STEADY, VICTIM, 1, n // 300, n // 300) for n in range(1800)]
    assert list(Watch(flow_router(records, rate=100)).run(8).detected) == [HOST]


@pytest.mark.parametrize(
    ("version", "clock"),
    [
        (10, {"clock_error": -1_700_000_000}),
        (10, {"clock_error": 86_400.6}),
        (9, {"booted": 30 - 2**32 / 1000}),
        (5, {"booted": 30 - 2**32 / 1000}),
    ],
)
def test_wrong_clocks_and_a_wrapping_uptime_change_nothing(version, clock):
    datagrams = flow_router(long_flow(STEADY, 5000, 0, 60, active=10), version, **clock)
    rates = counting(datagrams).run(75).rates()
    assert all(4000 < rates[second] < 6000 for second in range(21, 69))


@pytest.mark.parametrize("step", [-3600, -20, 20, 3600])
def test_a_step_of_the_exporter_s_clock_is_no_spike(step):
    records = long_flow(STEADY, 5000, 0, 150, active=10)
    datagrams = flow_router(records[:4], 10) + flow_router(records[4:], 10, clock_error=step)
    datagrams = [(time, payload[:8] + bytes(4) + payload[12:]) for time, payload, _ in datagrams]
    watch = counting(datagrams).run(185)
    assert busiest(watch, range(180)) < 6200
    assert watch.rates().total() == 750_000


@pytest.mark.parametrize("step", [-20, 20, 100])
def test_a_step_of_the_exporter_s_clock_ends_no_flood_and_delays_none(step):
    records = long_flow(STEADY, 30_000, 0, 35, active=0.2)
    records += long_flow(VICTIM, 30_000, 25, 35, active=0.2)
    datagrams = [each for each in flow_router(records, 10) if each[0] < at(10)]
    datagrams += [each for each in flow_router(records, 10, clock_error=step) if each[0] >= at(10)]
    watch = Watch(datagrams).run(28)
    assert (list(watch.detected), watch.cleared) == ([HOST, f"{STEADY}/32"], {})


def test_a_backlog_that_is_sent_at_once_is_not_squeezed():
    datagrams = flow_router(long_flow(STEADY, 5000, 0, 30, active=1))
    watch = counting([(at(1), payload) for _, payload, _ in datagrams]).run(40)
    assert busiest(watch, range(-40, 40)) < 6200
    assert watch.rates().total() == 150_000


def test_what_is_later_than_the_delay_is_counted_as_late():
    datagrams = flow_router(long_flow(STEADY, 5000, 0, 120))
    watch = counting(datagrams, delay=15 * SECOND).run(140)
    assert busiest(watch, range(140)) < 6000
    assert watch.health.skipped["late"] == pytest.approx(450_000, rel=0.02)
    assert watch.health.packets == 600_000


def test_a_flood_clears_when_it_ends():
    datagrams = sflow_agent([Flood(SPRAY, 50), sampled(HOST, 300, stop=4)], 20, 1000)
    assert 14 <= Watch(datagrams, AT_100_KPPS).run(19).cleared[HOST] <= 18


@pytest.mark.parametrize("others", [0, 10])
def test_a_silent_exporter_is_no_fall_until_the_grace_is_over(others):
    datagrams = sflow_agent([sampled(HOST, 60)], 4, 5000)
    if others:
        datagrams += [(*d, "192.0.2.2") for d in sflow_agent([Flood(SPRAY, others)], 90, 5000)]
    watch = Watch(datagrams, AT_100_KPPS).run(30)
    assert [row.up for row in watch.collector.exporters()] == [False, True][: 1 + bool(others)]
    assert 70 <= watch.run(85).cleared[HOST] <= 80


@pytest.mark.parametrize("cause", ["network", "restart", "restart on a new port"])
def test_one_outage_does_not_make_the_next_a_fall(cause):
    agent = sflow_agent([sampled(HOST, 60)], 40, 5000)
    before = [each for each in agent if each[0] < at(4)]
    after = [each for each in agent if each[0] > at(30)]
    if cause != "network":
        after = sflow_agent([sampled(HOST, 60, start=30)], 40, 5000)
    port = 2056 if "port" in cause else 2055
    watch = Watch(before + [(*each, ROUTER, port) for each in after], AT_100_KPPS).run(65)
    assert (list(watch.detected), watch.cleared) == ([HOST], {})


@pytest.mark.parametrize(("stride", "learnt_by"), [(0, 11), (1, 11), (7, 41), (-1, 41)])
def test_an_exporter_s_usual_pause_is_learnt_however_it_numbers_its_datagrams(stride, learnt_by):
    sample = w.flow_sample(w.sampled_ip(STEADY, VICTIM, 100))
    datagrams = [(at(5 * n), w.sflow(sample, sequence=100 + n * stride)) for n in range(1, 13)]
    assert Coverage.LOSSY not in counting(datagrams).run(60).coverages(learnt_by + 2, 60)


def test_the_first_minute_does_not_inflate_shares():
    """Of the time before the start, only the few flows that were still in the cache are told."""
    watch = Watch(flow_router(crowd(600, 100_000, 80)), (0.05, "share")).run(80)
    assert watch.coverages(-200, -25) == {Coverage.VOID}
    assert watch.coverages(65, 75) == {Coverage.WHOLE}
    assert max(int(prefix.partition("/")[2]) for prefix in watch.detected) < 10


def test_a_crowded_buffer_closes_intervals_early_and_says_so():
    records = crowd(4000, 4000, 55) + long_flow(VICTIM, 30_000, -35, 85)
    watch = Watch(flow_router(records), buffer=1024).run(55)
    assert (list(watch.detected), watch.cleared) == ([HOST], {})
    assert Coverage.WHOLE not in watch.coverages(-200, 200)
    assert watch.health.skipped.keys() == {"late"}


def test_a_full_buffer_and_a_full_socket_are_counted_and_are_no_evidence_of_a_fall():
    watch = Watch(sflow_agent([Flood(SPRAY, 100)], 12, 1000), detect=False, buffer=1024).run(4)
    watch.wire.lost = 7
    burst = w.netflow5(*[w.netflow5_record(STEADY, VICTIM, 1, 100)] * 1100)
    watch.run(8).wire.datagrams.appendleft((at(8), "192.0.2.1", 2055, burst))
    watch.run(12)
    assert watch.health.dropped == 7
    assert watch.health.skipped["buffer_full"] >= 1100 - 1024
    assert watch.coverages(4.1, 4.2) == watch.coverages(8, 8.1) == {Coverage.LOSSY}
    assert watch.coverages(5, 7) == {Coverage.WHOLE}
