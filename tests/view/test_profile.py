"""What a sample shows, against dpkt's packets and tshark's reading of real floods."""

import subprocess
from collections import Counter
from datetime import datetime

import pytest
from dpkt.ip import IP
from dpkt.tcp import TCP
from dpkt.udp import UDP
from hypothesis import given
from hypothesis import strategies as st

from hhhd.counting import SampledPacket
from hhhd.detect.profile.labels import FEWEST_PACKETS
from hhhd.detect.profile.summary import MAX_ENTRIES, summarise
from hhhd.match import FIRST_FRAGMENT, LATER_FRAGMENT, UNFRAGMENTED
from hhhd.signature.headers import ABSENT, decode
from tests.support.command import json_lines
from tests.support.needs import CAPTURES, needs_captures, needs_programs

SYN, ACK = 0x02, 0x10


def packet(payload, src=1, dst=7, size=60, weight=1, **fields):
    protocol = {TCP: 6, UDP: 17}.get(type(payload), 17)
    ip = IP(src=src.to_bytes(4), dst=dst.to_bytes(4), **({"p": protocol} | fields))
    return SampledPacket("", 0, size, bytes(ip) + bytes(payload), weight)


def ipv6(next_header, rest):
    header = b"\x60" + bytes(5) + bytes([next_header, 64]) + (5).to_bytes(16) + (9).to_bytes(16)
    return SampledPacket("", 0, 100, header + rest)


def profile(packets, by="dst"):
    return summarise(decode(packets), by)


def many(payload, count=40, **options):
    return [packet(payload, src=n * 0x05000001, **options) for n in range(count)]


@pytest.mark.parametrize(
    ("packets", "label"),
    [
        (many(TCP(flags=SYN)), "SYN flood"),
        (many(TCP(flags=SYN | 0xC0)), "SYN flood"),
        (many(TCP(flags=SYN | ACK)), "SYN-ACK reflection"),
        (many(TCP(flags=SYN)) + many(TCP(flags=SYN | ACK)), "SYN and SYN-ACK flood"),
        (many(UDP(sport=53), size=1200), "DNS reflection"),
        (many(UDP(sport=123), size=482), "NTP reflection"),
        (many(UDP(sport=53), 10, size=1400) + many(TCP(flags=ACK)), "DNS reflection"),
        (
            many(UDP(sport=53), 10, size=1500, mf=1) + many(b"", size=1500, offset=185),
            "DNS reflection",
        ),
        (many(b"", offset=185), "Fragment flood"),
        (many(bytes(8), p=1), "ICMP flood"),
        (many(TCP(flags=ACK), size=1500), None),
        (many(UDP(sport=443), size=1300), None),
        (many(UDP(sport=53), size=120), None),
        ([packet(UDP(sport=53), size=1200)] * 40, None),
        (many(TCP(flags=SYN)) + many(TCP(flags=ACK)), None),
        (many(TCP(flags=SYN), FEWEST_PACKETS - 1), None),
    ],
)
def test_a_label_is_given_only_where_it_is_evident(packets, label):
    assert profile(packets).get("label") == label


def test_a_server_that_answers_many_is_no_reflector():
    answers = [packet(UDP(sport=53), dst=n << 20, size=1200) for n in range(40)]
    assert "label" not in profile(answers, "src")
    assert profile(answers[:1] * 40, "src")["label"] == "DNS reflection"


def test_shares_count_each_packet_by_its_weight():
    packets = [packet(TCP(dport=80, flags=SYN), size=60, weight=30)] * 3
    found = profile([*packets, packet(UDP(dport=53), size=1460, weight=10, mf=1)])
    assert found["protocols"] == [
        {"protocol": "tcp", "share": 0.9, "byte_share": 0.27},
        {"protocol": "udp", "share": 0.1, "byte_share": 0.73},
    ]
    assert [(port["protocol"], port["port"]) for port in found["dst_ports"]] == [
        ("tcp", 80),
        ("udp", 53),
    ]
    assert found["tcp_flags"][0]["flags"] == "SYN"
    assert found["sizes"] == {"min": 60, "median": 60, "mean": 200, "max": 1460}
    assert found["fragments"] == 0.1


def test_the_other_side_gives_a_host_and_a_subnet_but_no_spoofed_spray():
    sources = [0x0A000001] * 30 + [0xC6120400 + 8 * n for n in range(32)]
    sources += [n * 0x06000101 for n in range(38)]
    assert profile([packet(UDP(), src=source) for source in sources])["other_side"] == {
        "addresses": 71,
        "prefixes": [
            {"prefix": "10.0.0.1/32", "share": 0.3},
            {"prefix": "198.18.4.0/25", "share": 0.16},
            {"prefix": "198.18.4.128/25", "share": 0.16},
        ],
    }


def test_lists_are_bounded():
    ports = profile([packet(UDP(dport=n % 10)) for n in range(100)])["dst_ports"]
    assert len(ports) == MAX_ENTRIES


def test_ports_are_found_behind_options_and_extensions_but_not_in_later_fragments():
    udp = bytes(UDP(sport=53, dport=9))
    hop_by_hop, first, later = bytes([44, 0, *[0] * 6]), b"\x11\0\0\x01", b"\x11\0\x05\xa8"
    packets = [
        packet(UDP(sport=53, dport=9), hl=6, opts=bytes(4)),
        ipv6(0, hop_by_hop + first + bytes(4) + udp),
        ipv6(51, bytes([17, 1, *[0] * 10]) + udp),
        ipv6(44, later + bytes(4) + udp),
        packet(UDP(sport=53), offset=185),
    ]
    assert decode(packets)[["protocol", "src_port", "dst_port", "fragment"]].tolist() == [
        (17, 53, 9, UNFRAGMENTED),
        (17, 53, 9, FIRST_FRAGMENT),
        (17, 53, 9, UNFRAGMENTED),
        (17, ABSENT, ABSENT, LATER_FRAGMENT),
        (17, ABSENT, ABSENT, LATER_FRAGMENT),
    ]


@given(st.lists(st.tuples(st.sampled_from(b"\x45\x4f\x40\x60"), st.binary(max_size=127))))
def test_any_bytes_give_a_profile(starts):
    packets = [SampledPacket("", 0, len(rest), bytes([first]) + rest) for first, rest in starts]
    headers = decode(packets)
    assert summarise(headers, "dst")["packets"] == len(headers)


def tshark(path, *fields):
    command = ["tshark", "-nr", path, "-oip.defragment:FALSE", "-Tfields", "-Eoccurrence=f"]
    command += ["-c5000", *(f"-e{field}" for field in fields)]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return [line.split("\t") for line in text.splitlines()]


@needs_captures
@needs_programs("tshark")
@pytest.mark.parametrize(
    ("name", "label", "side", "protocol", "port"),
    [
        ("flood-syn-spoofed.pcap", "SYN flood", "dst", "tcp", 25565),
        ("flood-dns-fragmented.pcap", "DNS reflection", "src", "udp", 53),
        ("flood-synack-reflection.pcap", "SYN-ACK reflection", "src", "tcp", 80),
        ("flood-snmp.pcapng", "SNMP reflection", "src", "udp", 161),
    ],
)
def test_real_floods_get_their_label_and_the_ports_that_tshark_reads(
    name, label, side, protocol, port
):
    path = CAPTURES / "traffic" / name
    events = json_lines("replay", path, "--by", "dst")
    victim = [event for event in events if event.get("prefix") == "10.10.10.10/32"]
    assert [event["event"] for event in victim[:2]] == ["detected", "incident_opened"]
    found = next(e["profile"] for e in victim if e["event"] == "updated" and "profile" in e)
    assert found["label"] == victim[-1].get("profile", found)["label"] == label
    assert any(e["event"] == "incident_updated" and e.get("profile") == found for e in victim)
    lead = found[f"{side}_ports"][0]
    assert (lead["protocol"], lead["port"]) == (protocol, port)

    # The sample is the packets that follow the alert.
    rows = tshark(path, "frame.time_epoch", "ip.dst", "ip.proto", f"{protocol}.{side}port")
    since = datetime.fromisoformat(victim[0]["time"]).timestamp()
    after = [row for row in rows if row[1] == "10.10.10.10" and float(row[0]) >= since]
    seen = Counter((number, value) for *_, number, value in after[: found["packets"]])
    expected = seen[{"tcp": "6", "udp": "17"}[protocol], str(port)] / found["packets"]
    assert lead["share"] == pytest.approx(expected, abs=0.02)


@needs_captures
def test_a_root_server_at_work_gets_no_label():
    events = json_lines("replay", CAPTURES / "traffic" / "dnsroot-nsd-60s.pcap")
    profiles = [event["profile"] for event in events if "profile" in event]
    assert profiles
    assert not any("label" in found for found in profiles)
