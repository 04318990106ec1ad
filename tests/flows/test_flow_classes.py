"""Classes of traffic on flow export: libpcap's answer, or none where a record lacks the field."""

import random

import pytest

from hhhd.counting import PACKETS, SECOND, SampleRequest, Scope
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.replay import FlowReplay
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.match import CLASSES, FIRST_FRAGMENT, LATER_FRAGMENT, Fields, protocol_in
from tests.support import classes
from tests.support import flow_wire as w
from tests.support.flow_routers import at, capture
from tests.support.network import SOURCE

OPTIONAL = {"src_port", "dst_port", "tcp_flags", "icmp_type", "fragment", "length"}


def as_sflow(packet):
    return w.sflow(w.flow_sample(w.raw_header(packet.plain)))


def as_section(packet):
    template = w.Template(10, 256, [(w.IP_SECTION, w.VARIABLE)])
    return w.message(10, template.set, template.data([packet.frame[14:]]))


def as_record(packet, version=10, lacking=()):
    fields, is_ipv6 = packet.fields, packet.version == 6
    size = 16 if is_ipv6 else 4
    elements = [
        ("src", w.SRC6 if is_ipv6 else w.SRC, size, SOURCE[packet.version]),
        ("dst", w.DST6 if is_ipv6 else w.DST, size, packet.destination),
        ("packets", w.PACKETS, 4, 1),
        ("length", w.BYTES, 4, fields.length),
        ("protocol", w.PROTOCOL, 1, protocol_in(packet.version, fields.protocol)),
        ("src_port", w.SRC_PORT, 2, fields.src_port),
        ("dst_port", w.DST_PORT, 2, fields.dst_port),
        ("tcp_flags", w.TCP_FLAGS, 2, fields.tcp_flags),
        ("icmp_type", 178 if is_ipv6 else 176, 1, fields.icmp_type),
        ("fragment", 88, 2, 185 * (fields.fragment == LATER_FRAGMENT)),
        ("fragment", 197, 1, 0x20 * (fields.fragment == FIRST_FRAGMENT)),
    ]
    kept = [element for element in elements if element[0] not in lacking]
    template = w.Template(version, 256, [element[1:3] for element in kept])
    return w.message(version, template.set, template.data([each[3] or 0 for each in kept]))


def source_of(tmp_path, scopes, datagrams):
    path = capture(tmp_path / "f.pcap", [(at(0), datagram) for datagram in datagrams])
    captures = Captures([str(path)], warn=print)
    return FlowReplay(FlowSettings(), scopes, [(1, "pps")], captures, 100 * SECOND)


def counted(tmp_path, scopes, datagrams):
    """For each scope: 1 or 0 for each packet, and how many could not be judged."""
    source = source_of(tmp_path, scopes, datagrams)
    source.place([classes.EACH_HOST] * len(scopes))
    by_scope = zip(*(interval.counts for interval in source.intervals()), strict=True)
    return [
        (sum(c.cells[PACKETS] for c in counts).tolist(), sum(c.unjudged for c in counts))
        for counts in by_scope
    ]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("told", [as_sflow, as_section, as_record, lambda p: as_record(p, 9)])
def test_classes_and_random_terms_give_libpcap_s_answer(tmp_path, told, seed):
    sent, scopes = classes.packets(seed), classes.scopes(seed)
    expected = [(classes.libpcap_answer(scope.match, sent), 0) for scope in scopes]
    assert counted(tmp_path, scopes, map(told, sent)) == expected


@pytest.mark.parametrize("seed", range(3))
def test_a_record_that_lacks_a_field_is_judged_without_it_or_counted_as_unjudged(tmp_path, seed):
    rng, scopes = random.Random(seed), classes.scopes(seed)[1:]
    datagrams, known = [], []
    for packet in classes.packets(seed):
        lacking = set(rng.sample(sorted(OPTIONAL), rng.randrange(4)))
        if packet.fields.protocol == 1 and "icmp_type" in lacking:
            lacking.add("dst_port")  # or the type would be read from there
        if packet.fields.fragment == LATER_FRAGMENT and "fragment" in lacking:
            lacking |= OPTIONAL - {"length"}  # or the zeros in them would be read
        if rng.random() < 0.05:
            lacking |= {"protocol"} | OPTIONAL - {"fragment", "length"}
        datagrams.append(as_record(packet, lacking=lacking))
        known.append(packet.fields._replace(**dict.fromkeys(lacking)))
    verdicts = [[scope.match.matches(fields) for fields in known] for scope in scopes]
    expected = [([int(bool(v)) for v in each], each.count(None)) for each in verdicts]
    assert counted(tmp_path, scopes, datagrams) == expected
    assert any(unjudged for _, unjudged in expected)


def test_netflow5_tells_fragments_and_icmp_by_its_ports_and_may_have_no_flags(tmp_path):
    rows = [(17, (0, 0)), (17, (123, 9)), (1, (0, 0x0800)), (6, (9, 80))]
    records = [
        w.netflow5_record(SOURCE[4], f"198.18.0.{n}", 1, 100, ports=ports, protocol=protocol)
        for n, (protocol, ports) in enumerate(rows)
    ]
    scopes = [Scope("dst", match=CLASSES[name]) for name in ("fragments", "reflection", "syn")]
    answers = counted(tmp_path, scopes, [w.netflow5(*records)])
    assert (answers[0][0][:4], answers[0][1]) == ([1, 0, 0, 0], 3)
    assert answers[1][0][1] == 1
    assert (sum(answers[2][0]), answers[2][1]) == (0, 1)


@pytest.mark.parametrize(
    ("lacking", "length"), [((), 40), (("tcp_flags",), 24), (("src_port", "dst_port"), 20)]
)
def test_a_rebuilt_header_ends_before_the_first_field_that_is_lacking(tmp_path, lacking, length):
    packet = classes.Packet(4, "198.18.0.1", Fields(6, 9, 80, 0, None, 0, 100), b"", b"")
    source = source_of(tmp_path, [Scope("dst")], [as_record(packet, lacking=lacking)])
    source.sample([SampleRequest("key", 0, None, 1)])
    (sample,) = [sample for _ in source.intervals() for sample in source.take_samples()]
    assert len(sample.header) == length
