"""Replay, `exact` and flow export count for each class just the packets that libpcap takes."""

import numpy as np
import pytest

from hhhd.counting import PACKETS, SampleRequest, Scope
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.flows.records import FlowRecords
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.match import CLASSES, LATER_FRAGMENT, protocol_in
from hhhd.native.census import Census
from hhhd.native.tally import Tally
from hhhd.prefix import Prefix
from tests.support import flow_wire as wire
from tests.support.captures import START, ethernet, ip, pcap, saved
from tests.support.classes import EACH_HOST, libpcap_answer, packets, scopes
from tests.support.flow_routers import capture
from tests.support.network import SOURCE

ICMP_TYPE = {4: 176, 6: 178}
FRAGMENT_OFFSET, FRAGMENT_FLAGS = 88, 197


def read(folder, frames):
    (path,) = saved(folder, pcap((START, *frame) for frame in frames))
    return list(Captures([str(path)], warn=print).batches())


def exported(folder, datagrams):
    path = capture(folder / "flows.pcap", [(START, datagram) for datagram in datagrams])
    return list(FlowRecords(FlowSettings(), Captures([str(path)], warn=print), False).batches())


def as_captured(folder, sent):
    return read(folder, [(packet.frame,) for packet in sent])


def as_sflow(folder, sent):
    samples = (wire.flow_sample(wire.raw_header(packet.frame)) for packet in sent)
    return exported(folder, [wire.sflow(each, sequence=n) for n, each in enumerate(samples)])


def as_ipfix(folder, sent):
    datagrams = []
    for number, (version, destination, fields, *_) in enumerate(sent):
        addresses = (
            [(wire.SRC, 4), (wire.DST, 4)] if version == 4 else [(wire.SRC6, 16), (wire.DST6, 16)]
        )
        values = {
            wire.PACKETS: 1,
            wire.BYTES: fields.length,
            wire.PROTOCOL: protocol_in(version, fields.protocol),
            wire.SRC_PORT: fields.src_port or 0,
            wire.DST_PORT: fields.dst_port or 0,
            wire.TCP_FLAGS: fields.tcp_flags or 0,
            ICMP_TYPE[version]: fields.icmp_type or 0,
            FRAGMENT_OFFSET: int(fields.fragment == LATER_FRAGMENT),
            FRAGMENT_FLAGS: 0x20 * bool(fields.fragment),
        }
        narrow = wire.PROTOCOL, ICMP_TYPE[version], FRAGMENT_FLAGS
        elements = [(element, 1 if element in narrow else 2) for element in values]
        template = wire.Template(10, 256 + version, addresses + elements)
        data = template.data((SOURCE[version], destination, *values.values()))
        datagrams.append(wire.message(10, template.set, data, sequence=number, sent=START // 10**9))
    return exported(folder, datagrams)


def counted(scope, batches):
    tally = Tally(scope)
    tally.place(EACH_HOST)
    for batch in batches:
        tally.add(batch)
    return tally.take()


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("source", [as_captured, as_sflow, as_ipfix])
def test_every_class_takes_what_libpcap_does(tmp_path, source, seed):
    sent, each = packets(seed), scopes(seed)
    batches, census = source(tmp_path, sent), Census(each)
    for batch in batches:
        census.add(batch)
    for scope, tables in zip(each, census.tables(), strict=True):
        wanted, counts = libpcap_answer(scope.match, sent), counted(scope, batches)
        assert (counts.cells[PACKETS].tolist(), counts.unjudged) == (wanted, 0), str(scope.match)
        hosts = [*(tables[4][:, 0] >> np.uint64(32)) % 256, *(tables[6][:, 1] + np.uint64(256))]
        assert sorted(hosts) == np.flatnonzero(wanted).tolist()


@pytest.mark.parametrize("copies", [1, 100])
def test_a_packet_that_is_cut_before_the_field_is_counted_as_unjudged(tmp_path, copies):
    syn = ethernet(ip(dst="198.18.0.1", protocol=6, payload=bytes(13) + b"\x02" + bytes(6)))
    elsewhere = ethernet(ip(dst="198.18.9.1", protocol=6, payload=bytes(20)))
    endless = ethernet(ip("2001:db8::", "2001:db8::1", 60, bytes([60, 0, 0, 0, 0, 0, 0, 0]) * 20))
    frames = [(syn[:48], 60), (syn[:47], 60), (syn[:34], 60), (elsewhere[:34], 60), (endless,)]
    batches = read(tmp_path, frames * copies)
    watch = Prefix.parse("198.18.0.0/24"), Prefix.parse("2001:db8::/32")
    for name, wanted in {"syn": (1, 3), "tcp": (3, 1), "reflection": (0, 1)}.items():
        scope = Scope("dst", watch, match=CLASSES[name])
        counts, census = counted(scope, batches), Census([scope])
        census.add(batches[0])
        assert (counts.packets, counts.unjudged) == (wanted[0] * copies, wanted[1] * copies)
        assert census.unjudged() == [counts.unjudged]


def test_a_flow_record_without_flags_is_not_taken_for_one_with_none(tmp_path):
    template = wire.Template(10, 256, [*wire.BASIC, (wire.PROTOCOL, 1)])
    data = template.data((SOURCE[4], "198.18.0.1", 7, 420, 6), (SOURCE[4], "198.18.0.2", 1, 60, 17))
    counts = counted(
        Scope("dst", match=CLASSES["syn"]),
        exported(tmp_path, [wire.message(10, template.set, data)]),
    )
    assert (counts.packets, counts.unjudged) == (0, 7)


def test_a_sample_is_of_the_class_unless_it_asks_for_any(tmp_path):
    sent = packets(0)
    (batch,), tally = as_captured(tmp_path, sent), Tally(Scope("dst", match=CLASSES["syn"]))
    for any_class, wanted in (False, libpcap_answer(CLASSES["syn"], sent)), (True, [1] * 512):
        samples = tally.sample(batch, SampleRequest("", 0, None, 512, any_class), 512)
        headers = [packet.frame[14:142] for packet, one in zip(sent, wanted, strict=True) if one]
        assert [sample.header for sample in samples] == headers
