from dataclasses import replace
from ipaddress import ip_address
from itertools import pairwise

import pytest

from hhhd.counting import SECOND
from hhhd.defence import Defence, DefencePlan, DefenceStep
from hhhd.detect.attackers.record import Attacker
from hhhd.detect.events import Window
from hhhd.detect.settings import Threshold
from hhhd.errors import InputError
from hhhd.mitigation.settings import (
    BlackholeSettings,
    DivertSettings,
    NftablesSettings,
    PeerSettings,
)
from hhhd.prefix import PrefixSet
from hhhd.signature import Rule, Shares
from tests.mitigation.floods import VICTIM, Simulation, incident, prefixes, settings, signature

HOST = "198.18.0.1/32"
ANNOUNCED, PROBE = ("announced", "flood"), ("withdrawn", "probe")
BLACKHOLE = BlackholeSettings(above=Threshold(1e6, "pps"))


def test_a_flood_that_stays_in_sight_keeps_its_rule_until_it_ends():
    world = Simulation()
    assert world.run(incident(), seconds=600) == [ANNOUNCED]
    assert world.active == ["discard dst 198.18.8.0/22 udp from port 123"]
    assert world.run() == [PROBE]


def hide(world, seconds, lag=1, shifting=False):
    """A flood that hhhd sees `lag` seconds late, and only while no rule stands.

    Gives the seconds at which rules were withdrawn, and for how many the flood got through.
    """
    passed, withdrawals, serial, open_until = [False] * lag, [], 0, -1
    for second in range(seconds + 1000):
        if passed[-lag]:
            serial += second > open_until
            open_until = second + 10
        floods = []
        if second <= open_until:
            rules = signature(length=f"{400 + serial * shifting}-500")
            floods = [incident(id=str(serial), signature=rules)]
        decisions = world.run(*floods)
        withdrawals += [second for kind, _ in decisions if kind == "withdrawn"]
        passed.append(second < seconds and not world.active)
    return withdrawals, sum(passed)


@pytest.mark.parametrize(("lag", "shifting"), [(1, False), (1, True), (70, False)])
def test_a_hidden_flood_of_ten_minutes_causes_at_most_four_withdrawals(lag, shifting):
    world = Simulation()
    withdrawals, passed = hide(world, 600, lag, shifting)
    assert len(withdrawals) <= 4
    assert passed <= 4 * lag
    assert not world.active


def test_the_hold_grows_up_to_the_lifetime_and_starts_over_after_a_calm():
    world = Simulation(lifetime=500 * SECOND)
    withdrawals, _ = hide(world, 1000)
    holds = [later - earlier - 1 for earlier, later in pairwise([0, *withdrawals])]
    assert holds == [30, 90, 270, 500, 500]
    assert hide(world, 5)[0] == [31]


def test_a_rule_does_not_outlive_the_news_of_its_flood():
    """As when the source is down, and the incident stays open."""
    world = Simulation(lifetime=60 * SECOND)
    assert world.run(incident()) == [ANNOUNCED]
    assert world.run(incident(), seconds=59, silent=True) == []
    assert world.flood.visibility == "hidden"
    assert world.run(incident(), seconds=600, silent=True) == [("withdrawn", "expired")]
    assert world.flood.visibility == "unseen"
    assert world.run(incident()) == [ANNOUNCED]


def test_a_short_lifetime_does_not_end_the_rule_of_a_flood_in_plain_sight():
    world = Simulation(lifetime=30 * SECOND)
    assert world.run(incident(), seconds=600) == [ANNOUNCED]


def test_old_news_is_no_ground_for_a_new_rule():
    world = Simulation()
    world.run(incident(signature=None))
    world.run(incident(signature=None), seconds=10, silent=True)
    assert world.run(incident(), seconds=10, silent=True) == []
    assert world.run(incident()) == [ANNOUNCED]


def test_rules_follow_the_signature():
    world = Simulation()
    world.run(incident(), seconds=10)
    changed = incident(signature=signature(ports=[53]))
    assert world.run(changed, seconds=20) == [ANNOUNCED]
    assert world.run(changed, seconds=60) == [PROBE]
    assert world.active == ["discard dst 198.18.8.0/22 udp from port 53"]


def test_two_detectors_that_agree_make_one_rule():
    world = Simulation()
    assert world.run(incident(), incident(id="b"), seconds=60) == [ANNOUNCED]
    assert world.run(incident(id="b"), seconds=60) == []


@pytest.mark.parametrize(
    ("flood", "keys", "outcome"),
    [
        (incident("0.0.0.0/0"), {}, "networks"),
        (incident("198.18.0.0/15"), {}, "networks"),
        (incident("198.18.0.0/17"), {}, "max_space"),
        (incident("2001:db8::/40"), {}, "max_space"),
        (incident("127.0.0.1"), {"networks": prefixes("0.0.0.0/0")}, "reserved"),
        (incident(signature=signature(src="224.0.0.0/3")), {}, "reserved"),
        (incident(), {"never_touch": prefixes("198.18.0.0/20")}, "never_touch"),
        (
            incident(signature=signature(src="192.0.2.0/24")),
            {"trusted": prefixes("192.0.2.7")},
            "trusted",
        ),
        (incident(signature=signature(ports=["0-1000"])), {}, "vital"),
        (incident(signature=signature(src="192.0.2.0/24")), {"own": ["192.0.2.7"]}, "own_address"),
        (incident(learning=True), {}, "learning"),
        (incident(signature=signature(ports=[])), {}, "no_signature"),
    ],
)
def test_a_refusal_names_its_guard_once(flood, keys, outcome):
    world = Simulation(**keys)
    assert world.run(flood, seconds=5) == [("refused", outcome)]
    assert world.flood.refusal == world.latest[0].cause.detail


def test_what_is_none_of_its_business_passes_in_silence():
    assert Simulation().run(incident("203.0.113.0/24")) == []
    assert Simulation(detectors=("syn",)).run(incident()) == []


def test_networks_may_together_make_up_the_victim():
    world = Simulation(networks=prefixes("198.18.8.0/23", "198.18.10.0/23"))
    assert world.run(incident()) == [ANNOUNCED]


@pytest.mark.parametrize(
    ("shares", "reason"),
    [
        ({"collateral": None}, "collateral"),
        ({"collateral": 0.02}, "collateral"),
        ({"coverage": 0.2}, "coverage"),
        ({"service": 0.5}, "collateral"),
        ({"verdict": "honest"}, "evidence"),
        ({"verdict": "unclear"}, "evidence"),
    ],
)
def test_a_doubtful_signature_waits_for_a_person(shares, reason):
    world, flood = Simulation(), incident(signature=signature(**shares))
    assert world.run(flood, seconds=60) == [("proposed", reason)]
    assert world.command("approve", which=[VICTIM]) == [("announced", "approved")]
    assert world.run(flood, seconds=60) == []
    assert world.run() == [PROBE]


def test_changing_vectors_cannot_pile_up_collateral():
    world = Simulation()
    first, second = (incident(signature=signature(ports=[p], collateral=0.006)) for p in (1, 2))
    assert world.run(first) == [ANNOUNCED]
    assert world.run(second, seconds=29) == [("proposed", "collateral")]
    assert world.run(second) == [PROBE, ANNOUNCED]


def test_the_rules_of_one_signature_count_for_what_they_take_together():
    overlapping = replace(signature(ports=[1, 2, 3], collateral=0.027), collateral=0.01)
    world = Simulation()
    assert world.run(incident(signature=overlapping)) == [ANNOUNCED] * 3
    assert world.reload() == []


def test_an_approval_outlasts_a_probe():
    world = Simulation(mode="confirm")
    assert world.run(incident(), seconds=60) == [("proposed", "confirm")]
    world.command("approve", which=["a"])
    assert world.run(seconds=30) == [PROBE]
    assert world.run(incident(id="b")) == [("announced", "returned")]
    assert world.run(seconds=600) == [PROBE]
    assert world.run(incident(id="c")) == [("proposed", "confirm")]
    assert world.run() == [("withdrawn", "ended")]


def sparing(*peers):
    return {"signature": signature(HOST, spared=list(peers))}


def limited(pps, *known):
    rule = Rule.from_json({"dst": HOST, "protocol": "udp", "dst_port": 30120})
    step = DefenceStep("limit_new_sources", Defence(f"{pps}", pps, known), Shares(1, 0), "forged")
    return {"signature": signature(ports=[]), "defences": (DefencePlan(rule, (step,), 10),)}


@pytest.mark.parametrize(
    ("approved", "returning", "stands"),
    [
        (sparing("192.0.2.1", "192.0.2.5"), sparing("192.0.2.1"), False),
        (sparing("192.0.2.1"), sparing("192.0.2.5"), False),
        (sparing("192.0.2.1"), sparing("192.0.2.0/24"), True),
        (limited(100), limited(20), False),
        (limited(100, "192.0.2.1"), limited(200, "192.0.2.5"), False),
        (limited(100, "192.0.2.1"), limited(200, "192.0.2.1", "192.0.2.5"), True),
        (limited(100, "192.0.2.1"), {"signature": None}, True),
    ],
)
def test_an_approval_returns_only_for_a_rule_that_takes_no_more(approved, returning, stands):
    world = on_a_server(mode="confirm")
    world.run(incident(HOST, **approved))
    world.command("approve", which=[HOST])
    assert world.run(seconds=35) == [PROBE]
    outcome = ("announced", "returned") if stands else ("proposed", "confirm")
    assert world.run(incident(HOST, "b", **returning)) == [outcome]


def test_the_approval_of_a_limit_does_not_return_for_a_discard():
    world = Simulation(mode="confirm", rate_limit=Threshold(100, "pps"))
    world.run(incident())
    world.command("approve", which=[VICTIM])
    assert world.run(seconds=35) == [PROBE]
    world.reload(mode="confirm")
    assert world.run(incident(id="b")) == [("proposed", "confirm")]


def test_an_approved_defence_keeps_its_size_when_another_flood_calls_for_it():
    world = on_a_server(mode="confirm", hold=600 * SECOND)
    world.run(incident(HOST, **limited(100)))
    world.command("approve", which=[HOST])
    world.run(seconds=300)
    assert world.run(incident(HOST, "b", **limited(20)), seconds=3) == []
    assert [each.defence.pps for each in world.policy.active.values()] == [100]


def test_the_heaviest_flood_gets_the_last_place():
    world = Simulation(max_rules=1)
    floods = incident(HOST, "light", pps=10), incident()
    assert world.run(*floods) == [ANNOUNCED, ("refused", "max_rules")]
    assert world.run(floods[0], seconds=30) == [PROBE, ANNOUNCED]


def test_a_much_heavier_flood_takes_the_place_of_the_lightest_rule():
    world = Simulation(max_rules=2)
    small = [incident(f"198.18.{n}.7", str(n), pps=1000 * n) for n in (3, 2)]
    assert world.run(*small) == [ANNOUNCED] * 2
    assert world.run(*small, incident(HOST, "alike", pps=3500)) == [("refused", "max_rules")]
    assert world.run(*small, incident(), seconds=60) == [
        ("withdrawn", "displaced"),
        ANNOUNCED,
        ("refused", "max_rules"),
    ]
    assert [rule.split()[2] for rule in world.active] == ["198.18.3.7/32", VICTIM]
    assert world.command("add", rule={"dst": HOST})[0] == ("withdrawn", "displaced")


def test_a_carpet_is_filtered_around_an_address_that_may_not_be_touched():
    world = Simulation(never_touch=prefixes("198.18.8.1"))
    assert world.run(incident("198.18.8.0/24"), seconds=60) == [ANNOUNCED] * 8
    covered = PrefixSet(each.prefix for each in world.policy.active.values())
    assert list(covered.outside(*prefixes("198.18.8.0/24"))) == [*prefixes("198.18.8.1")]


def test_rules_spare_trusted_senders_and_follow_a_reload():
    def spared():
        return {str(each) for each in world.policy.statuses()[0].mitigation.rule.spared}

    world = Simulation(trusted=prefixes("192.0.2.0/24", "2001:db8::/32"))
    world.run(incident())
    assert spared() == {"192.0.2.0/24"} == set(map(str, world.latest[0].subject.rule.spared))
    world.reload(never_touch=prefixes("198.18.0.53"))
    assert spared() == {"198.18.0.53/32"}


def test_a_reloaded_rate_limit_changes_the_rules_that_stand():
    world = Simulation()
    world.run(incident())
    assert world.reload(rate_limit=Threshold(100, "pps")) == [("announced", "changed")]
    assert world.run(incident(), seconds=60) == []
    assert world.active[0].endswith("to 100 pps")


def test_a_returning_flood_meets_its_rule_with_the_alert():
    world = Simulation()
    world.run(incident())
    assert world.run(seconds=35) == [PROBE]
    assert world.run(incident(id="b", detector="syn", signature=None)) == []
    assert world.run(incident("198.18.9.0/24", "c", signature=None)) == [("announced", "returned")]
    assert world.active == ["discard dst 198.18.8.0/22 udp from port 123"]
    honest = incident("198.18.9.0/24", "c", signature=signature(ports=[], verdict="honest"))
    assert world.run(honest) == [("withdrawn", "evidence")]


def test_a_returning_flood_is_proposed_once_where_a_person_has_paused_rules():
    world = Simulation()
    world.run(incident())
    world.run(seconds=35)
    world.command("withdraw", all=True)
    assert world.run(incident(id="b", signature=None), seconds=5) == [("proposed", "paused")]


def test_an_outgoing_flood_is_stopped_only_if_the_settings_ask():
    def from_host(host):
        return incident(host, host, detector="src", signature=signature(None, src=host))

    assert Simulation().run(from_host(HOST)) == []
    world = Simulation(outgoing=True)
    assert world.run(from_host(HOST), from_host("203.0.113.9/32")) == [ANNOUNCED]
    assert world.active == [f"discard src {HOST} udp from port 123"]
    assert world.reload() == [("withdrawn", "no_target")]


def test_attackers_get_rules_only_if_no_filter_will_do_and_each_on_its_own_evidence():
    def attacker(prefix, is_hostile):
        rule, window = (
            Rule.from_json({"dst": HOST, "src": prefix, "protocol": "tcp"}),
            Window(0, SECOND, 9, 9),
        )
        return Attacker(rule.src, 0.4, window, False, rule, Shares(0.4, 0.0), is_hostile)

    named = attacker("192.0.2.0/24", True), attacker("203.0.113.0/24", False)
    assert Simulation().run(incident(HOST, attackers=named)) == [ANNOUNCED]
    world, alike = Simulation(), incident(HOST, signature=signature(ports=[]), attackers=named)
    assert world.run(alike) == [ANNOUNCED, ("proposed", "evidence")]
    assert world.active == [f"discard dst {HOST} src 192.0.2.0/24 tcp"]


def test_a_discard_by_source_gives_way_to_a_defence_that_clients_pass():
    syns = Rule.from_json({"dst": HOST, "protocol": "tcp", "tcp_flags": "syn !ack"})
    plan = DefencePlan(
        syns, (DefenceStep("syn_proxy", Defence("little"), Shares(1, 0), "SYNs"),), 10
    )
    by_source = replace(signature(), rules=(replace(syns, src=prefixes("192.0.2.0/24")[0]),))
    flood = incident(HOST, signature=by_source, defences=(plan,))
    alone = Simulation(bgp=None, nftables=NftablesSettings(stateful=True))
    assert alone.run(flood) == [("proposed", "collateral"), ANNOUNCED]
    assert alone.active[0].startswith("syn_proxy")
    assert Simulation(nftables=NftablesSettings(stateful=True)).run(flood) == [ANNOUNCED] * 2


def proxied(dst, id="a", **fields):
    """A SYN flood that a proxy can stop, and a discard by source too."""
    syns = Rule.from_json({"dst": dst, "protocol": "tcp", "tcp_flags": "syn !ack"})
    step = DefenceStep("syn_proxy", Defence("little"), Shares(1, 0), "SYNs")
    by_source = replace(signature(), rules=(replace(syns, src=prefixes("192.0.2.0/24")[0]),))
    fields = {"signature": by_source, "defences": (DefencePlan(syns, (step,), 10),)} | fields
    return incident(dst, id, **fields)


def on_a_server(**keys):
    world = Simulation(bgp=None, nftables=NftablesSettings(stateful=True), **keys)
    world.target = "nftables", "installed"
    return world


@pytest.mark.parametrize(
    ("keys", "fields"),
    [
        ({"detectors": ("dst",)}, {}),
        ({}, {"learning": True}),
        ({"networks": prefixes(HOST)}, {}),
    ],
    ids=["detectors", "learning", "networks"],
)
def test_an_incident_that_may_get_no_rule_has_no_say_in_the_defences(keys, fields):
    wide = proxied("198.18.0.0/24", "b", detector="syn", **fields)
    for own, action in (proxied(HOST), "syn_proxy"), (proxied(HOST, defences=()), "discard"):
        world = on_a_server(**keys)
        world.run(own, wide, seconds=3)
        assert [rule.split()[:3] for rule in world.active] == [[action, "dst", HOST]]


def test_the_parts_of_a_split_defence_are_followed_like_a_whole_one():
    world = on_a_server(never_touch=prefixes("198.18.0.0/26"))
    world.target = "nftables", "refused"
    world.run(proxied("198.18.0.0/24"), seconds=3)
    assert [rule.split()[0] for rule in world.active] == ["syn_proxy"] * 2 + ["discard"] * 2


def test_no_defence_joins_a_split_discard_that_does_as_well():
    world, victim = on_a_server(never_touch=prefixes("198.18.0.0/26")), "198.18.0.0/24"
    (plan,) = proxied(victim).defences
    world.run(incident(victim, defences=(replace(plan, is_covered=True),)), seconds=3)
    assert [rule.split()[0] for rule in world.active] == ["discard"] * 2


@pytest.mark.parametrize("side", ["dst", "src"])
def test_a_rule_for_this_host_spares_its_peers_in_either_direction(side):
    peer = PeerSettings(ip_address("192.0.2.254"), 65000)
    world = Simulation(own=[HOST], outgoing=True, bgp=replace(settings().bgp, peers=(peer,)))
    world.command("add", rule={side: HOST, "protocol": "tcp"}, outgoing=side == "src")
    assert world.latest[0].subject.rule.spared == prefixes("192.0.2.254")


@pytest.mark.parametrize("side", ["dst", "src"])
@pytest.mark.parametrize(
    ("victim", "local_address", "spared"),
    [
        ("198.18.8.0/24", None, ["192.0.2.7", HOST]),
        ("198.18.8.0/24", ip_address("192.0.2.7"), ["192.0.2.7"]),
        ("198.18.0.0/20", None, ["192.0.2.7", HOST, "198.18.8.254"]),
        ("198.18.9.0/24", None, []),
    ],
)
def test_a_rule_for_a_peer_spares_this_host(side, victim, local_address, spared):
    peer = PeerSettings(ip_address("198.18.8.254"), 65000, local_address=local_address)
    own = [HOST, "192.0.2.7", "127.0.0.1", "2001:db8::7"]
    world = Simulation(own, outgoing=True, bgp=replace(settings().bgp, peers=(peer,)))
    rules = signature(**{"dst": None, side: victim})
    assert world.run(incident(victim, detector=side, signature=rules)) == [ANNOUNCED]
    assert world.policy.statuses()[0].mitigation.rule.spared == prefixes(*spared)


@pytest.mark.parametrize(
    "request_",
    [
        {"rule": {"dst": "198.18.8.254", "src": "192.0.2.0/24", "protocol": "tcp"}},
        {"rule": {"dst": HOST, "src": "198.18.8.0/24", "protocol": "tcp"}},
        {"rule": {"src": "198.18.8.254", "dst": "192.0.2.0/24"}, "outgoing": True},
        {"rule": {"src": HOST, "dst": "198.18.8.0/24"}, "outgoing": True},
        {"rule": {"dst": "198.18.8.254"}, "blackhole": True},
        {"rule": {"dst": "198.18.8.0/24"}, "divert": True},
    ],
)
def test_a_rule_that_cannot_spare_a_session_is_refused(request_):
    bgp = settings().bgp
    bgp = replace(bgp, peers=(replace(bgp.peers[0], address=ip_address("198.18.8.254")),))
    with pytest.raises(InputError, match="this host or one of its peers"):
        Simulation([HOST, "192.0.2.7"], outgoing=True, bgp=bgp).command("add", **request_)


def test_a_rule_that_a_target_refuses_is_told_of_once():
    world = Simulation()
    world.target = "bgp", "refused"
    assert world.run(incident(), seconds=60) == [ANNOUNCED, ("refused", "target")]


def test_a_blackhole_is_the_last_step_and_for_hosts_only():
    world = Simulation(blackhole=BLACKHOLE)
    assert world.run(incident(HOST), seconds=60) == [ANNOUNCED]
    floods = incident(HOST, pps=2e6), incident(id="wide", pps=1.9e6)
    assert world.run(*floods, seconds=10) == [ANNOUNCED]
    assert world.run(*floods) == [ANNOUNCED, ("refused", "min_prefix")]
    assert world.active[-1] == f"blackhole {HOST}"
    assert world.run(seconds=30) == [PROBE] * 3
    world.run(replace(floods[0], id="back", signature=None))
    assert f"blackhole {HOST}" in world.active


def test_neighbours_in_one_incident_are_each_blackholed():
    world, hosts = Simulation(blackhole=BLACKHOLE), ["198.18.0.2/32", "198.18.0.3/32"]
    world.run(incident("198.18.0.2/31", pps=4e6, parts=hosts, signature=None), seconds=12)
    assert world.active == [f"blackhole {host}" for host in hosts]


def test_a_frozen_rate_leads_to_no_blackhole():
    world, flood = Simulation(blackhole=BLACKHOLE), incident(HOST, pps=2e7, signature=None)
    assert world.run(flood, seconds=4) + world.run(flood, seconds=120, silent=True) == []


@pytest.mark.parametrize(("pulse", "is_blackholed"), [(7e6, True), (2e6, False)])
def test_pulses_count_for_their_average(pulse, is_blackholed):
    world = Simulation(blackhole=BLACKHOLE)
    for _ in range(4):
        world.run(incident(HOST, pps=pulse, signature=None), seconds=2)
        world.run(incident(HOST, pps=0, peak=pulse, signature=None), seconds=3)
    assert bool(world.active) == is_blackholed


def test_what_probes_let_in_does_not_add_up_to_a_blackhole():
    world = Simulation(blackhole=BLACKHOLE)
    for serial in range(3):
        world.run(incident(HOST, str(serial), pps=1e9), seconds=2)
        assert len(world.active) == 1
        while world.active:
            world.run()


def test_honest_traffic_is_blackholed_only_by_a_person():
    backup = incident(HOST, pps=2e6, signature=signature(HOST, ports=[], verdict="honest"))
    decisions = Simulation(blackhole=BLACKHOLE).run(backup, seconds=60)
    assert decisions == [("refused", "no_signature"), ("proposed", "evidence")]


def test_diversion_comes_before_the_blackhole_and_has_its_turn():
    world = Simulation(blackhole=BLACKHOLE, divert=DivertSettings(Threshold(5e5, "pps")))
    host, wide = (incident(each, each, pps=2e6, signature=None) for each in (HOST, "198.18.8.0/23"))
    world.run(host, wide, seconds=15)
    assert world.active == [f"divert 198.18.{n}.0/24" for n in (0, 8, 9)]
    world.run(host, wide)
    assert world.active[-1] == f"blackhole {HOST}"


def test_this_host_is_shielded_but_never_blackholed():
    world = Simulation(blackhole=BLACKHOLE, own=[HOST])
    assert world.run(incident(HOST, pps=2e6), seconds=20) == [ANNOUNCED, ("refused", "own_address")]
    with pytest.raises(InputError, match="is this host"):
        world.command("add", rule={"dst": HOST})


def test_what_a_person_withdraws_stays_away():
    world = Simulation()
    world.run(incident())
    assert world.command("withdraw", all=True)[0] == ("withdrawn", "command")
    world.restart()
    assert world.run(incident(id="b"), seconds=600) == [("proposed", "paused")]
    world.command("resume")
    assert world.run(incident(id="b")) == [ANNOUNCED]
    world.command("withdraw", which=["b"], **{"for": "10s"})
    assert world.run(incident(id="b"), incident(HOST), seconds=10) == [
        ("proposed", "paused"),
        ANNOUNCED,
        ("resumed", "expired"),
        ANNOUNCED,
    ]


def test_a_rule_added_by_hand_lasts_as_long_as_asked():
    world = Simulation()
    world.command("add", rule={"dst": HOST, "protocol": "udp"}, **{"for": "5min"})
    assert world.run(seconds=299) == []
    assert world.run() == [("withdrawn", "expired")]


def test_a_restart_keeps_the_rule_though_the_usual_traffic_is_forgotten():
    world = Simulation()
    world.run(incident(), seconds=60)
    assert world.restart() == [("announced", "restored")]
    unknown = incident(signature=signature(collateral=None))
    assert world.run(unknown, seconds=600) == []
    assert world.restart(seconds=3600) == [("withdrawn", "expired")]


def test_a_reload_withdraws_the_rules_of_a_detector_that_is_no_longer_listed():
    world, doubtful = Simulation(), signature("198.18.0.2", verdict="unclear")
    floods = incident(), incident(HOST, "b", detector="syn")
    world.run(*floods, incident("198.18.0.2", "c", signature=doubtful))
    world.command("add", rule={"dst": "198.18.0.3"})
    assert world.reload(detectors=("syn",)) == [
        ("withdrawn", "ended"),
        ("withdrawn", "reconfigured"),
    ]
    assert world.run(*floods) == []
    assert [rule.split()[2] for rule in world.active] == [HOST, "198.18.0.3/32"]


@pytest.mark.parametrize("listed", ["dst", "syn"])
def test_a_rule_stays_through_a_reload_if_a_listed_detector_calls_for_it_too(listed):
    world, floods = Simulation(), (incident(), incident(id="b", detector="syn"))
    assert world.run(*floods) == [ANNOUNCED]
    assert world.reload(detectors=(listed,)) + world.run(*floods, seconds=60) == []
    assert [each.detector for each in world.policy.active.values()] == [listed]


def test_a_rule_belongs_to_the_detector_that_last_called_for_it():
    world = Simulation()
    world.run(incident())
    world.run(incident(id="b", detector="syn"))
    world.run()
    assert world.reload(detectors=("dst",)) == [("withdrawn", "reconfigured")]


def test_a_reload_withdraws_only_what_the_new_settings_forbid():
    world = Simulation()
    world.run(incident(), incident(HOST, "b"))
    assert world.reload(max_rules=10) == []
    assert world.reload(never_touch=prefixes(HOST)) == [("withdrawn", "never_touch")]
    assert world.reload(mode="dry_run") == [("withdrawn", "reconfigured")]
    assert world.run(incident()) == [ANNOUNCED]
    assert world.latest[0].subject.dry_run
