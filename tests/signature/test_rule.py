"""A rule's forms: JSON, and the text for each tool."""

import json
import subprocess

import pytest

from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.export.codec import decode, encode
from hhhd.signature import Rule, Shares, Signature
from tests.support.needs import needs_programs, needs_root

TERMS = [
    {},
    {"protocol": "udp", "src_port": [123], "length": ["400-500"]},
    {"protocol": ["tcp", "udp"], "dst_port": ["not 80", "not 443"]},
    {"tcp_flags": ["syn ack", "rst"], "src_port": [80, 443]},
    {"tcp_flags": "!syn !ack !psh !ece !cwr !urg !fin !rst"},
    {"tcp_flags": "any"},
    {"protocol": "icmp", "icmp_type": [3, 11]},
    {"protocol": ["not tcp", "not udp"]},
    *({"fragment": kind} for kind in (True, False, "first", "later", "not first", "not later")),
]
SIDES = [
    {"dst": "198.18.8.0/22"},
    {"dst": "2001:db8::1/128", "src": "2001:db8:1::/48"},
    {"dst": "198.18.8.0/22", "spared": ["192.0.2.53/32", "203.0.113.0/24"]},
    {"src": "2001:db8::1/128", "spared": ["2001:db8:1::/48"]},
]
RULES = [Rule.from_json(sides | term) for sides in SIDES for term in TERMS]


def test_a_rule_is_ready_to_paste():
    assert Rule.from_json(
        {"dst": "198.18.8.0/22", "protocol": "udp", "src_port": 123}
    ).as_json() == {
        "dst": "198.18.8.0/22",
        "protocol": "udp",
        "src_port": [123],
        "filter": "dst net 198.18.8.0/22 and udp src port 123",
        "nftables": ["ip daddr 198.18.8.0/22 udp sport 123 ip frag-off & 0x1fff == 0"],
        "flowspec": "destination 198.18.8.0/22; protocol [ =17 ]; source-port [ =123 ];",
    }


def test_rules_come_back_from_their_json_and_from_the_state_file():
    assert [Rule.from_json(json.loads(json.dumps(rule.as_json()))) for rule in RULES] == RULES
    signature = Signature(tuple(RULES), 0.98, None, (Shares(0.5, None),) * len(RULES), 256, 7)
    incident = Incident("1", "dst", RULES[0].dst, 1, (), 0, 0, signature=signature)
    event = IncidentEvent("incident_updated", 0, incident)
    assert decode(encode(event), IncidentEvent) == event


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ({"protocol": "udp"}, "needs a dst prefix"),
        ({"dst": "198.18.0.0/16", "src": "2001:db8::/32"}, "of one family"),
        ({"dst": "198.18.0.0/16; accept"}, "does not appear to be"),
        ({"dst": "2001:db8::/32", "length": 30}, "no packet can match"),
        ({"dst": "198.18.0.0/16", "not": "syn"}, "rules to say"),
    ],
)
def test_a_bad_rule_is_refused_with_its_cause(data, cause):
    with pytest.raises(ValueError, match=cause):
        Rule.from_json(data)


@needs_root
@needs_programs("nft", "unshare")
def test_nftables_takes_every_form():
    lines = [f"{match} drop" for rule in RULES for match in rule.nftables]
    table = "\n".join(["table inet t {", "chain c {", *lines, "}", "}", ""])
    command = ["unshare", "--net", "nft", "-f", "-"]
    assert subprocess.run(command, input=table, text=True, capture_output=True).stderr == ""


@pytest.mark.parametrize(
    ("rules", "coverage", "collateral", "caveat"),
    [
        (1, 0.99, 0.001, None),
        (1, 0.8, 0.001, "partial"),
        (1, 0.8, 0.02, "collateral"),
        (1, 0.99, None, "usual_unknown"),
        (0, 0.0, 0.0, "indistinct"),
    ],
)
def test_a_signature_says_how_it_falls_short(rules, coverage, collateral, caveat):
    found = Signature(tuple(RULES[:rules]), coverage, collateral).as_json()
    assert (found.get("caveat"), "note" in found) == (caveat, caveat is not None)
