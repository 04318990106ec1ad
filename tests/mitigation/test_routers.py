"""What BIRD, gobgpd and FRR hold of the routes that a peer is sent."""

from ipaddress import ip_address

import pytest

from tests.mitigation.peering import Peering, mitigation
from tests.mitigation.routers import HHHD_AS, Bird, Frr, Gobgpd, direct_link, needs_routers
from tests.support.network import needs_network
from tests.support.servers import wait_until

pytestmark = [needs_routers, needs_network]

VICTIM, VICTIM6 = "198.18.0.80", "2001:db8::80"
RANDOM_PORTS = {"protocol": "udp", "dst_port": ["not 53", "not 123", "not 443"]}
TERMS = [
    RANDOM_PORTS | {"src_port": ["1024-3477", "3479-51819", "51821-65535"]},
    {"protocol": "udp", "src_port": [17, 19, 53, 123, 161, 389, 1900], "length": ["400-1500"]},
    {"protocol": ["not tcp", "not udp", "not icmp"]},
    {"tcp_flags": ["syn ack", "rst !ack", "fin psh urg"], "src_port": [80, 443]},
    {"tcp_flags": "syn ece !ack !psh !cwr !urg !fin !rst"},
    {"protocol": "icmp", "icmp_type": ["echo-request", "11-12"]},
    *({"fragment": kind} for kind in (True, False, "later", "not first")),
]
SCRUBBER = {
    "send": ("flowspec", "blackhole", "divert"),
    "divert_communities": ((64500, 100),),
    "divert_next_hop": ip_address("198.19.0.9"),
    "divert_next_hop6": ip_address("fd00:179::9"),
}


def every_kind():
    for dst, remote in (VICTIM, "203.0.113.0/24"), (VICTIM6, "2001:db8:ffff::/48"):
        yield from (mitigation(dst=dst, **term) for term in TERMS)
        yield mitigation(dst=dst, protocol="udp", src_port=53, spared=[remote])
        yield mitigation(dst=dst, protocol="gre", limit="1Mbps")
        yield mitigation(dst=dst, src=remote, protocol="esp", limit="100pps")
        yield mitigation(src=dst, protocol="udp", dst_port=80, spared=[remote])
        yield mitigation("blackhole", dst=dst)
    yield from (mitigation("divert", dst=dst) for dst in ("198.18.0.0/24", "2001:db8::/48"))


@pytest.mark.parametrize("asn", [HHHD_AS, 64500], ids=["ibgp", "direct-ebgp"])
@pytest.mark.parametrize("kind", [Bird, Gobgpd, Frr])
def test_every_kind_of_rule_is_held_without_a_reset(tmp_path, kind, asn):
    with (
        direct_link() as link,
        kind(tmp_path, asn, link=link) as router,
        Peering(router, **SCRUBBER) as peering,
    ):
        peering.want(every_kind())
        peering.wait_for()
        routes = router.wait_for(peering.status()["routes"])
        next_hops = ("192.0.2.1", "100::1") if asn == HHHD_AS else (link.HHHD, link.HHHD6)
        prefixes = f"{VICTIM}/32", f"{VICTIM6}/128", "198.18.0.0/24", "2001:db8::/48"
        for prefix, hop in zip(prefixes, (*next_hops, "198.19.0.9", "fd00:179::9"), strict=True):
            (route,) = (each for each in routes if each.lstrip("*> ").startswith(prefix))
            assert hop in route.split()
        if kind is not Frr:  # Its listing has no communities.
            assert sum("64500,100" in route.replace(":", ",") for route in routes) == 2
        peering.want([])
        router.wait_for(0)
        assert (peering.status()["failures"], peering.status()["detail"]) == (0, "")


def test_a_rule_on_which_the_peer_resets_is_left_out_and_costs_no_other(tmp_path):
    good = [mitigation(dst=VICTIM, protocol="udp", src_port=port) for port in (123, 161)]
    too_long = mitigation(dst=VICTIM, **RANDOM_PORTS)
    with Frr(tmp_path) as frr, Peering(frr, max_operators=20) as peering:
        peering.want([good[0], too_long])
        _, refused = peering.wait_for("installed", "refused")
        assert "reset the session" in refused.detail
        frr.wait_for(1)
        wait_until(lambda: str(too_long) in peering.status()["detail"], peering.status)
        resets = frr.resets
        assert resets <= 3

        # The rule is remembered when it returns after a probe.
        peering.want(good[:1])
        peering.want([*good, too_long])
        peering.wait_for("installed", "installed", "refused")
        frr.wait_for(2)
        assert frr.resets == resets


def test_a_changed_limit_or_exception_reaches_the_router(tmp_path):
    ntp = {"dst": VICTIM, "protocol": "udp", "src_port": 123}
    with Bird(tmp_path) as bird, Peering(bird) as peering:
        # The second is 1000 bytes a second, so the first two differ only in their unit.
        communities = {
            "1000pps": "0x800c0000, 0x447a0000",
            "8kbps": "0x80060000, 0x447a0000",
            None: "0x80060000, 0x0)",
        }
        for limit, community in communities.items():
            peering.want([mitigation(limit=limit, **ntp)])
            wait_until(lambda text=community: text in "".join(bird.routes()), bird.routes)
        assert "removed" not in bird.log

        peering.want([mitigation(spared=["203.0.113.1"], **ntp)])
        (exception,) = (route for route in bird.wait_for(2) if "src 203.0.113.1/32" in route)
        assert "ext_community" not in exception
        peering.want([mitigation(**ntp)])
        bird.wait_for(1)


def test_a_router_that_changes_its_policy_gets_the_routes_again_without_a_reset(tmp_path):
    with Bird(tmp_path) as bird, Peering(bird) as peering:
        peering.want([mitigation(dst=VICTIM, protocol="gre"), mitigation("blackhole", dst=VICTIM)])
        bird.wait_for(2)
        bird.change_import("none")
        bird.wait_for(0)
        bird.change_import("all")
        bird.wait_for(2)
        assert peering.status()["failures"] == 0


def test_each_rule_stands_as_it_really_does(tmp_path):
    router = Bird(tmp_path, families=["flow4", "ipv4"])
    keys = {"send": ("flowspec", "divert"), "divert_next_hop6": ip_address("100::9")}
    with Peering(router, max_routes=3, **keys) as peering:
        peering.want([mitigation("blackhole", dst=VICTIM)])
        assert peering.standings() == [None]
        peering.want(
            [
                mitigation(dst=VICTIM, **RANDOM_PORTS),
                mitigation(dst=VICTIM, protocol="gre", spared=["203.0.113.1"]),
                mitigation(dst=VICTIM6, protocol="gre"),
                mitigation("divert", dst="198.18.0.0/24"),
            ]
        )
        peering.wait_for("down", "down", "down", "down")
        with router:
            standings = peering.wait_for("installed", "refused", "refused", "refused")
            router.wait_for(2)
            assert [each.detail for each in standings[1:]] == [
                "its routes would not fit in the peer's max_routes of 3",
                "the peer does not take ipv6 flow routes",
                "the peer has no divert_next_hop",
            ]
            assert {"rules": 1, "routes": 2, "refused": 3}.items() <= peering.status().items()
        wait_until(lambda: peering.standings()[0].state == "down", peering.standings)
