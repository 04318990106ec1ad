"""Each router holds every rule that the floods of `../shared/tools/score-rules` lead to."""

import runpy
import zlib

import pytest

from hhhd.signature import Rule
from tests.mitigation.peering import Peering, mitigation_of
from tests.mitigation.routers import HHHD_AS, Bird, Frr, Gobgpd, direct_link, needs_routers
from tests.support.command import json_lines
from tests.support.needs import CAPTURES, PROJECT, needs_captures
from tests.support.network import needs_network

pytestmark = [needs_routers, needs_network, needs_captures, pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def rules(tmp_path_factory):
    """The rules of every signature, since a person may approve one that hhhd does not send."""
    tool = runpy.run_path(str(CAPTURES.parent / "tools" / "score-rules"))
    folder = tmp_path_factory.mktemp("floods")
    config = (PROJECT / "config" / "hhhd.yaml").read_text()
    (folder / "hhhd.yaml").write_text(config.replace("baseline: true", "baseline: {learn: 60s}"))
    found, calm = {}, tool["CALM"]
    for name, (kind, profile, seconds, build) in tool["CASES"].items():
        if kind == "honest":
            continue
        tool["reseed"](1, zlib.crc32(name.encode()))
        packets = tool["join"](
            tool["usual"](profile, calm + seconds + 2), build(calm, calm + seconds)
        )
        capture = tool["write"](folder / "flood.pcap", packets)
        events = json_lines("replay", "--config", folder / "hhhd.yaml", capture)
        own = [rule for event in events for rule in event.get("signature", {}).get("rules", ())]
        assert own or kind == "alike", f"{name} has no rule"
        found |= {each.id: each for each in (mitigation_of(Rule.from_json(rule)) for rule in own)}
    return list(found.values())


@pytest.mark.parametrize("asn", [HHHD_AS, 64500], ids=["ibgp", "direct-ebgp"])
@pytest.mark.parametrize("kind", [Bird, Gobgpd, Frr])
def test_every_rule_is_held_without_a_reset(tmp_path, rules, kind, asn):
    with (
        direct_link() as link,
        kind(tmp_path, asn, link=link) as router,
        Peering(router) as peering,
    ):
        peering.want(rules)
        peering.wait_for()
        status = peering.status()
        router.wait_for(status["routes"])
        print(f"{status['rules']} rules in {status['routes']} routes")
        assert (peering.status()["failures"], peering.status()["detail"]) == (0, "")
