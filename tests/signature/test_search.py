"""The rules that are found from two samples, judged by tcpdump on packets that are in neither."""

import itertools

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from hhhd.counting import SECOND, SampledPacket
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from hhhd.signature import MAX_RULES
from hhhd.signature.comparison import Comparison
from hhhd.signature.evidence import Present
from hhhd.signature.headers import within
from hhhd.signature.table import in_class, share, tabulate
from hhhd.signature.usual import CAPACITY, FEWEST_USUAL, Usual, UsualTraffic
from tests.signature.traffic import FLOODS, SERVER, SERVER6, Traffic, captured, flood_in, taken
from tests.support.needs import CAPTURES, needs_captures, needs_programs

pytestmark = needs_programs("tcpdump")


def draw(stream, count):
    return [(0, *packet) for packet in itertools.islice(stream, count)]


def sampled(packets, **fields):
    return [SampledPacket("", int(time), size, data[14:], **fields) for time, data, size in packets]


def table(packets, **fields):
    return tabulate(sampled(packets, **fields))


def sign(flood, *, target=SERVER, usual=3000, game=15, times=5, match=None, earlier=(), **fields):
    """The signature of a stream that is so many `times` the honest traffic, and more of that."""
    traffic = Traffic(target)
    honest = traffic.honest(game)
    draw(honest, 1000)
    before = table(draw(honest, usual), **fields)
    mixed = traffic.mix((honest, 1), (flood, times))
    everything = counted = table(draw(mixed, 2048), **fields)
    if match:
        counted = table(draw(mixed, 6000))
        counted = counted[in_class(counted, match)]
    counted["time"] = np.arange(len(counted)) * SECOND // len(counted) // 2
    comparison = Comparison(Prefix.parse(target), "dst", Usual(before, before[:0]), match, False)
    present = Present(counted, everything, before[:0], 2 * len(counted), 5 * SECOND)
    return comparison.signature(comparison.judge(present, 2), earlier), draw(honest, 3000)


def flood_of(*names, target=SERVER):
    traffic = Traffic(target, seed=1)
    return traffic.mix(*((traffic.flood(FLOODS[name]), 1) for name in names))


def judge(flood, folder, **options):
    """Holds the stated shares to the truth, and gives the signature and the true shares."""
    signature, honest = sign(flood, **options)
    found = signature.as_json()
    coverage, collateral = taken(found, draw(flood, 4400), folder), taken(found, honest, folder)
    assert (signature.coverage, signature.collateral) == pytest.approx(
        (coverage, collateral), abs=0.03
    )
    assert len(signature.rules) <= MAX_RULES
    return signature, coverage, collateral


@pytest.mark.parametrize(
    ("names", "target", "rules"),
    [
        (["unknown port"], SERVER, 1),
        (["large DNS answers"], SERVER, 1),
        (["SYN to the web server"], SERVER, 1),
        (["large packets to the game"], SERVER, 1),
        (["random UDP"], SERVER, 1),
        (["random protocols"], SERVER, 1),
        (["ACK from one network"], SERVER, 1),
        (["NTP", "SYN to the web server", "GRE", "later fragments"], "10.10.8.0/22", 4),
        (["unknown port", "SYN to the web server", "ping", "later fragments"], SERVER6, 4),
    ],
)
def test_a_few_rules_take_the_flood_and_spare_the_rest(names, target, rules, tmp_path):
    signature, coverage, collateral = judge(
        flood_of(*names, target=target), tmp_path, target=target
    )
    assert (coverage >= 0.95, collateral <= 0.01, signature.caveat) == (True, True, None)
    assert len(signature.rules) <= rules


@needs_captures
@pytest.mark.parametrize(
    "names",
    [
        ["snmp.pcapng"],
        ["syn-slow.pcapng"],
        ["syn-spoofed.pcap"],
        ["synack-reflection.pcap"],
        ["snmp.pcapng", "synack-reflection.pcap"],
    ],
)
def test_real_floods_are_taken_or_the_signature_says_that_they_are_not(names, tmp_path):
    streams = [(flood_in(CAPTURES / "traffic" / f"flood-{n}", shuffle=True), 1) for n in names]
    signature, coverage, collateral = judge(Traffic().mix(*streams), tmp_path)
    assert collateral <= 0.01
    # Reflections come with "destination unreachable", which path MTU discovery needs.
    assert coverage >= 0.95 or (coverage >= 0.9 and signature.caveat == "partial")


@needs_captures
def test_the_victims_own_connections_in_a_real_flood_are_no_part_of_it(tmp_path):
    flood = captured(CAPTURES / "traffic" / "flood-dns-fragmented.pcap", shuffle=True)
    signature, packets = sign(flood)[0].as_json(), draw(flood, 4400)
    assert taken(signature, [each for each in packets if each[1][23] == 17], tmp_path) >= 0.95
    assert taken(signature, [each for each in packets if each[1][23] == 6], tmp_path) < 0.1


def test_a_rule_is_plain():
    (rule,) = sign(flood_of("unknown port"))[0].rules
    assert rule.filter == f"dst net {SERVER}/32 and udp src port 41794"


def test_a_rule_that_takes_honest_packets_says_how_many(tmp_path):
    signature, _, collateral = judge(flood_of("bare ACK to the web server"), tmp_path)
    assert (signature.caveat, collateral > 0.03) == ("collateral", True)


@pytest.mark.parametrize("match", [None, CLASSES["syn"], CLASSES["udp"]])
@pytest.mark.parametrize(
    ("crowd", "game"),
    [
        (Traffic.honest, 15),
        (Traffic.web, 15),
        (lambda traffic: traffic.web("45.9.0.0/16"), 15),
        (Traffic.quic, 15),
        (Traffic.game, 0.5),
    ],
)
def test_a_flash_crowd_gets_no_rule_even_on_a_small_service(crowd, game, match):
    signature, _ = sign(crowd(Traffic(seed=1)), game=game, match=match)
    assert (signature.rules, signature.caveat) == ((), "indistinct")


def test_a_class_has_the_collateral_of_all_the_traffic(tmp_path):
    flood = flood_of("SYN like a browser's")
    signature, coverage, collateral = judge(flood, tmp_path, times=0.1, match=CLASSES["syn"])
    assert coverage == 1
    assert 0.002 < collateral < 0.012
    assert signature.collateral == pytest.approx(collateral, abs=0.006)


@pytest.mark.parametrize(("name", "flood"), [("icmp", "ping"), ("fragments", "later fragments")])
@pytest.mark.parametrize("usual", [400, 1200])
def test_a_class_needs_few_usual_packets_or_none(name, flood, usual, tmp_path):
    options = {"times": 0.2, "match": CLASSES[name], "usual": usual}
    assert judge(flood_of(flood), tmp_path, **options)[1] >= 0.95


def test_without_the_usual_traffic_rules_are_narrow_and_collateral_is_unknown():
    signature, _ = sign(flood_of("unknown port"), usual=FEWEST_USUAL - 1)
    assert (signature.collateral, signature.caveat) == (None, "usual_unknown")
    assert [rule.term.src_port for rule in signature.rules] == [((41794, 41794),)]


def test_flow_records_give_no_rule_on_length():
    signature, _ = sign(flood_of("large packets to the game"), synthetic=True)
    assert signature.caveat == "indistinct"


def test_rules_stay_while_they_fit_and_go_when_they_do_not():
    (ntp,) = earlier = sign(flood_of("NTP"))[0].rules
    assert ntp in sign(flood_of("NTP", "unknown port"), earlier=earlier)[0].rules
    assert ntp not in sign(flood_of("unknown port"), earlier=earlier)[0].rules


HEADERS = st.lists(st.binary(min_size=19, max_size=44), min_size=1, max_size=8)


@seed(1)
@settings(max_examples=40, deadline=None)
@given(
    HEADERS,
    HEADERS,
    st.sampled_from([1, 6, 17, 200]),
    st.booleans(),
    st.sampled_from(["src", "dst"]),
)
def test_any_headers_give_a_signature(usual, present, protocol, synthetic, by):
    def rows(starts):
        headers = [b"\x45" + start[:8] + bytes([protocol]) + start[9:] for start in starts]
        packets = [SampledPacket("", 0, 0, h, 1 + h[1], synthetic) for h in headers]
        return tabulate(packets * FEWEST_USUAL)

    before, now = rows(usual), rows(present)
    comparison = Comparison(Prefix(4, 0, 0), by, Usual(before, before[:0]), None, True)
    judgement = comparison.judge(Present(now, now, before, 1e5, SECOND), 2)
    assert 0 <= comparison.signature(judgement).coverage <= 1


def test_the_usual_sample_is_bounded_keeps_true_shares_and_favours_quiet_hosts():
    busy, quiet = Traffic(SERVER), Traffic("10.10.10.11")
    stream = busy.mix((busy.flood(FLOODS["NTP"]), 99.5), (quiet.flood(FLOODS["NTP"]), 0.5))
    packets, usual = sampled(draw(stream, 2000)), UsualTraffic("dst")
    for _ in range(40):
        usual.add(packets)
    assert len(usual) <= CAPACITY + len(packets)
    rows = usual.before(Prefix.parse("10.10.10.0/24"), 10 * SECOND).packets
    is_quiet = within(rows, "dst", Prefix.parse("10.10.10.11"))
    true_share = np.mean([packet.header[19] == 11 for packet in packets])
    assert share(rows, is_quiet) == pytest.approx(true_share, rel=0.35)
    assert is_quiet.mean() > 1.5 * true_share
