"""The habits of real routers, each as a kind: what is counted, and when."""

from collections import Counter
from dataclasses import replace

import pytest

from hhhd.counting import SECOND, Scope
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.replay import FlowReplay
from hhhd.ingest.flows.settings import ExporterSettings, FlowSettings
from hhhd.prefix import Prefix
from tests.support import flow_wire as w
from tests.support.captures import ethernet, ip
from tests.support.flow_routers import ROUTER, Decoded, Watch, at, capture
from tests.support.flow_wire import BASIC

A, B, INSIDE = "10.0.0.1", "10.0.0.2", "192.168.0.7"
EPOCH = at(0) // SECOND
TIMES = [(w.START_MS, 8), (w.END_MS, 8)]
DELTAS, TOTALS, FIREWALL = (2, 1), (86, 85), (298, 231)
UPDATE, TEARDOWN = 5, 2
HEADER = w.raw_header(ethernet(ip(A, B)), 100)


def stamp(seconds):
    return round((EPOCH + seconds) * 1000)


def export(fields, timed_rows, version=10):
    """A datagram for each (second, row)."""
    template = w.Template(version, 256, fields)
    return [
        (at(t), w.message(version, template.set, template.data(row), sequence=n, sent=EPOCH + t))
        for n, (t, row) in enumerate(timed_rows)
    ]


def one_flow(counters, reports, start, more=()):
    """`reports` are (end, packets, *more), and are exported at that end."""
    fields = [*BASIC[:2], *((element, 8) for element in counters), *TIMES, *more]
    rows = [(t, (A, B, n, 100 * n, stamp(start), stamp(t), *rest)) for t, n, *rest in reports]
    return export(fields, rows)


@pytest.fixture
def replayed(tmp_path):
    """Gives the packets a second in each 10 s from `at(0)` on, to two digits."""

    def rates(datagrams, until):
        captures = Captures([str(capture(tmp_path / "f.pcap", datagrams))], warn=print)
        source = FlowReplay(FlowSettings(), [Scope("dst")], [(1e-3, "pps")], captures, SECOND)
        counts = Counter()
        for each in source.intervals():
            counts[((each.start + each.end) // 2 - at(0)) // (10 * SECOND)] += each.counts[
                0
            ].packets
        return [counts[n] / 10 for n in range(until // 10)]

    return rates


@pytest.fixture
def decoded(tmp_path):
    return lambda datagrams, **settings: Decoded(
        capture(tmp_path / "f.pcap", datagrams), **settings
    )


def about(*rates):
    return pytest.approx(list(rates), rel=0.1, abs=150)


def test_a_record_that_keeps_its_start_covers_the_time_since_the_last(replayed):
    reports = [(10, 10_000), (20, 10_000), (30, 90_000), (40, 10_000)]
    assert replayed(one_flow(DELTAS, reports, 0), 40) == about(1000, 1000, 9000, 1000)


def test_netflow5_may_keep_its_start_across_a_wrap_of_the_uptime(replayed):
    zero = -15_000
    records = {t: w.netflow5_record(A, B, 500 * t, 1, zero, zero + 1000 * t) for t in (10, 20, 30)}
    datagrams = [(at(t), w.netflow5(r, uptime=zero + 1000 * t)) for t, r in records.items()]
    assert replayed(datagrams, 30) == about(500, 1000, 1500)


def test_a_start_that_is_told_as_a_duration_may_wobble(replayed):
    fields = [*BASIC, (w.END_MS, 8), (161, 4)]
    rows = [(t, (A, B, 500 * t, 1, stamp(t), 1000 * t + t % 7)) for t in (10, 20, 30)]
    assert replayed(export(fields, rows), 30) == about(500, 1000, 1500)


def test_an_old_flow_is_known_at_first_sight_once_the_timeout_is(replayed):
    options = w.Template(10, 300, [(149, 4), (36, 2)], scopes=1)
    timeout = (at(0), w.message(10, options.set, options.data((0, 10))))
    flood = one_flow(DELTAS, [(20, 90_000)], start=-3600)
    assert replayed([timeout, *flood], 20) == about(0, 9000)
    assert replayed([(at(0), w.message(10)), *flood], 20) == about(25, 25)


def test_two_flows_that_differ_in_an_unknown_field_do_not_cut_each_other_short(replayed):
    rows = [(30, (A, B, 30_000, 1, stamp(0), stamp(end))) for end in (28, 30)]
    assert replayed(export(BASIC + TIMES, rows), 30) == about(2070, 2070, 1860)


def test_an_old_flow_does_not_lengthen_the_delay():
    reports = [(t, 1000) for t in range(10, 200, 10)]
    watch = Watch(one_flow(DELTAS, reports, -90_000), detect=False, interval=SECOND).run(200)
    assert watch.collector.exporters()[0].delay_seconds == pytest.approx(10)


def test_running_totals_count_for_their_increase(replayed):
    reports = [(10, 10_000), (20, 20_000), (30, 110_000), (40, 120_000)]
    assert replayed(one_flow(TOTALS, reports, 0), 40) == about(1000, 1000, 9000, 1000)


@pytest.mark.parametrize("totals", [(1, 2, 11, 12), (1, 1, 9, 1)])
def test_totals_whose_start_moves_on_may_run_on_or_begin_again(replayed, totals):
    rows = [
        (10 * n, (A, B, 10_000 * total, stamp(10 * n - 10), stamp(10 * n)))
        for n, total in enumerate(totals, 1)
    ]
    assert replayed(export([*BASIC[:2], (86, 8), *TIMES], rows), 40) == about(
        1000, 1000, 9000, 1000
    )


def test_totals_may_wrap_be_overtaken_or_begin_again(decoded):
    fields = [*BASIC[:2], (86, 4), (85, 4), *TIMES]
    told = [(0, 10, 3, 2**32 - 100), (0, 30, 5, 200), (0, 20, 4, 50), (31, 40, 9, 900)]
    rows = [(50 + n, (A, B, *row[2:], *map(stamp, row[:2]))) for n, row in enumerate(told)]
    result = decoded(export(fields, rows))
    assert [flow[2:] for flow in result.flows] == [(2, 300), (3, 2**32 - 100), (9, 900)]
    assert result.skipped == {"repeated": 4}


def test_totals_without_times_are_no_flood_when_first_seen(replayed):
    rows = [(t, (A, B, 1000 * (3600 + t))) for t in (0, 10, 20)]
    assert replayed(export([*BASIC[:2], (86, 8)], rows), 20) == about(1000, 1000)


@pytest.mark.parametrize(
    ("counters", "start", "reports", "counted"),
    [
        (FIREWALL, 0, [(10, 5, UPDATE), (20, 7, UPDATE), (20, 12, TEARDOWN)], 12),
        (FIREWALL, 0, [(10, 5, UPDATE), (20, 12, TEARDOWN)], 12),
        (FIREWALL, 0, [(20, 12, TEARDOWN)], 12),
        (FIREWALL, 0, [(20, 12, TEARDOWN), (20, 12, UPDATE)], 12),
        (FIREWALL, -900, [(10, 5, UPDATE), (20, 7, UPDATE), (20, 9000, TEARDOWN)], 7),
        (DELTAS, 0, [(10, 5, UPDATE), (20, 7, UPDATE), (20, 12, TEARDOWN)], 12),
        (DELTAS, 0, [(10, 5, UPDATE), (20, 7, TEARDOWN)], 12),
    ],
)
def test_a_teardown_counts_for_what_no_update_told(decoded, counters, start, reports, counted):
    datagrams = [(at(0), w.message(10)), *one_flow(counters, reports, start, [(233, 1)])]
    assert decoded(datagrams).health.ipv4 == pytest.approx(counted, abs=start < 0)


def test_heavy_flows_are_remembered_through_a_spray_of_light_ones(decoded):
    template = w.Template(10, 256, [*BASIC[:2], (86, 4), (w.SRC_PORT, 2), (w.INPUT, 2), *TIMES])
    light = template.record(B, A, 1, 0, 0, stamp(0), stamp(10))
    spray = [
        w.as_set(256, b"".join(light[:12] + (n << 16 | port).to_bytes(4) + light[16:]
                               for port in range(1000)))
        for n in range(400)
    ]  # fmt: skip
    heavy = [template.data((A, B, 1000 * t, 0, 0, stamp(0), stamp(t))) for t in (10, 20)]
    sets = [template.set, heavy[0], *spray, heavy[1]]
    datagrams = [(at(10 + n / 40), w.message(10, each)) for n, each in enumerate(sets)]
    assert decoded(datagrams, list_flows=False).health.ipv4 == 20_000 + 400_000


@pytest.mark.parametrize(
    ("version", "counts", "forward", "back"),
    [
        (9, [(5, 500, 50, 70_000), (9, 900, 9, 900), (0, 0, 3, 300)], 14, 62),
        (9, [(5, 500, 5, 500), (9, 900, 4, 400), (0, 0, 3, 300)], 17, 0),
        (9, [(5, 500, 5, 570)], 5, 0),
        (10, [(5, 500, 50, 70_000)], 5, 0),
    ],
)
def test_fields_23_and_24_are_a_reply_or_what_left(decoded, version, counts, forward, back):
    rows = [(0, (A, B, *each)) for each in counts]
    result = decoded(export([*BASIC, (24, 4), (23, 4)], rows, version))
    assert [sum(f[2] for f in result.flows if f[0] == src) for src in (A, B)] == [forward, back]
    assert not result.warnings


@pytest.mark.parametrize("version", [9, 10])
@pytest.mark.parametrize(
    ("meaning", "pair"), [(None, (A, B)), ("egress", (A, B)), ("reply", (B, A))]
)
def test_fields_23_and_24_alone_earn_a_warning_until_a_setting_says_what_they_are(
    decoded, version, meaning, pair
):
    datagrams = export([*BASIC[:2], (24, 4), (23, 4)], [(0, (A, B, 5, 500))], version)
    settings = ExporterSettings(Prefix.parse(ROUTER), out_counters=meaning)
    result = decoded(datagrams, exporters=(settings,))
    assert result.flows == [(*pair, 5, 500)]
    assert any("`out_counters: egress`" in text for text in result.warnings) == (meaning is None)


@pytest.mark.parametrize("elements", [(225, 226), (40001, 40002)])
@pytest.mark.parametrize(
    ("addresses", "pair"),
    [(None, (A, B)), ("post_nat", (ROUTER, INSIDE)), ("inside", (A, INSIDE))],
)
def test_addresses_before_or_after_nat(decoded, elements, addresses, pair):
    fields = [*BASIC, *((element, 4) for element in elements)]
    rows = [(0, (A, B, 1, 1, ROUTER, INSIDE)), (0, (A, B, 2, 2, 0, 0))]
    nat = w.words(1007) + w.opaque(w.words(1) + w.packed(ROUTER) + w.words(1) + w.packed(INSIDE))
    datagrams = [*export(fields, rows, 9), (at(1), w.sflow(w.flow_sample(nat, HEADER)))]
    result = decoded(
        datagrams, exporters=(ExporterSettings(Prefix.parse(ROUTER), addresses=addresses),)
    )
    assert result.flows == sorted([(*pair, 1, 1), (A, B, 2, 2), (*pair, 1, 100)])
    assert any("`addresses: inside`" in text for text in result.warnings) == (addresses is None)


@pytest.mark.parametrize("rates_first", [True, False])
def test_the_rates_of_a_selection_sequence_multiply(decoded, rates_first):
    selectors = w.Template(10, 300, [(302, 4), (305, 4), (306, 4)], scopes=1)
    hashing = w.Template(10, 302, [(302, 4), *((n, 4) for n in (329, 330, 331, 332))], scopes=1)
    sequences = w.Template(10, 301, [(301, 4), *[(302, 4)] * 3], scopes=1)
    rates = selectors.set + selectors.data((0, 1, 9), (2, 1, 99))
    rates += hashing.set + hashing.data((3, 0, 1023, 256, 511))
    order = rates, sequences.set + sequences.data((7, 5, 0, 2), (8, 3, 5, 5))
    options = (at(0), w.message(10, *order[:: 1 if rates_first else -1]))
    reports = export([*BASIC, (301, 4)], [(1, (A, B, 1, 1, n)) for n in (7, 8)])
    assert [flow[2] for flow in decoded([options, *reports]).flows] == [4, 1000]


def directed(*paths):
    """Records of (input, output, direction), with 10 packets each."""
    fields = [*BASIC, (w.INPUT, 2), (w.OUTPUT, 2), (w.DIRECTION, 1)]
    return export(fields, [(0, (A, B, 10, 1000, *path)) for path in paths])


@pytest.mark.parametrize(
    ("paths", "counted"),
    [
        ([(1, 2, 0), (1, 2, 1)] * 3, 30),
        ([(1, 2, 1), (1, 2, 0)] * 3, 30),
        ([(1, 2, 1)] * 3 + [(1, 2, 0)] * 3, 30),
        ([(1, 0, 0), (1, 2, 1)], 10),
        ([(1, 2, 0), (2, 1, 1)], 20),
        ([(1, 2, 0), (1, 3, 1)], 20),
        ([(1, 1, 0), (1, 1, 1)], 20),
    ],
)
def test_what_is_seen_coming_in_and_going_out_counts_once(decoded, paths, counted):
    result = decoded(directed(*paths))
    assert (result.health.ipv4, result.health.packets) == (counted, 10 * len(paths))
    assert not result.warnings


def test_egress_that_names_no_input_is_counted_with_a_warning(decoded):
    result = decoded(directed((1, 2, 0), (0, 2, 1)))
    assert (result.health.ipv4, "`direction: ingress`" in result.warnings[0]) == (20, True)


@pytest.mark.parametrize("lag", [0, 1.5])
def test_each_format_s_copies_count_once(decoded, lag):
    originals = [
        *export(BASIC, [(0, (A, B, 1, 1))] * 2, 9),
        *export(BASIC, [(0, (A, B, 1, 1))] * 2, 10),
        (at(0), w.netflow5(w.netflow5_record(A, B, 1, 1), uptime=5)),
        (at(0), w.sflow(w.flow_sample(HEADER), sequence=1)),
    ]
    result = decoded(originals + [(at(lag), payload) for _, payload in originals] * 2)
    assert (result.health.ipv4, result.skipped) == (6, {"repeated": 12})


def agent(pool, drops, kept=lambda tick: True, sources=(1,)):
    """Each tenth of a second, 4 samples at 1 in 100 from each source, whose counters are given."""
    datagrams = []
    for tick in filter(kept, range(100)):
        samples = [
            w.flow_sample(HEADER, rate=100, source=s, counts=(n, pool(n, s), drops(n)))
            for s in sources
            for n in range(4 * tick + 1, 4 * tick + 5)
        ]
        datagrams.append((at(tick / 10), w.sflow(*samples, sequence=tick)))
    return datagrams


@pytest.mark.parametrize(
    ("habit", "packets"),
    [
        ({"pool": lambda n, _: 1000 * n - 9000, "drops": lambda n: 9 * n - 50}, 400_000),
        ({"pool": lambda n, _: 1000 * n, "drops": lambda n: 0}, 400_000),
        ({"pool": lambda n, _: 100 * n, "drops": lambda n: 9 * n}, 400_000),
        ({"pool": lambda n, _: 0, "drops": lambda n: 9 * n}, 400_000),
        ({"pool": lambda n, _: 0, "drops": lambda n: 0, "kept": lambda t: t % 3 == 0}, 40_000),
        ({"pool": lambda n, _: 100 * n + n * n % 97, "drops": lambda n: 77}, 40_000),
        ({"pool": lambda n, _: n // 50 * 5000, "drops": lambda n: 0}, 40_000),
        ({"pool": lambda n, _: 100 * (n % 200), "drops": lambda n: 0}, 40_000),
    ],
    ids=["both", "pool", "drops", "no pool", "network", "chance", "polled pool", "reset"],
)
def test_lost_samples_are_made_up_for_and_shown(decoded, habit, packets):
    result = decoded(agent(**habit))
    assert result.health.ipv4 == pytest.approx(packets, rel=0.03)
    is_shown = any("samples" in text for text in result.warnings)
    assert is_shown == (packets > 40_000 or "kept" in habit)


def test_an_agent_s_drops_go_to_the_source_whose_pool_shows_them(decoded):
    datagrams = agent(lambda n, s: 1000 * n if s == 1 else 99 * n, lambda n: 9 * n, sources=(1, 3))
    assert decoded(datagrams).health.ipv4 == pytest.approx(440_000, rel=0.04)


def test_an_outage_is_not_made_up_for_in_one_instant(decoded):
    datagrams = agent(lambda n, _: 0, lambda n: 0, kept=lambda tick: not 10 <= tick < 90)
    assert decoded(datagrams).health.ipv4 < 20 * 400 + 2 * 4000


PLAIN = w.Template(10, 256, BASIC)
TURNED = replace(PLAIN, fields=BASIC[1::-1] + BASIC[2:])


def router(template, rate, port, seconds, sequence=lambda t: t):
    """It sends its template and its rate once, and then a record of one packet each second."""
    options = w.Template(10, 300, [(149, 4), (34, 4)], scopes=1)
    told = template.set + (options.set + options.data((0, rate)) if rate else b"")
    datagrams = [(at(seconds[0]), w.message(10, told, sent=1), ROUTER, port(seconds[0]))]
    for t in seconds:
        data = w.message(10, template.data((A, B, 1, 1)), sequence=sequence(t), sent=EPOCH + t)
        datagrams.append((at(t + 0.5), data, ROUTER, port(t)))
    return datagrams


@pytest.mark.parametrize("rate", [None, 7])
@pytest.mark.parametrize("seconds", [range(10), range(4, 14)])
def test_exporters_behind_one_address_keep_their_own_templates_and_rates(decoded, rate, seconds):
    first = router(PLAIN, 100, lambda t: 1000, range(10))
    second = router(TURNED, rate, lambda t: 2000, seconds)
    flows = decoded(sorted(first + second, key=lambda each: each[0])).flows
    assert Counter(flow[:3] for flow in flows) == {(A, B, 100): 10, (B, A, rate or 1): 10}


@pytest.mark.parametrize(
    ("port", "sequence"),
    [
        (lambda t: 1000 + (t > 5), lambda t: t),
        (lambda t: 1000 + (t > 5), lambda t: t % 6),
        (lambda t: 1000 + t, lambda t: t),
        (lambda t: 1000 + t, lambda t: 0),
        (lambda t: 1000 + t % 3, lambda t: t),
    ],
    ids=["once", "and restarts", "every time", "and numbers nothing", "in turn"],
)
def test_an_exporter_that_changes_its_port_keeps_its_templates_and_rates(decoded, port, sequence):
    flows = decoded(router(PLAIN, 100, port, range(90), sequence)).flows
    assert flows == [(A, B, 100, 100)] * 90
