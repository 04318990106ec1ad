"""Rules added by hand, as real routers receive them."""

import base64
import os
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import cycle
from pathlib import Path

from hhhd.mitigation.bgp import exabgp
from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.floods import settings
from tests.mitigation.routers import Bird, Gobgpd, needs_routers
from tests.mitigation.traffic import honest, ntp_reflection
from tests.support.alerts import write_pcap
from tests.support.servers import DEADLINE, free_port, wait_until

pytestmark = needs_routers

NTP = "add 198.18.8.0/22 --protocol udp --src-port 123"


def test_every_kind_of_route_arrives_over_ibgp_and_ebgp(tmp_path):
    with Bird(tmp_path) as bird, Gobgpd(tmp_path, asn=4_200_000_000) as gobgpd:
        peers = (
            bird.peer(communities=["65000:1", "1:2:3"]),
            gobgpd.peer(blackhole_communities=["64500:666"], next_hop="192.0.2.66"),
        )
        with Mitigating(tmp_path, section(*peers)) as daemon:
            daemon.mitigate(NTP, "--length", "400-500")
            daemon.mitigate("add 2001:db8::/64 --rate-limit 1Mbps --tcp-flags", "syn !ack")
            daemon.mitigate("add 198.18.0.1 --blackhole")
            daemon.mitigate("add 2001:db8::1 --blackhole")
            at_bird, at_gobgpd = "\n".join(bird.wait_for(4)), "\n".join(gobgpd.wait_for(4))
            assert daemon.target(bird.name)["rules"] == 4
            daemon.mitigate("withdraw --all")
            bird.wait_for(0), gobgpd.wait_for(0)
            assert daemon.target(bird.name)["failures"] == 0

    for text in (
        "flow4 { dst 198.18.8.0/22; proto 17; sport 123; length 400..500; }",
        "(65000,1) BGP.ext_community: (generic, 0x80060000, 0x0) BGP.large_community: (1, 2, 3)",
        "flow6 { dst 2001:db8::/64; next header 6; tcp flags",
        "next_hop: 192.0.2.1 BGP.local_pref: 100 BGP.community: (65535,666) (65535,65281)",
        "next_hop: 100::1",
    ):
        assert text in at_bird
    for text in (
        "[destination: 198.18.8.0/22][protocol: ==udp][source-port: ==123]",
        "[discard]",
        "[tcp-flags: S&!A]",
        "[rate: 125000.000000]",
        "198.18.0.1/32 192.0.2.66 65000",
        "2001:db8::1/128 100::1 65000",
        "Communities: 64500:666}",
    ):
        assert text in at_gobgpd


def test_routes_return_after_any_restart_and_a_reload_leaves_them_alone(tmp_path):
    with Bird(tmp_path) as bird, Mitigating(tmp_path, section(bird.peer())) as daemon:
        daemon.mitigate(NTP)
        routes = bird.wait_for(1)
        (speaker,) = daemon.children()
        absent = bird.peer(port=free_port())
        assert daemon.reload(section(bird.peer(), absent, max_rules=9))
        daemon.mitigate("add 198.18.0.1 --blackhole")
        assert set(routes) < set(bird.wait_for(2))
        assert speaker in daemon.children()
        assert "removed" not in bird.log
        assert daemon.reload(section(bird.peer()))

        bird.kill()
        daemon.wait_until(lambda: not daemon.target(bird.name)["up"], "the peer to be missed")
        daemon.mitigate("withdraw 198.18.0.1")
        bird.start()
        bird.wait_for(1)

        os.kill(speaker, signal.SIGKILL)
        daemon.wait_for_log("ExaBGP has ended")
        daemon.wait_for_targets(bird.name)
        bird.wait_for(1)

        assert daemon.stop() == 0
        bird.wait_for(0)
        assert daemon.events("mitigation_withdrawn", reason="stopped")
        daemon.start()
        bird.wait_for(1)


def test_a_reloaded_rate_limit_reaches_the_router(tmp_path):
    usual = zip(range(0, 2_000_000, 2000), cycle(honest()))
    flood = zip(range(2_000_000, 8_000_000, 250), cycle(ntp_reflection()))
    capture = write_pcap(tmp_path / "flood.pcap", [*usual, *flood])
    with Bird(tmp_path) as bird:

        def limited_to(rate):
            return section(bird.peer(), mode="confirm", rate_limit=rate)

        def router_has(bytes_a_second):
            community = f"0x80060000, 0x{struct.pack('!f', bytes_a_second).hex()}"
            wait_until(lambda: community in "".join(bird.routes()), bird.routes)

        with Mitigating(tmp_path, limited_to("8Mbps"), "--play", capture) as daemon:
            daemon.mitigate("approve", daemon.wait_for_event("mitigation_proposed")["id"])
            router_has(1_000_000)
            assert daemon.reload(limited_to("80Mbps"))
            router_has(10_000_000)


def test_a_dry_run_shows_what_it_would_send_and_sends_nothing(tmp_path):
    with Bird(tmp_path) as bird:
        with Mitigating(tmp_path, section(bird.peer(), mode="dry_run")) as daemon:
            daemon.wait_for_targets(bird.name)
            daemon.mitigate(NTP)
            (line,) = daemon.wait_for_event("mitigation_announced")["commands"][bird.name]
            assert line.startswith("announce flow route { match { destination 198.18.8.0/22;")
            assert line in daemon.mitigate("list").stdout
            assert daemon.reload(section(bird.peer()))
            daemon.mitigate("add 198.18.0.1 --blackhole")
            bird.wait_for(1)
        assert "198.18.8.0" not in bird.log


def test_peers_that_fail_are_named_and_hold_up_no_other(tmp_path):
    with (
        Bird(tmp_path, families=["ipv4"]) as plain,
        Bird(tmp_path, asn=65001) as mistaken,
        Bird(tmp_path) as good,
    ):
        absent = good.peer(port=free_port())
        peers = plain.peer(), mistaken.peer(**{"as": 65002}), absent, good.peer()
        with Mitigating(tmp_path, section(*peers)) as daemon:
            daemon.mitigate(NTP)
            daemon.mitigate("add 198.18.0.1 --blackhole")
            good.wait_for(2), plain.wait_for(1)
            daemon.wait_for_log("does not take ipv4 flow or ipv6 flow routes")
            daemon.wait_for_log("disagree on an AS number")
            daemon.wait_for_log(f"127.0.0.1:{absent['port']} is down: no session")
            assert daemon.target(plain.name)["rules"] == 1
            assert daemon.target(plain.name)["failures"] == 0


def test_the_password_works_and_shows_nowhere(tmp_path):
    password = "s3cret; {with} 'signs' #"
    with Bird(tmp_path, password=password) as bird:
        peer = bird.peer(password={"env": "BGP_KEY"})
        with Mitigating(tmp_path, section(peer), env={"BGP_KEY": password}) as daemon:
            daemon.mitigate(NTP)
            bird.wait_for(1)
            (speaker,) = daemon.children()
            shown = daemon.log + daemon.mitigate("list --json").stdout + str(daemon.status())
            for name in "cmdline", "environ":
                shown += Path(f"/proc/{speaker}/{name}").read_text()
    assert "s3cret" not in shown
    assert base64.b64encode(password.encode()).decode() not in shown


def test_exabgp_ends_when_its_parent_falls_silent(tmp_path, monkeypatch):
    """As when hhhd is frozen, and so closes nothing."""
    monkeypatch.setattr(exabgp, "LEASE_SECONDS", 0.2)
    (console, theirs), (api, their_api) = socket.socketpair(), socket.socketpair()
    with console, api, ThreadPoolExecutor(1) as thread:
        process = thread.submit(exabgp.start, theirs, their_api).result()
        bgp = settings().bgp
        peer = replace(bgp.peers[0], port=free_port())
        console.sendall(f"{exabgp.configuration(bgp, peer)}\n".encode())
        assert process.wait(DEADLINE) == 0
