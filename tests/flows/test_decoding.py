"""What each format can say, and which rate and filter applies."""

import struct

import pytest

from hhhd.ingest.flows.settings import ExporterSettings
from hhhd.prefix import Prefix
from tests.support import flow_wire as w
from tests.support.captures import ethernet, ip, udp
from tests.support.flow_routers import ROUTER
from tests.support.flow_wire import BASIC

A, B, A6, B6 = "10.0.0.1", "10.0.0.2", "2001:db8::1", "2001:db8::2"
FRAME = ethernet(ip(A, B))
both_versions = pytest.mark.parametrize("version", [9, 10])


def one(version, fields, *values, **header):
    template = w.Template(version, 256, fields)
    return w.message(version, template.set, template.data(values), **header)


def options(version, fields, *rows, **header):
    template = w.Template(version, 300, fields, scopes=1)
    return w.message(version, template.set, template.data(*rows), **header)


def router(**settings):
    return {"exporters": (ExporterSettings(Prefix.parse(ROUTER), **settings),)}


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize(
    ("record", "addresses"),
    [
        (w.raw_header(FRAME, 500), (A, B)),
        (w.raw_header(ip(A6, B6), 500, protocol=12), (A6, B6)),
        (w.raw_header(b"\0\1\1\xff" + ip(A, B), 500, protocol=13), (A, B)),
        (w.raw_header(b"\xff\x03\0\x21" + ip(A, B), 500, protocol=14), (A, B)),
        (w.sampled_ip(A, B, 500), (A, B)),
        (w.sampled_ip(A6, B6, 500), (A6, B6)),
    ],
)
def test_sflow_samples(decode, record, addresses, expanded):
    vendor = w.words(4413 << 12 | 1) + w.opaque(b"odd")
    counters = w.words(2) + w.opaque(bytes(12))
    sample = w.flow_sample(vendor, record, rate=1000, expanded=expanded)
    assert decode(w.sflow(counters, sample, agent=A6)).flows == [(*addresses, 1000, 500_000)]


def test_a_sample_with_two_descriptions_is_one_packet(decode):
    sample = w.flow_sample(w.sampled_ip(A, B, 46), w.raw_header(FRAME, 64))
    assert decode(w.sflow(sample)).flows == [(A, B, 1, 64)]


def test_what_is_skipped_is_counted_as_the_traffic_that_it_stands_for(decode):
    records = [w.raw_header(ethernet(bytes(28), 0x806))], [w.raw_header(FRAME[:20])], []
    decoded = decode(w.sflow(*(w.flow_sample(*each, rate=100) for each in records)))
    assert decoded.skipped == {"not_ip": 100, "truncated": 100, "no_addresses": 100}
    assert decoded.health.packets == 300


def test_decap_opens_sampled_tunnels(decode):
    frame = ethernet(ip("192.0.2.7", "192.0.2.8", 17, udp(4789, bytes(8) + FRAME)))
    datagram = w.sflow(w.flow_sample(w.raw_header(frame, 200)))
    assert decode(datagram).flows == [("192.0.2.7", "192.0.2.8", 1, 200)]
    assert decode(datagram, decap=True).flows == [(A, B, 1, 200)]


def test_netflow5_takes_its_rate_from_under_the_mode_bits(decode):
    datagram = w.netflow5(w.netflow5_record(A, B, 3, 300), rate=0x4000 | 100)
    assert decode(datagram).flows == [(A, B, 300, 30_000)]


@both_versions
def test_reduced_sizes_zero_lengths_and_padding(decode, version):
    template = w.Template(version, 256, [(82, 0), *BASIC[:2], (w.PACKETS, 1), (w.BYTES, 3)])
    data = template.data((b"", A, B, 7, 70_000), padding=3)
    assert decode(w.message(version, template.set, data)).flows == [(A, B, 7, 70_000)]


def test_variable_and_enterprise_fields_are_stepped_over(decode):
    fields = [(82, w.VARIABLE), ((9, w.BYTES), 4), *BASIC, ((9, 7), w.VARIABLE)]
    template = w.Template(10, 256, fields)
    data = template.data((b"x" * 300, 99, A, B, 1, 60, b""), (b"", 99, B, A, 2, 120, b"name"))
    assert decode(w.message(10, template.set, data)).flows == [(A, B, 1, 60), (B, A, 2, 120)]


@pytest.mark.parametrize(
    "elements",
    [
        (w.PACKETS, w.BYTES, (w.REVERSE, w.PACKETS), (w.REVERSE, w.BYTES)),
        (86, 85, (w.REVERSE, 86), (w.REVERSE, 85)),
        (298, 231, 299, 232),
    ],
)
def test_a_biflow_counts_each_way(decode, elements):
    fields = [*BASIC[:2], *((element, 8) for element in elements)]
    assert decode(one(10, fields, A, B, 1, 60, 5, 7000)).flows == [(A, B, 1, 60), (B, A, 5, 7000)]
    assert decode(one(10, fields, A, B, 0, 0, 5, 7000)).skipped == {}


def test_counts_that_are_told_twice_are_counted_once(decode):
    fields = [(85, 4), (231, 4), (232, 4), (23, 4), *BASIC]
    assert decode(one(9, fields, 9000, 20, 40, 60, A, B, 1, 60)).flows == [(A, B, 1, 60)]


def test_bytes_alone_stand_for_the_fewest_packets_that_could_carry_them(decode):
    assert decode(one(9, [*BASIC[:2], (231, 4)], A, B, 3001)).flows == [(A, B, 3, 3001)]


def test_sections_of_frames_and_of_packets(decode):
    packet = ip(A, B, payload=bytes(80))
    frames = one(10, [(w.FRAME_SIZE, 2), (w.FRAME_SECTION, w.VARIABLE)], 900, FRAME)
    packets = one(10, [(w.IP_SECTION, 40)], packet[:40], domain=1)
    assert decode(frames, packets).flows == [(A, B, 1, 100), (A, B, 1, 900)]


def test_records_without_counts_or_addresses_have_their_own_reasons(decode):
    datagrams = one(9, BASIC[:2], A, B), one(10, BASIC[2:], 7, 700), one(10, BASIC, A, B, -1, -1)
    huge = one(10, [*BASIC[:2], (w.PACKETS, 8)], A, B, -1)
    assert decode(*datagrams, huge).skipped == {"no_counts": 1, "no_addresses": 7, "implausible": 1}


@both_versions
def test_templates_belong_to_one_exporter_and_one_domain(decode, version):
    plain, turned = (
        w.Template(version, 256, BASIC),
        w.Template(version, 256, BASIC[1::-1] + BASIC[2:]),
    )
    data = plain.data((A, B, 1, 60))
    decoded = decode(
        w.message(version, plain.set, domain=1),
        w.message(version, turned.set, domain=2),
        w.message(version, data, domain=1),
        w.message(version, data, domain=2),
        (w.message(version, data, domain=1), "2001:db8::7"),
    )
    assert decoded.flows == [(A, B, 1, 60), (B, A, 1, 60)]
    assert decoded.skipped == {"no_template": 1}


def test_a_template_is_replaced_but_never_withdrawn(decode):
    old, new = w.Template(10, 256, BASIC), w.Template(10, 256, BASIC[:3])
    withdrawal = w.as_set(2, struct.pack("!HHHH", 256, 0, 2, 0))
    sets = old.set, withdrawal, old.data((A, B, 1, 60)), new.set, new.data((B, A, 2))
    assert decode(w.message(10, *sets)).flows == [(A, B, 1, 60), (B, A, 2, 0)]


@pytest.mark.parametrize(
    ("fields", "values", "rate"),
    [
        ([(34, 4)], [100], 100),
        ([(50, 2)], [100], 100),
        ([(305, 4), (306, 4)], [1, 99], 100),
        ([(305, 4), (306, 4)], [3, 7], 10 / 3),
        ([(307, 4), (308, 4)], [10, 90], 10),
        ([(305, 4), (309, 4), (310, 4)], [1, 2, 512], 256),
        ([(311, 8)], [struct.pack("!d", 0.01)], 100),
        ([(311, 4)], [struct.pack("!f", 0.125)], 8),
        ([(311, 8)], [struct.pack("!d", float("nan"))], 1),
        ([(34, 4)], [0], 1),
    ],
)
def test_each_way_to_tell_a_rate(decode, fields, values, rate):
    in_options = options(10, [(149, 4), *fields], [0, *values]), one(10, BASIC, A, B, 30, 3000)
    in_record = one(10, BASIC + fields, A, B, 30, 3000, *values)
    expected = [(A, B, round(30 * rate), round(3000 * rate))]
    assert decode(*in_options).flows == decode(in_record).flows == expected


@pytest.mark.parametrize(
    ("version", "scope", "field"),
    [(10, 302, 302), (10, w.INPUT, w.INPUT), (9, 2, w.INPUT)],
)
def test_rates_go_by_sampler_or_by_interface(decode, version, scope, field):
    rates = options(version, [(scope, 4), (34, 4)], (1, 10), (2, 200), domain=0)
    flows = [one(version, [*BASIC, (field, 2)], A, B, 1, 1, key, domain=5) for key in (1, 2, 3)]
    assert [flow[2] for flow in decode(rates, *flows).flows] == [1, 10, 200]


def test_a_domain_s_own_rate_comes_before_another_s(decode):
    rates = [options(9, [(1, 4), (34, 4)], (0, 10 * n), domain=n) for n in (1, 2)]
    assert decode(*rates, one(9, BASIC, A, B, 1, 1, domain=1)).flows == [(A, B, 10, 10)]


def test_a_record_that_names_no_sampler_takes_the_only_one(decode):
    rate = options(9, [(1, 4), (w.SAMPLER, 1), (50, 4)], (0, 7, 512))
    assert decode(rate, one(9, BASIC, A, B, 1, 1)).flows == [(A, B, 512, 512)]


def test_defaults_fill_in_and_an_override_wins(decode):
    told, untold = (w.netflow5(w.netflow5_record(A, B, 1, 1), rate=rate) for rate in (10, 0))

    def rates(**settings):
        return [flow[2] for flow in decode(told, untold, **settings).flows]

    assert rates(default_sampling_rate=50) == [10, 50]
    assert rates(default_sampling_rate=50, **router(default_sampling_rate=70)) == [10, 70]
    wide = ExporterSettings(Prefix.parse("192.0.2.0/24"), sampling_rate=3)
    assert rates(exporters=(wide,)) == [3, 3]
    assert rates(exporters=(wide, *router(sampling_rate=99)["exporters"])) == [99, 99]


def test_only_allowed_exporters_count(decode):
    datagram = w.netflow5(w.netflow5_record(A, B, 5, 500))
    decoded = decode(datagram, (datagram, "192.0.3.1"), allow=(Prefix.parse("192.0.2.0/24"),))
    assert (decoded.health.ipv4, decoded.skipped) == (5, {"not_allowed": 1})


@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({"input_interfaces": (9, 1, 5)}, [1, 4]),
        ({"output_interfaces": (3,)}, [2, 4]),
        ({"direction": "ingress"}, [1, 2]),
        ({"direction": "egress", "input_interfaces": (5,)}, [4]),
    ],
)
@pytest.mark.parametrize("protocol", ["sflow", "ipfix"])
def test_filters_by_interface_and_direction(decode, settings, kept, protocol):
    paths = [(1, 1, 2, 0), (2, 2, 3, 0), (4, 5, 3, 1)]
    fields = [*BASIC, (w.INPUT, 4), (w.OUTPUT, 4), (w.DIRECTION, 1)]
    header = w.raw_header(FRAME)
    datagrams = [
        w.sflow(w.flow_sample(header, rate=n, source=(into, out)[way], input=into, output=out))
        if protocol == "sflow"
        else one(10, fields, A, B, n, 1, into, out, way)
        for n, into, out, way in paths
    ]
    decoded = decode(*datagrams, **router(**settings))
    assert [flow[2] for flow in decoded.flows] == kept
    assert decoded.skipped == {"filtered": 7 - sum(kept)}
