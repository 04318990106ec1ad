from dataclasses import replace
from itertools import pairwise

import pytest

from hhhd.counting import SECOND
from hhhd.detect.settings import Threshold
from hhhd.errors import InputError
from hhhd.mitigation.settings import BlackholeSettings
from tests.mitigation.floods import VICTIM, Simulation, incident, prefixes, signature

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
    last_news = world.now
    assert world.run(incident(), seconds=59, seen=last_news) == [ANNOUNCED]
    assert world.run(incident(), seconds=600, seen=last_news) == [("withdrawn", "expired")]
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
        (incident(), {"never_touch": prefixes("198.18.9.9")}, "never_touch"),
        (incident(signature=signature(src="192.0.2.0/24")), {"own": ["192.0.2.7"]}, "own_address"),
        (incident(learning=True), {}, "learning"),
        (incident(signature=signature(ports=[])), {}, "no_signature"),
    ],
)
def test_a_refusal_names_its_guard_once(flood, keys, outcome):
    assert Simulation(**keys).run(flood, seconds=5) == [("refused", outcome)]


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


def test_the_heaviest_flood_gets_the_last_place():
    world = Simulation(max_rules=1)
    floods = incident(HOST, "light", pps=10), incident()
    assert world.run(*floods) == [ANNOUNCED, ("refused", "max_rules")]
    assert world.run(floods[0], seconds=30) == [PROBE, ANNOUNCED]


def test_a_blackhole_is_the_last_step_and_for_hosts_only():
    world = Simulation(blackhole=BLACKHOLE)
    assert world.run(incident(HOST), seconds=60) == [ANNOUNCED]
    floods = incident(HOST, pps=2e6), incident(id="wide", pps=2e6)
    assert world.run(*floods, seconds=10) == [ANNOUNCED]
    assert world.run(*floods) == [ANNOUNCED, ("refused", "min_prefix")]
    assert world.active[-1] == f"blackhole {HOST}"
    assert world.run(seconds=30) == [PROBE] * 3
    assert world.run(replace(floods[0], id="back", signature=None)) == [("announced", "returned")]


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


def test_a_reload_withdraws_only_what_the_new_settings_forbid():
    world = Simulation()
    world.run(incident(), incident(HOST, "b"))
    assert world.reload(max_rules=10) == []
    assert world.reload(never_touch=prefixes(HOST)) == [("withdrawn", "never_touch")]
    assert world.reload(mode="dry_run") == [("withdrawn", "reconfigured")]
    assert world.run(incident()) == [ANNOUNCED]
    assert world.latest[0].subject.dry_run
