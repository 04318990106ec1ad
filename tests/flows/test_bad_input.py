"""Malformed datagrams, and each limit."""

import json
import struct

import pytest

from hhhd.errors import InputError
from hhhd.ingest.flows.exporters import FORGOTTEN_AFTER, MAX_EXPORTERS, Exporters
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.flows.templates import dump_templates, load_templates
from hhhd.native.flow._flows import Backlog
from hhhd.prefix import Prefix
from tests.support import flow_wire as w
from tests.support.captures import FRAME
from tests.support.flow_routers import ROUTER, at
from tests.support.flow_wire import BASIC

ROW = ("10.0.0.1", "10.0.0.2", 5, 500)
V9, IPFIX = w.Template(9, 256, BASIC), w.Template(10, 256, BASIC)
SOUND = {
    "sflow": w.sflow(*[w.flow_sample(w.sampled_ip(*ROW[:2], 100), rate=5)] * 2),
    "netflow5": w.netflow5(*[w.netflow5_record(*ROW)] * 2),
    "ipfix": w.message(10, IPFIX.set, IPFIX.data(ROW), IPFIX.data(ROW)),
}


class Fed:
    def __init__(self, *datagrams, **settings):
        self.exporters = Exporters(FlowSettings(**settings), Backlog(10_000, False))
        self.feed(*datagrams)

    def feed(self, *datagrams, time=0, sender=ROUTER, port=2055):
        for datagram in datagrams:
            self.exporters.receive(sender, port, datagram, at(time))
        self.exporters.review(at(time))
        return self

    @property
    def row(self):
        return self.exporters.rows(at(0))[0]

    @property
    def health(self):
        return self.exporters.health("")


@pytest.mark.parametrize("datagram", SOUND.values(), ids=SOUND)
def test_a_datagram_cut_anywhere_is_counted_and_skipped_whole(datagram):
    fed = Fed(*(datagram[:length] for length in range(len(datagram))), datagram)
    assert fed.health.skipped == {"not_flow_export": 8, "bad_datagram": len(datagram) - 8}
    assert fed.health.ipv4 == 10


@pytest.mark.parametrize(
    ("datagram", "reason"),
    [
        (w.message(9, V9.set, V9.data(ROW), struct.pack("!HH", 256, 0)), "bad_datagram"),
        (w.message(10, struct.pack("!HH", 256, 3)), "bad_datagram"),
        (b"\0\x0a\0\0" + bytes(12), "bad_datagram"),
        (w.sflow()[:-4] + w.words(-1) + w.words(1, 0) * 100, "bad_datagram"),
        (w.sflow(w.words(1) + w.opaque(w.words(0, 0, 1, 0, 0, 0, 0, -1))), "bad_record"),
        (
            w.sflow(w.flow_sample(w.words(1) + w.opaque(w.words(1, 64, 0, -1) + FRAME))),
            "bad_record",
        ),
        (
            w.message(
                10, w.Template(10, 256, [(82, w.VARIABLE)]).set, w.as_set(256, b"\xff\xff\xff")
            ),
            "bad_record",
        ),
        (w.message(9, w.Template(9, 256, [(w.BYTES, 0)] * 3).set), "bad_template"),
        (w.message(9, w.Template(9, 256, []).set), "bad_template"),
        (w.message(10, w.Template(10, 2, BASIC).set), "bad_template"),
        (w.message(10, w.Template(10, 256, BASIC, scopes=5).set), "bad_template"),
        (w.message(10, w.as_set(2, struct.pack("!HHHH", 256, 60_000, 1, 4))), "bad_template"),
        (w.message(10, w.Template(10, 256, [(w.BYTES, 1)] * 513).set), "bad_template"),
    ],
)
def test_each_fault_has_a_reason(datagram, reason):
    fed = Fed(datagram)
    assert (fed.row.drops, fed.row.templates > 0, fed.health.ipv4) == (
        {reason: 1},
        reason == "bad_record" and datagram[1] == 10,
        0,
    )


def test_a_length_that_runs_past_its_set_discredits_the_whole_set():
    template = w.Template(10, 256, [*BASIC, (82, w.VARIABLE)])
    record = template.record(*ROW, b"name")
    fed = Fed(w.message(10, template.set, w.as_set(256, record + record[:-1])))
    assert (fed.health.ipv4, fed.row.drops) == (0, {"bad_record": 1})


def test_the_widest_template_is_taken():
    template = w.Template(10, 256, [(210, 1)] * 508 + BASIC)
    assert Fed(w.message(10, template.set, template.data([0] * 508 + [*ROW]))).health.ipv4 == 5


def test_records_are_not_read_by_a_template_that_a_bad_one_replaced():
    fed = Fed(w.message(9, V9.set, w.Template(9, 256, []).set, V9.data(ROW)))
    assert (fed.health.ipv4, fed.row.missing_templates) == (0, 1)


def test_two_ipfix_messages_may_share_a_datagram():
    assert Fed(SOUND["ipfix"] * 2).health.ipv4 == 20


def test_data_waits_for_its_template_and_its_rate():
    rate = w.Template(9, 300, [(1, 4), (34, 4)], scopes=1)
    fed = Fed(w.message(9, V9.data(ROW), rate.data((0, 100))))
    fed.feed(w.message(9, V9.set, rate.set), time=60)
    assert (fed.health.ipv4, fed.row.missing_templates, fed.row.drops) == (500, 2, {})


def test_waiting_data_is_searched_once_for_all_the_messages_of_a_datagram():
    """So it is read by the last of these templates, each in its own domain."""
    stale = w.Template(10, 256, [(210, 16)])
    fed = Fed(*(w.message(10, IPFIX.data(ROW), domain=n) for n in (1, 2, 3)))
    fed.feed(b"".join(w.message(10, t.set, domain=n) for t in (stale, IPFIX) for n in (1, 2)))
    assert (fed.health.ipv4, fed.row.drops) == (10, {})


def test_data_does_not_wait_for_ever_or_without_bound():
    fed = Fed(*[w.message(9, V9.data(ROW))] * 1030)
    assert fed.row.drops == {"no_template": 6}
    assert fed.feed(time=131).row.drops == {"no_template": 1030}


def test_waiting_data_is_bounded_over_all_exporters():
    fed, large = Fed(), w.message(9, w.as_set(256, b"\1" * 60_000))
    for host in range(40):
        fed.feed(*[large] * 16, sender=f"10.0.0.{host}")
    assert fed.health.skipped["no_template"] == 40 * 16 - (32 << 20) // 60_048


def test_domains_templates_and_samplers_are_capped():
    domains = Fed(*(w.message(10, domain=n) for n in range(257)))
    assert domains.row.drops == {"too_many_domains": 1}
    templates = Fed(*(w.message(9, w.Template(9, 256 + n, BASIC).set) for n in range(1025)))
    assert (templates.row.templates, templates.row.drops) == (1024, {"too_many_templates": 1})
    rates = w.Template(10, 300, [(302, 2), (34, 1)], scopes=1)
    samplers = Fed(w.message(10, rates.set, rates.data(*((n, 9) for n in range(2049)))))
    assert samplers.row.drops == {"too_many_samplers": 2}


def test_unused_templates_make_way():
    fed = Fed(*(w.message(9, w.Template(9, 256 + n, BASIC).set) for n in range(1024)))
    fed.feed(w.message(9, V9.data(ROW)), time=3000)
    fed.feed(w.message(9, w.Template(9, 5000, BASIC).set), time=3700)
    assert (fed.row.templates, fed.row.drops) == (2, {})


def test_templates_are_bounded_over_all_exporters():
    wide = w.Template(10, 256, [((9, 1), w.VARIABLE)] * 512).set
    datagrams = [w.message(10, wide[:4] + (256 + n).to_bytes(2) + wide[6:]) for n in range(1000)]
    fed = Fed()
    for host in range(6):
        fed.feed(*datagrams, sender=f"10.0.0.{host}")
    rows = fed.exporters.rows(at(0))
    assert 5000 < sum(row.templates for row in rows) < (32 << 20) // (512 * 12)
    assert rows[-1].drops["too_many_templates"] > 0


def test_exporters_are_capped_until_some_fall_silent():
    fed = Fed()
    for host in range(MAX_EXPORTERS + 1):
        fed.exporters.receive(f"2001:db8::{host + 1:x}", 2055, SOUND["netflow5"], at(0))
    assert fed.health.skipped == {"too_many_exporters": 1}
    later = FORGOTTEN_AFTER / 1e9 + 1
    fed.feed(time=later).feed(SOUND["netflow5"], time=later)
    assert [row.address for row in fed.exporters.rows(at(later))] == [ROUTER]
    assert fed.health.ipv4 == 10 * (MAX_EXPORTERS + 1)


@pytest.mark.parametrize(
    ("datagram", "step"),
    [
        (lambda n: w.sflow(sequence=n), 1),
        (lambda n: w.netflow5(*[w.netflow5_record(*ROW)] * 2, sequence=n), 2),
        (lambda n: w.message(9, V9.set, V9.data(ROW, ROW), sequence=n), 1),
        (lambda n: w.message(10, IPFIX.set, IPFIX.data(ROW, ROW), sequence=n), 2),
    ],
)
def test_sequence_gaps_are_told_from_wraps_and_restarts(datagram, step):
    assert Fed(*(datagram(n * step) for n in (-2, -1, 0, 1, 2, 0, 1))).row.sequence_gaps == 0
    assert Fed(*(datagram(n * step) for n in (0, 1, 3, 4, 9))).row.sequence_gaps == 2


def saved():
    rate = w.Template(10, 300, [(302, 2), (34, 4)], scopes=1)
    return Fed(w.message(10, IPFIX.set, rate.set, rate.data((1, 100)), domain=7))


def test_templates_and_rates_survive_a_restart():
    before, after = saved(), Fed()
    data = dump_templates(before.exporters)
    load_templates(after.exporters, data, at(-1))
    assert after.exporters.rows(at(0)) == []
    assert after.feed(w.message(10, IPFIX.data(ROW), domain=7)).health.ipv4 == 500
    assert dump_templates(after.exporters) == data


def test_the_first_format_of_saved_templates_still_loads():
    wire = IPFIX.set[4:].hex()
    state = {"templates": [[3, 7, 0, wire]], "rates": [[3 << 48 | 3 << 40 | 7, 0, 100.0]]}
    fed = Fed()
    load_templates(fed.exporters, json.dumps({"version": 1, "exporters": {ROUTER: state}}), at(0))
    assert fed.feed(w.message(10, IPFIX.data(ROW), domain=7)).health.ipv4 == 500


def test_sources_and_paths_are_capped():
    header = w.raw_header(FRAME)
    samples = [w.flow_sample(header, source=n, input=0) for n in range(16_385)]
    fed = Fed(*(w.sflow(*samples[n : n + 400]) for n in range(0, 16_385, 400)))
    assert (fed.row.records, fed.row.drops["too_many_interfaces"]) == (16_385, 1)


def test_an_exporter_that_is_no_longer_allowed_is_not_restored():
    fed = Fed(allow=(Prefix.parse("10.0.0.0/8"),))
    load_templates(fed.exporters, dump_templates(saved().exporters), at(0))
    assert fed.feed(SOUND["ipfix"]).health.skipped == {"not_allowed": 1}


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: data[:-9],
        lambda data: b"\xff" + data,
        lambda data: b"[" * 100_000,
        lambda data: b"[]",
        lambda data: data.replace(b'"version": 2', b'"version": 3'),
        lambda data: data.replace(b"100.0", b"-1"),
        lambda data: data.replace(b"[0, 3, 7,", b"[0, 0, 7,"),
        lambda data: data.replace(b"[0, 3, 7,", b"[1, 3, 7,"),
        lambda data: data.replace(ROUTER.encode(), b"router"),
    ],
)
def test_damaged_state_is_refused(damage):
    with pytest.raises(InputError, match="the saved templates are"):
        load_templates(Fed().exporters, damage(dump_templates(saved().exporters)), at(0))
