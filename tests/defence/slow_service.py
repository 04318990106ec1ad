"""The daemon keeps nginx and nsd up, on a router and on the server itself, in both families."""

import contextlib

import pytest

from tests.defence.lab import Floods, Lab, nft, tracked_connections
from tests.defence.service import (
    DNS,
    QUERY_SIZES,
    Phase,
    actions,
    assert_kept_up,
    defending_daemon,
    needs_services,
    play,
    start_servers,
)
from tests.support.servers import wait_until

pytestmark = needs_services

FLOODS = {
    "syn_proxy": Floods.syns,
    "drop_invalid": Floods.acks,
    "limit_sources": lambda floods: floods.bots(100, DNS, QUERY_SIZES, keep_ports=True),
    "limit_new_sources": lambda floods: floods.forged(DNS, QUERY_SIZES),
}


@pytest.fixture
def defended(tmp_path):
    with contextlib.ExitStack() as stack:

        def start(version=4, has_router=True, **keys):
            lab = stack.enter_context(Lab(has_router=has_router))
            start_servers(lab, version, tmp_path)
            return lab, stack.enter_context(defending_daemon(lab, tmp_path, **keys))

        yield start


@pytest.mark.parametrize(("version", "has_router"), [(4, False), (6, False), (6, True)])
@pytest.mark.parametrize("action", FLOODS)
def test_each_flood_gets_its_defence(defended, action, version, has_router):
    frames = FLOODS[action](Floods(version))
    lab, daemon = defended(version, has_router)
    assert_kept_up(daemon, play(lab, version, Phase((frames,))))
    assert action in actions(daemon)


def test_two_floods_at_one_port(defended):
    floods = Floods(4)
    phase = Phase((floods.syns(), floods.acks()))
    lab, daemon = defended()
    assert_kept_up(daemon, play(lab, 4, phase))


def test_a_flood_that_changes_whenever_it_is_stopped(defended):
    phases = [Phase((make(Floods(4)),)) for make in (*FLOODS.values(), Floods.reflection)]
    lab, daemon = defended()
    assert_kept_up(daemon, play(lab, 4, *phases))
    assert actions(daemon) >= {*FLOODS, "discard"}


def test_a_crowd_of_new_visitors_and_resolvers_is_served(defended):
    lab, daemon = defended(floor="1500pps")
    assert_kept_up(daemon, play(lab, 4, Phase(visits_a_second=500, newcomers=250)))
    assert daemon.events("incident_opened")
    assert not actions(daemon) & {"discard", "limit_sources", "limit_new_sources"}


def test_a_crowd_of_new_visitors_is_served_during_a_syn_flood(defended):
    phase = Phase((Floods(4).syns(),), visits_a_second=500)
    lab, daemon = defended()
    assert_kept_up(daemon, play(lab, 4, phase))


def test_a_million_sources_fill_no_table_and_lock_no_client_out(defended):
    spray = Floods(6, 1_000_000).forged(DNS, QUERY_SIZES)
    bots = Floods(6).bots(100, DNS, QUERY_SIZES)
    lab, daemon = defended(6)
    nft(
        lab.guard,
        "table inet own { chain c { type filter hook forward priority 0; ct state new; }; }",
    )
    phases = play(lab, 6, Phase((bots,)), Phase((bots, spray)), Phase((spray,), flood_pps=125_000))
    assert_kept_up(daemon, phases)
    assert tracked_connections(lab.guard) < 100_000
    assert nft(lab.guard, "list table inet hhhd_mitigation").count("expires") < 100_000


def test_with_asymmetric_routing_hhhd_says_so_and_harms_nobody(defended):
    phase = Phase((Floods(4).acks(),))
    lab, daemon = defended()
    lab.bypass_guard()
    (shares,) = play(lab, 4, phase)
    assert_kept_up(daemon, [shares | {"flood": 0}])
    assert (
        "asymmetric routing" in daemon.wait_for_event("mitigation_refused", reason="target")["text"]
    )


def test_a_defence_ends_after_its_flood_and_leaves_nothing(defended):
    phase = Phase((Floods(4).syns(),))
    lab, daemon = defended()
    assert_kept_up(daemon, play(lab, 4, phase))
    wait_until(lambda: "hhhd" not in nft(lab.guard, "list tables"), "the table to go", 120, 1)


def test_defences_lapse_when_hhhd_is_killed(defended):
    floods = Floods(4)
    frames = floods.syns(), floods.forged(DNS, QUERY_SIZES)
    lab, daemon = defended()
    assert_kept_up(daemon, play(lab, 4, Phase(frames)))
    daemon.kill()

    def everything_arrives():
        before = lab.arrivals()
        lab.send(frames[0][:100] + frames[1][:100], count=200).wait()
        return lab.arrivals() - before == 200

    wait_until(everything_arrives, "the defences to lapse", 35, 1)
