"""Terms as they are written, and what they mean."""

import json
import random

import pytest
import yaml

from hhhd.match import CLASSES, Fields, dump, parse, tcpdump_filter
from tests.support.classes import libpcap_answer, libpcap_takes, packets, scopes, term
from tests.support.command import hhhd

SENT = packets(0)


@pytest.mark.parametrize("seed", range(4))
def test_the_reference_agrees_with_libpcap(seed):
    for scope in scopes(seed)[1:]:
        verdicts = [scope.match.matches(packet.fields) for packet in SENT]
        assert verdicts == libpcap_answer(scope.match, SENT), dump(scope.match)


@pytest.mark.parametrize(
    ("data", "text"),
    [
        ("tcp", "tcp"),
        ("udp", "udp"),
        ("icmp", "icmp"),
        ("syn", "tcp[tcpflags] & (tcp-syn|tcp-ack) = tcp-syn"),
        ("fragments", "ip[6] & 0x20 != 0 or ip[6:2] & 0x1fff != 0"),
        ({"class": "reflection", "src_port": "100-130"}, "udp and (src port 111 or src port 123)"),
        ({"protocol": "udp", "not": {"dst_port": [53, 443]}}, "udp and not dst port (53 or 443)"),
        ({"dst_port": "53-123"}, "(tcp or udp) and dst portrange 53-123"),
        ([{"icmp_type": 8}, {"length": "600-1400"}], "greater 614 or icmp[icmptype] = icmp-echo"),
        ({"not": "tcp"}, "not tcp"),
    ],
)
def test_a_match_means_what_one_would_write_for_tcpdump(data, text):
    sent = SENT[:256]
    verdicts = [parse(data).matches(packet.fields) for packet in sent]
    assert verdicts == libpcap_takes(text, [packet.frame for packet in sent])
    assert 0 < sum(verdicts) < len(sent)


def test_negation_and_conjunction_are_those_of_the_verdicts():
    rng, checked = random.Random(1), 0
    for _ in range(60):
        try:
            left, right = parse(term(rng, 1)), parse(term(rng, 1))
        except ValueError:
            continue
        difference, checked = left & ~right, checked + 1
        for packet in SENT[::4]:
            wanted = left.matches(packet.fields) and not right.matches(packet.fields)
            assert difference.matches(packet.fields) is wanted
    assert checked > 20


@pytest.mark.parametrize("seed", range(4))
def test_what_is_dumped_is_read_as_the_same(seed):
    for scope in scopes(seed)[1:]:
        assert parse(json.loads(json.dumps(dump(scope.match)))) == scope.match


def test_names_for_people():
    assert [str(match) for match in CLASSES.values()] == [*CLASSES]
    assert str(parse({"tcp_flags": ["syn", "not ack"]})) == "syn"
    ntp = parse({"protocol": "udp", "src_port": 123})
    assert (str(ntp), tcpdump_filter(ntp, 4)) == ("udp from port 123", "udp src port 123")


def test_a_missing_field_leaves_only_what_depends_on_it_open():
    cut = Fields(protocol=6, length=60)
    verdicts = {name: match.matches(cut) for name, match in CLASSES.items()}
    assert verdicts == dict.fromkeys(CLASSES, False) | {"tcp": True, "syn": None}
    assert parse(["syn", "tcp"]).matches(cut)


def check_config(folder, match, status):
    path = folder / "hhhd.yaml"
    path.write_text(f"detectors:\n  d:\n    by: dst\n    match: {match}\n")
    return hhhd("check-config", path, status=status)


@pytest.mark.parametrize(
    ("match", "message"),
    [
        ("sin", "no class is called 'sin'"),
        ("{protocol: udp, tcp_flags: syn}", "can never match"),
        ("{protocol: gre, dst_port: 80}", "can never match"),
        ("{fragment: later, src_port: 53}", "can never match"),
        ("{class: syn, not: tcp}", "can never match"),
        ("[udp, {length: 0-19}]", "match[1]: can never match"),
        ("{dst_port: [80, not 80]}", "can never match"),
        ("{dst_prot: 80}", "did you mean 'dst_port'"),
        ("{dst_port: 70000}", "a number up to 65535"),
        ("{dst_port: 90-80}", "a range such as"),
        ("{dst_port: []}", "needs a value"),
        ("{tcp_flags: syn syn}", "each once"),
        ("[]", "expected the name of a class"),
        (str([{"src_port": n, "dst_port": n} for n in range(33)]), "more than 32 alternatives"),
    ],
)
def test_a_mistake_is_named_at_its_line(tmp_path, match, message):
    said = check_config(tmp_path, match, 2).stderr
    assert message in said
    assert "line 4" in said


def test_the_effective_settings_show_a_match_that_reads_back(tmp_path):
    written = "[reflection, {tcp_flags: '!ack', dst_port: not 22}]"
    shown = yaml.safe_load(check_config(tmp_path, written, 0).stdout)["detectors"]["d"]["match"]
    assert parse(shown) == parse(yaml.safe_load(written))
