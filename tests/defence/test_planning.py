"""Which steps are planned for a flood, and how they are sized."""

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.defence import plan_defences
from hhhd.defence.clients import source_rates
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Signature, Verdict
from hhhd.signature.headers import ABSENT, HEADER, join

SERVER = Prefix.parse("198.18.0.80/32")
TCP, UDP, SYN, ACK = 6, 17, 0x02, 0x10
PLAYERS, FORGED, BOTS = range(1 << 24, (1 << 24) + 60), range(2 << 24, 3 << 24), 3 << 24
USUAL_PPS, FLOOD_PPS = 800, 30_000


def packets(count, sources, protocol=UDP, port=30120, flags=ABSENT, seconds=0.5):
    """`port` may be a range, like `sources`."""
    random = np.random.default_rng(count)
    rows = np.zeros(count, HEADER)
    chosen = random.integers(sources.start, sources.stop, count)
    rows["src"] = [int(each).to_bytes(4) for each in chosen]
    rows["dst"] = SERVER.network.to_bytes(4)
    rows["dst_port"] = random.choice(port, count) if isinstance(port, range) else port
    rows["src_port"] = random.integers(32768, 61000, count)
    rows["time"] = random.integers(seconds * SECOND, size=count)
    rows["version"], rows["protocol"], rows["tcp_flags"], rows["weight"] = 4, protocol, flags, 1
    return rows


def bots(number):
    return range(BOTS, BOTS + number)


VISITS = packets(1000, FORGED, TCP, 443, ACK, seconds=60)
USUAL = join([packets(3000, PLAYERS, seconds=60), VISITS])


def plan(present, verdict="hostile", usual=USUAL, hostile=None, rules=()):
    signature = Signature(rules, 1.0, 0.0, verdict=Verdict(verdict, "for a reason"))
    hostile = np.full(len(present), verdict == "hostile") if hostile is None else hostile
    return plan_defences(
        SERVER,
        present,
        usual,
        hostile=hostile,
        pps=FLOOD_PPS,
        usual_pps=USUAL_PPS if len(usual) else None,
        signature=signature,
    )


def automatic(plans):
    return [step.kind for each in plans for step in each.steps if not step.needs_approval]


@pytest.mark.parametrize(
    ("present", "if_hostile", "if_unclear"),
    [
        (packets(1024, FORGED, TCP, 443, SYN), ["syn_proxy"], ["syn_proxy"]),
        (packets(1024, FORGED, TCP, 443, ACK), ["drop_invalid"], ["drop_invalid"]),
        (packets(1024, FORGED), ["limit_new_sources"], ["limit_new_sources"]),
        (packets(128, FORGED), ["limit_new_sources"], []),
        (join([packets(824, FORGED), packets(200, PLAYERS)]), ["limit_new_sources"], []),
        (packets(1024, bots(200)), ["limit_sources", "limit_new_sources"], ["limit_sources"]),
        (packets(1024, bots(3)), ["limit_sources", "limit_new_sources"], []),
        (packets(1024, bots(3000)), ["limit_new_sources"], []),
        (packets(1024, PLAYERS), ["limit_sources"], []),
        (packets(1024, FORGED, port=9), [], []),
    ],
    ids=[
        "syn",
        "ack",
        "forged",
        "few samples",
        "clients surge too",
        "bots",
        "transfers",
        "crowd",
        "busy clients",
        "unused port",
    ],
)
def test_a_limit_needs_more_evidence_than_a_step_that_clients_pass(present, if_hostile, if_unclear):
    assert automatic(plan(present)) == if_hostile
    assert automatic(plan(present, "unclear")) == if_unclear
    assert plan(present, "honest") == ()


def test_limits_are_sized_from_the_usual_clients():
    (found,) = plan(packets(1024, bots(200)))
    each, new = (step.defence for step in found.steps)
    assert 30 < each.pps < 60
    assert (each.known, len(new.known), new.known[0]) == ((), 60, "1.0.0.0")
    assert found.honest_pps == pytest.approx(600)
    assert [step.shares.service_share for step in found.steps] == [0, 0]


def test_a_usual_client_far_busier_than_the_others_is_exempt():
    many, heavy = range(1 << 24, (1 << 24) + 300), range(9 << 24, (9 << 24) + 1)
    usual = join([packets(3000, many, seconds=60), packets(1000, heavy, seconds=60)])
    limit = plan(packets(1024, bots(200)), usual=usual)[0].steps[0].defence
    assert limit.pps < 60
    assert "9.0.0.0" in limit.known


def test_the_cost_to_a_service_of_passing_visitors_is_stated():
    usual = packets(3000, range(1 << 24, 2 << 24), seconds=60)
    (step,) = plan(packets(1024, FORGED), usual=usual)[0].steps
    assert (step.shares.service, step.shares.service_share > 0.99) == ("UDP port 30120", True)


def test_each_flood_gets_a_plan_and_the_honest_surge_beside_them_none():
    floods = [packets(300, FORGED, TCP, 443, SYN), packets(301, FORGED)]
    present = join([*floods, packets(400, bots(1), TCP, 873, ACK)])
    plans = plan(present, hostile=np.arange(len(present)) < 601)
    assert automatic(plans) == ["syn_proxy", "limit_new_sources"]


def test_a_crowd_that_sends_data_gets_no_proxy():
    crowd = join([packets(200, bots(200), TCP, 443, SYN), packets(800, bots(200), TCP, 443, ACK)])
    assert "syn_proxy" not in automatic(plan(crowd, "unclear"))


def test_syns_at_many_ports_get_one_proxy_even_with_no_usual_traffic():
    (found,) = plan(packets(1024, FORGED, TCP, range(1, 60000), SYN), usual=USUAL[:0])
    assert (automatic([found]), found.rule.term.dst_port) == (["syn_proxy"], None)


def test_a_plan_knows_whether_the_signature_would_do_as_well():
    present = packets(1024, FORGED, TCP, 443, SYN)
    half = Rule(SERVER, Prefix.parse("2.0.0.0/9"))
    assert [plan(present, rules=(r,))[0].is_covered for r in (Rule(SERVER), half)] == [True, False]


def test_a_burst_does_not_make_a_source_fast():
    bursts = packets(128, FORGED).repeat(8)
    assert not source_rates(bursts, FLOOD_PPS).any()
    assert source_rates(packets(2048, bots(200)), FLOOD_PPS).mean() == pytest.approx(150, rel=0.1)
