"""What a peer is sent, worked out without a session: routes, next hops and the cause of a reset."""

from dataclasses import replace
from ipaddress import ip_address, ip_interface

import pytest

from hhhd.export.offlimits import InterfaceAddress
from hhhd.mitigation.bgp.next_hops import NextHop, blackhole_next_hop
from hhhd.mitigation.bgp.resets import SETTLE_SECONDS, ResetFinder
from hhhd.mitigation.bgp.routes import plan_routes
from hhhd.mitigation.settings import PeerSettings
from hhhd.prefix import Prefix
from tests.mitigation.peering import mitigation

VICTIM = "198.18.0.80"
LOCAL_AS = 65000
PEER = PeerSettings(ip_address("198.19.0.1"), 64500, divert_next_hop=ip_address("198.19.0.9"))
RANDOM_PORTS = {"protocol": "udp", "dst_port": ["not 53", "not 123", "not 443"]}


def planned(*mitigations, **keys):
    return plan_routes(mitigations, replace(PEER, **keys), {4: NextHop("192.0.2.1")})


def test_a_long_rule_is_split_and_each_part_has_the_exceptions():
    rule = mitigation(dst=VICTIM, spared=["203.0.113.0/24"], **RANDOM_PORTS)
    victim, spared = f"destination {VICTIM}/32; ", "source 203.0.113.0/24; "
    low = "protocol [ =17 ]; destination-port [ >=0&<=52 >=54&<=122 ];"
    high = "protocol [ =17 ]; destination-port [ >=124&<=442 >=444&<=65535 ];"
    assert {(route.nlri, route.is_exception) for route in planned(rule).routes[rule.id]} == {
        (victim + low, False),
        (victim + high, False),
        (victim + spared + low, True),
        (victim + spared + high, True),
    }
    assert len(planned(rule, max_operators=8).routes[rule.id]) == 2
    assert len(planned(rule, max_operators=1).routes[rule.id]) == 8


def test_a_rule_that_does_not_fit_is_left_out_whole_and_takes_no_room():
    trusted = [str(Prefix(4, number << 9, 24)) for number in range(1, 20_000)]
    large = mitigation(dst=VICTIM, protocol="udp", spared=trusted)
    small, blackhole = mitigation(dst=VICTIM, protocol="gre"), mitigation("blackhole", dst=VICTIM)
    plan = planned(large, small, blackhole, max_routes=1)
    assert (set(plan.left_out), set(plan.routes)) == ({large.id}, {small.id, blackhole.id})


def test_a_blackhole_takes_the_place_of_a_diversion_of_the_same_prefix():
    blackhole, divert = (mitigation(kind, dst="198.18.0.0/24") for kind in ("blackhole", "divert"))
    assert list(planned(divert).routes) == [divert.id]
    assert list(planned(blackhole, divert).routes) == [blackhole.id]


def addresses(*links):
    for number, link in enumerate(links):
        for each in map(ip_interface, link.split()):
            yield InterfaceAddress(
                number, Prefix.parse(str(each.ip)), Prefix.parse(str(each.network))
            )


OWN = list(
    addresses(
        "127.0.0.1/8 ::1/128",
        "198.19.0.2/24 198.19.0.3/24 fe80::2/64 fd00::2/64",
        "198.19.1.2/24 fe80::3/64",
    )
)
DISCARD = "192.0.2.1", "100::1"


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, ("198.19.0.2", "fd00::2")),
        ({"address": "fd00::1"}, ("198.19.0.2", "fd00::2")),
        ({"local_address": "198.19.0.3"}, ("198.19.0.3", "fd00::2")),
        ({"next_hop": "198.19.0.66"}, ("198.19.0.66", "fd00::2")),
        ({"asn": LOCAL_AS}, DISCARD),
        ({"address": "203.0.113.1"}, DISCARD),
        ({"address": "127.0.0.9"}, DISCARD),
        ({"address": "198.19.0.3"}, DISCARD),
        ({"local_address": "198.19.1.2"}, DISCARD),
    ],
)
def test_this_host_is_the_next_hop_only_for_a_directly_connected_ebgp_peer(keys, expected):
    peer = replace(PEER, **{k: v if k == "asn" else ip_address(v) for k, v in keys.items()})
    found = [blackhole_next_hop(version, LOCAL_AS, peer, OWN) for version in (4, 6)]
    assert found == list(map(NextHop, expected))


def test_a_link_without_an_address_of_the_family_is_named():
    peer = replace(PEER, address=ip_address("198.19.1.1"))
    assert "set next_hop6" in blackhole_next_hop(6, LOCAL_AS, peer, OWN).warning


def settle(rules, resets_on, complaint):
    """Runs a session for a while. Gives the rules that are refused, and the number of resets."""
    finder, held, resets = ResetFinder(), set(), 0
    finder.session_began(0)
    for step in range(400):
        finder.advance(now := step * SETTLE_SECONDS / 2)
        wanted = {r for r in rules if r not in finder.refused and not finder.is_suspect(r)}
        finder.sent(sorted(wanted - held), now)
        held = wanted
        if resets_on(held, step):
            finder.session_ended(now, held, complaint)
            held = {r for r in held if r not in finder.refused and not finder.is_suspect(r)}
            finder.session_began(now)
            resets += 1
    return set(finder.refused), resets


RULES = [f"rule {number}" for number in range(50)]


@pytest.mark.parametrize("complaint", ["a route is not accepted", None])
@pytest.mark.parametrize("bad", [{"rule 17"}, {"rule 0", "rule 49"}])
def test_the_rules_that_reset_a_peer_are_found_in_few_resets(bad, complaint):
    refused, resets = settle(RULES, lambda held, _: bad & held, complaint)
    assert refused == bad
    assert resets <= 7 * len(bad)


def test_a_complaint_about_the_only_new_rule_needs_no_second_reset():
    assert settle(RULES[:1], lambda held, _: held, "a route is not accepted") == ({RULES[0]}, 1)


@pytest.mark.parametrize("rules", [RULES[:1], RULES])
@pytest.mark.parametrize("falls", [lambda step: step == 0, lambda _: True], ids=["once", "always"])
def test_a_connection_that_fails_by_itself_is_blamed_on_no_rule(rules, falls):
    assert settle(rules, lambda _, step: falls(step), None)[0] == set()
