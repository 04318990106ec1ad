"""Sampled headers, against dpkt's reading of the same bytes."""

from collections import Counter

import dpkt
import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

from hhhd.counting import SampledPacket
from hhhd.match import FIRST_FRAGMENT, LATER_FRAGMENT, UNFRAGMENTED
from hhhd.native.packet._headers import shares_by
from hhhd.prefix import WIDTH, Prefix
from hhhd.signature.headers import ABSENT, decode, first_alike, within
from hhhd.signature.table import tabulate
from tests.signature.traffic import ACK, FIN, PSH, SYN, Traffic

PORTS, BYTE = st.integers(0, 65535), st.integers(0, 255)
TRANSPORTS = st.one_of(
    st.builds(dpkt.tcp.TCP, sport=PORTS, dport=PORTS, flags=BYTE),
    st.builds(dpkt.udp.UDP, sport=PORTS, dport=PORTS),
    st.builds(dpkt.icmp.ICMP, type=BYTE),
)
NUMBERS = {dpkt.tcp.TCP: 6, dpkt.udp.UDP: 17, dpkt.icmp.ICMP: 1}


def by_dpkt(data):
    """Addresses, protocol, ports, flags, ICMP type and length."""
    if data[0] >> 4 == 4:
        ip = dpkt.ip.IP(data)
        length = ip.len
    else:
        ip = dpkt.ip6.IP6(data)
        length = 40 + ip.plen
    fields = (getattr(ip.data, name, ABSENT) for name in ("sport", "dport", "flags", "type"))
    return (ip.src, ip.dst, ip.p, *fields, length)


def ours(data):
    ((version, src, dst, *fields, _, length, _, _, _),) = one(data).tolist()
    return (*(address.ljust(WIDTH[version] // 8, b"\0") for address in (src, dst)), *fields, length)


def one(data):
    return decode([SampledPacket("", 0, 1500, data)])


@seed(1)
@given(TRANSPORTS, st.integers(0, 10), st.binary(min_size=8, max_size=8), st.integers(0, 2))
def test_ipv4_is_read_as_dpkt_reads_it(transport, options, addresses, kind):
    ip = dpkt.ip.IP(
        src=addresses[:4], dst=addresses[4:], p=NUMBERS[type(transport)], data=transport
    )
    ip.hl, ip.opts = 5 + options, bytes(4 * options)
    ip.mf, ip.offset = kind == FIRST_FRAGMENT, 185 * (kind == LATER_FRAGMENT)
    assert ours(bytes(ip)) == by_dpkt(bytes(ip))
    assert one(bytes(ip))["fragment"] == kind


@seed(1)
@given(TRANSPORTS, st.lists(st.sampled_from([0, 43, 60]), max_size=3), st.binary(min_size=32))
def test_ipv6_is_read_as_dpkt_reads_it(transport, extensions, addresses):
    first, *others = *extensions, {1: 58}.get(NUMBERS[type(transport)], NUMBERS[type(transport)])
    rest = b"".join(bytes([each, 0, 1, 4, 0, 0, 0, 0]) for each in others) + bytes(transport)
    data = b"\x60\0\0\0" + len(rest).to_bytes(2) + bytes([first, 64]) + addresses[:32] + rest
    assert ours(data) == by_dpkt(data)


def tcp(flags, weight=1, *, cut=None, synthetic=False):
    data = Traffic().tcp(bytes(4), 50000, 443, flags, 9000)[0][14:cut]
    return SampledPacket("", 0, 1514, data, weight, synthetic)


def test_a_header_that_ends_after_its_ports_still_has_them():
    rows = decode([tcp(SYN, cut=38)])[["dst_port", "tcp_flags", "fragment"]]
    assert rows.tolist() == [(443, ABSENT, UNFRAGMENTED)]


@pytest.mark.parametrize(
    ("weight", "synthetic", "length"), [(1, False, 9000), (6, False, 1500), (6, True, ABSENT)]
)
def test_a_length_is_that_of_one_packet_or_none(weight, synthetic, length):
    assert decode([tcp(ACK, weight, synthetic=synthetic)])["length"] == length


def test_a_flow_record_stands_for_packets_with_each_of_its_flags():
    rows = tabulate([tcp(SYN | PSH | FIN | ACK, 12, synthetic=True), tcp(SYN, synthetic=True)])
    expected = [(SYN, 1), (FIN | ACK, 1), (ACK, 5), (ACK | PSH, 5), (SYN, 1)]
    assert rows[["tcp_flags", "weight"]].tolist() == expected


def test_a_length_that_no_packet_has_is_kept():
    huge = [tcp(SYN)._replace(wire_length=length) for length in (2**32 - 1, 2**64 - 1)]
    assert tabulate(huge)["wire_length"].tolist() == [2**32 - 1, 2**63 - 1]


ADDRESSES = st.builds(
    lambda size, start, last: start.ljust(size - 1, b"\0") + bytes([last]),
    st.sampled_from([4, 16]),
    st.sampled_from([b"", b"\x0a", b"\x0a\0\x01", b"\xff\xff\xff"]),
    st.integers(0, 3),
)


def sent_by(address, weight=1, length=60):
    start = b"\x45" + bytes(11) if len(address) == 4 else b"\x60" + bytes(7)
    return SampledPacket("", 0, length, start + address + bytes(len(address)), weight)


@seed(1)
@given(st.lists(ADDRESSES), ADDRESSES, st.integers(0, 128))
def test_rows_are_within_the_prefixes_that_cover_them(addresses, network, length):
    def host(address):
        return Prefix(4 if len(address) == 4 else 6, int.from_bytes(address), 8 * len(address))

    prefix = host(network).ancestor(length % (8 * len(network) + 1))
    found = within(decode(map(sent_by, addresses)), "src", prefix)
    assert found.tolist() == [prefix.covers(host(address)) for address in addresses]


@seed(1)
@given(st.lists(st.tuples(ADDRESSES, st.integers(1, 9), st.sampled_from([60, 1500]))))
def test_rows_are_grouped_as_a_counter_groups_them(sent):
    rows, keys = decode(sent_by(*each) for each in sent), [(a, size) for a, _, size in sent]
    assert first_alike(rows, "src", "wire_length").tolist() == [keys.index(key) for key in keys]
    packets, sizes = Counter(), Counter()
    for address, weight, length in sent:
        packets[address, length] += weight
        sizes[address, length] += weight * length
    expected = {
        key: pytest.approx((packets[key] / packets.total(), sizes[key] / sizes.total()))
        for key in packets
    }
    assert list(shares_by(rows, ("src", "wire_length")).items()) == list(expected.items())


@pytest.mark.parametrize("fields", [(), ("weight",), (1,), ("src",) * 5])
def test_rows_are_grouped_only_by_a_few_known_fields(fields):
    with pytest.raises(ValueError, match="field"):
        shares_by(decode([tcp(SYN)]), fields)
