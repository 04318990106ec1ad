"""Each defence in a real kernel, between real sockets. The table's clock is the test's own."""

import array
import contextlib
import fcntl
import json
import socket
import struct
import subprocess
import threading
import time
from dataclasses import replace
from typing import get_args

import pytest

from hhhd.counting import SECOND
from hhhd.defence import DefenceKind
from hhhd.detect.settings import Threshold
from hhhd.ingest.live.links import LinkWatch
from hhhd.mitigation.nftables import kernel
from hhhd.mitigation.nftables.devices import choose_devices
from hhhd.mitigation.nftables.ruleset import script
from hhhd.mitigation.nftables.section import TABLE, section_name
from hhhd.mitigation.nftables.table import KernelTable
from hhhd.prefix import Prefix
from tests.defence.examples import defence, one_of_each_kind, stateless
from tests.defence.lab import (
    ACK,
    GAME,
    PSH,
    REMOTE,
    SERVER,
    SYN,
    WEB,
    Floods,
    Lab,
    client,
    nft,
    tracked_connections,
)
from tests.support.needs import needs_programs
from tests.support.network import LINK, needs_network
from tests.support.servers import DEADLINE, wait_until

pytestmark = [needs_network, needs_programs("nft")]

FAMILY = {4: socket.AF_INET, 6: socket.AF_INET6}
FLOOD = 6000
PROBES = 5
"""On a slow machine, a proxy lets a SYN through now and then to see that replies still pass."""
SOL_PACKET, PACKET_VNET_HDR = 263, 15
SIOCETHTOOL, ETHTOOL_SET_TX_CHECKSUM = 0x8946, 0x17
everywhere = pytest.mark.parametrize(
    "scene", [(4, True), (6, True), (4, False), (6, False)], indirect=True, ids=str
)


class Scene:
    """An echo server, its clients, and hhhd's table on the guard."""

    def __init__(self, lab, version):
        self.lab, self.version, self.floods = lab, version, Floods(version, FLOOD)
        self.table, self.now, self.wanted = KernelTable(kernel.find_nft()), 0, ()
        self.listen(WEB)

    def socket(self, host, address, kind=socket.SOCK_STREAM, port=0):
        with host.entered():
            made = socket.socket(FAMILY[self.version], kind)
        self.lab.at_exit(made.close)
        made.settimeout(DEADLINE)
        made.bind((address, port))
        return made

    def listen(self, port):
        listener = self.socket(self.lab.server, SERVER[self.version], port=port)
        listener.listen(4096)
        threading.Thread(target=_serve, args=[listener], daemon=True).start()

    def connect(self, number=0, timeout=DEADLINE):
        connection = self.socket(self.lab.outside, client(self.version, number))
        connection.settimeout(timeout)
        connection.connect((SERVER[self.version], WEB))
        return connection

    def want(self, *mitigations):
        self.wanted = mitigations
        return self.update()

    def update(self, after=0):
        """Gives the outcome of the first mitigation."""
        self.now += int(after * SECOND)
        watch = LinkWatch()
        with self.lab.guard.entered(), contextlib.closing(watch):
            watch.open()
            devices = choose_devices(watch.all(), [LINK])
            wanted = {each.id: each for each in self.wanted}
            self.outcomes = list(self.table.update(wanted, devices, self.now).values())
        return self.outcomes[0] if self.outcomes else None

    def arm(self, *mitigations):
        assert self.want(*mitigations).state == "pending"
        for _ in range(2):  # A reply must pass before it is armed, and one after that.
            with self.connect() as visit:
                assert echoes(visit)
            outcome = self.update()
        assert outcome.state == "installed"

    def flood(self, frames, rate=100_000):
        """Gives how many of the frames reach the server."""
        before = self.lab.arrivals()
        self.lab.send(frames, count=len(frames), rate=rate).wait()
        return self.lab.arrivals() - before

    def datagrams(self, number, count=1):
        """Gives how many of a client's datagrams reach the server. They come from one port."""
        with self.socket(self.lab.server, SERVER[self.version], socket.SOCK_DGRAM, GAME) as server:
            address = client(self.version, number)
            with self.socket(self.lab.outside, address, socket.SOCK_DGRAM, 40_000) as sender:
                for _ in range(count):
                    sender.sendto(b"hello", (SERVER[self.version], GAME))
            return _count_received(server, count)


def _serve(listener):
    def echo(connection):
        with connection, contextlib.suppress(OSError):
            while data := connection.recv(1 << 16):
                connection.sendall(data)

    with contextlib.suppress(OSError):
        while True:
            threading.Thread(target=echo, args=[listener.accept()[0]], daemon=True).start()


def _count_received(receiver, most=1):
    receiver.settimeout(0.1)
    count, end = 0, time.monotonic() + 1
    with contextlib.suppress(TimeoutError):
        while count < most and time.monotonic() < end:
            count += receiver.recv(100) == b"hello"
    return count


def echoes(connection, size=300):
    connection.sendall(bytes(size))
    while size > 0 and (data := connection.recv(size)):
        size -= len(data)
    return size == 0


@pytest.fixture
def scene(request):
    version, has_router = getattr(request, "param", (4, True))
    with Lab(has_router=has_router) as lab:
        yield Scene(lab, version)


def test_the_kernel_takes_every_kind_of_rule(scene):
    nft(scene.lab.guard, "\n".join(script([*one_of_each_kind()], 0)))
    assert nft(scene.lab.guard, "list ruleset").count("synproxy") == 3


@everywhere
def test_a_proxy_stops_forged_syns_and_connections_outlast_its_start_and_end(scene):
    older = scene.connect()
    scene.arm(defence("syn_proxy", scene.version))
    entries = tracked_connections(scene.lab.guard)
    assert scene.flood(scene.floods.syns()) <= PROBES
    assert tracked_connections(scene.lab.guard) <= entries + PROBES
    proxied = scene.connect(1)
    assert echoes(older)
    assert echoes(proxied, 100_000)
    outcome = scene.update()
    assert outcome.dropped == pytest.approx(FLOOD, abs=2 * PROBES)
    assert 1 <= outcome.passed <= 2 + PROBES

    scene.want()
    scene.update(after=60)
    assert echoes(older)
    assert echoes(proxied)
    proxied.close()
    wait_until(lambda: scene.update(after=60) or scene.table.is_empty, "the table to go")
    assert "hhhd" not in nft(scene.lab.guard, "list tables")


def test_a_proxy_offers_the_servers_own_options(scene):
    def offered(connection):
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)
        options, scale = info[5], info[6] & 15
        return options, scale, connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG)

    scene.lab.server.ip(f"route change {REMOTE[4]} via 198.18.0.1 advmss 1300 window 200000")
    direct = offered(scene.connect())
    scene.arm(defence("syn_proxy"))
    assert offered(scene.connect()) == direct
    assert "mss 1300" in nft(scene.lab.guard, "list ruleset")


@everywhere
def test_a_server_that_speaks_first_is_not_kept_waiting(scene):
    scene.arm(defence("syn_proxy", scene.version))
    scene.connect(1)
    sockets = subprocess.check_output(
        scene.lab.server.command("ss", "-Htn", "state", "established")
    )
    assert client(scene.version, 1) in sockets.decode()


@everywhere
def test_a_proxy_takes_no_segment_of_a_spared_network(scene):
    proxy = defence("syn_proxy", scene.version)
    scene.arm(replace(proxy, rule=proxy.rule.sparing([Prefix.parse(REMOTE[scene.version])])))
    assert scene.flood(Floods(scene.version, 100).acks()) == 100


def withdraw(scene, proxy):
    scene.want(*(each for each in scene.wanted if each != proxy))


def let_lapse(scene, proxy):
    nft(scene.lab.guard, f"flush set {TABLE} {section_name(proxy.id)}_lease")


@pytest.mark.parametrize("end", [withdraw, let_lapse])
@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_proxy_that_has_ended_takes_no_segment(scene, end, is_trusted):
    proxy = defence("syn_proxy")
    scene.arm(replace(proxy, rule=proxy.rule.sparing([Prefix.parse(REMOTE[4])] * is_trusted)))
    floods = Floods(4, 100)
    assert scene.flood(floods.acks()) == 100 * is_trusted
    end(scene, *scene.wanted)
    assert scene.flood(floods.acks()) == 100


@pytest.mark.parametrize("end", [withdraw, let_lapse])
def test_forged_acks_do_not_slip_through_when_only_the_proxy_ends(scene, end):
    scene.arm(proxy := defence("syn_proxy"), defence("drop_invalid"))
    end(scene, proxy)
    assert scene.flood(scene.floods.acks()) < FLOOD / 2


@everywhere
@pytest.mark.parametrize("end", [withdraw, let_lapse])
def test_a_handshake_that_a_proxy_began_is_completed_after_its_end(scene, end):
    at = 14 + {4: 20, 6: 40}[scene.version]
    # Some kernels' proxy drops any IPv6 segment whose checksum is not left to the link.
    offloaded = struct.pack("=BB4H", 1, 0, 0, 0, at, 16)

    def next_segment(flags):
        while True:
            segment = link.recv(2000)[len(offloaded) + at :].ljust(16)
            ports, sequence, _, _, found, window = struct.unpack_from("!4sIIBBH", segment)
            if (ports, found) == (struct.pack("!HH", WEB, 40_000), flags):
                return sequence, window

    scene.arm(proxy := defence("syn_proxy", scene.version), defence("drop_invalid", scene.version))
    with scene.lab.outside.entered(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        link.setsockopt(SOL_PACKET, PACKET_VNET_HDR, 1)
        link.bind((LINK, {4: 0x0800, 6: 0x86DD}[scene.version]))
        link.settimeout(DEADLINE)
        link.send(offloaded + scene.floods.handshake(SYN, 1))
        cookie, window = next_segment(SYN | ACK)
        assert window == 0
        end(scene, proxy)
        link.send(offloaded + scene.floods.handshake(ACK, 2, cookie + 1))
        assert next_segment(ACK)[1] > 0


def test_the_last_check_of_a_cookie_is_within_the_documented_bound(scene):
    scene.arm(proxy := defence("syn_proxy"))
    listing = json.loads(
        subprocess.check_output(scene.lab.guard.command("nft", "-j", "list", "sets"))
    )
    sets = {each["set"]["name"]: each["set"] for each in listing["nftables"] if "set" in each}
    (lease,) = sets[f"{section_name(proxy.id)}_lease"]["elem"]
    assert lease["elem"]["timeout"] + sets["cookies_answered4"]["timeout"] <= 30


def test_proxies_that_overlap_both_see_each_handshake(scene):
    scene.arm(defence("syn_proxy"), defence("syn_proxy", address="198.18.0.0/24"))
    for _ in range(3):
        assert all(echoes(scene.connect(number)) for number in range(12))
        scene.update(after=1)
    assert [each.state for each in scene.outcomes] == ["installed"] * 2


def test_a_proxied_connection_outlasts_a_restart(scene):
    scene.arm(defence("syn_proxy"))
    proxied = scene.connect()
    assert echoes(proxied)
    with scene.lab.guard.entered():
        scene.table.clear()
    assert "rule_" not in nft(scene.lab.guard, "list ruleset")
    assert echoes(proxied)
    scene.table = KernelTable(kernel.find_nft())
    scene.want()
    assert echoes(proxied)


@everywhere
def test_segments_of_no_connection_are_dropped_and_an_idle_connection_goes_on(scene):
    idle = scene.connect()
    scene.arm(defence("drop_invalid", scene.version))
    frames = scene.floods.acks()
    scene.flood(frames)
    assert scene.flood(frames) < FLOOD / 20
    assert echoes(idle)
    assert echoes(scene.connect(1))
    assert scene.update().dropped > FLOOD


def test_an_idle_connection_gets_through_a_flood_of_all_lengths(scene):
    idle = scene.connect()
    scene.arm(defence("drop_invalid"))
    frames = Floods(4, 30_000).acks(flags=ACK | PSH, sizes=range(1000))
    scene.lab.send(frames, rate=10_000)
    wait_until(lambda: scene.update().dropped > 1000, "the flood to be dropped")
    assert echoes(idle)


def test_no_mix_of_flags_or_bad_checksum_slips_between_the_tcp_defences(scene):
    scene.arm(defence("syn_proxy"), defence("drop_invalid"))
    floods = Floods(4, 100)
    frames = [frame for flags in range(64) for frame in floods.acks(flags=flags)]
    frames += [frame[:-1] + b"\xff" for frame in Floods(4, 2000).syns()]
    scene.flood(frames)
    assert scene.flood(frames) < len(frames) / 20


@pytest.mark.parametrize("scene", [(4, True), (6, True)], indirect=True, ids=str)
def test_nft_can_list_the_sets_that_floods_have_filled(scene):
    scene.arm(*(defence(kind, scene.version, pps=20) for kind in get_args(DefenceKind)))
    floods = Floods(scene.version, 500)
    scene.flood(floods.syns())
    scene.flood(floods.acks() + floods.acks(flags=ACK | PSH, sizes=range(9)) * 5 + floods.bots(5))
    for flags in [], ["--json"]:
        assert subprocess.check_output(scene.lab.guard.command("nft", *flags, "list", "ruleset"))


def test_clients_connect_under_both_tcp_defences(scene):
    scene.arm(defence("syn_proxy"), defence("drop_invalid"))
    scene.lab.send(scene.floods.syns() + scene.floods.acks(), rate=20_000)
    wait_until(lambda: scene.update().dropped > FLOOD + 3000, "both floods to be dropped")
    assert all(echoes(scene.connect(number, timeout=0.9)) for number in range(20))


@pytest.mark.parametrize("scene", [(4, True), (4, False)], indirect=True, ids=str)
def test_a_proxy_works_beside_a_strict_firewall_and_opens_nothing(scene):
    hook = "input" if scene.lab.server is scene.lab.guard else "forward"
    nft(
        scene.lab.guard,
        f"""table inet own {{
            chain filter {{ type filter hook {hook} priority 0; policy drop;
                iif lo accept; ct state established accept; tcp flags != syn drop
                ip saddr != {client(4, 9)} ct state new tcp dport {WEB} accept; }}
            chain nat {{ type nat hook postrouting priority 100; oifname {LINK} masquerade; }}
        }}""",
    )
    scene.arm(defence("syn_proxy"))
    assert scene.flood(scene.floods.syns()) <= PROBES
    assert echoes(scene.connect(1))
    with pytest.raises(TimeoutError):
        scene.connect(9, timeout=0.2)


def test_a_proxy_gives_way_to_a_firewall_that_drops_its_handshakes(scene):
    rule = "tcp flags != syn ct state new drop"
    nft(
        scene.lab.guard,
        f"table ip own {{ chain c {{ type filter hook prerouting priority -150; {rule}; }}; }}",
    )
    scene.arm(defence("syn_proxy"))
    for _ in range(2):
        for number in range(12):
            scene.connect(number)
        outcome = scene.update(after=1)
    assert (outcome.state, "firewall drops" in outcome.detail) == ("refused", True)
    assert echoes(scene.connect())


def _after_two_windows_of_syns(scene):
    for _ in range(3):
        scene.flood(scene.floods.syns()[:50])
        outcome = scene.update(after=1)
    return outcome


@everywhere
def test_a_proxy_whose_answers_do_not_leave_stops(scene):
    hook = "type filter hook output priority 0; tcp flags == syn | ack tcp window 0 drop"
    nft(scene.lab.guard, f"table inet own {{ chain output {{ {hook}; }}; }}")
    scene.arm(defence("syn_proxy", scene.version))
    outcome = _after_two_windows_of_syns(scene)
    assert (outcome.state, "none of the proxy's answers" in outcome.detail) == ("refused", True)
    assert echoes(scene.connect(1))


@everywhere
def test_a_client_is_served_though_no_network_card_has_verified_its_checksums(scene):
    """Some kernels' proxies then drop every IPv6 SYN."""
    with scene.lab.outside.entered(), socket.socket() as handle:
        request = array.array("I", [ETHTOOL_SET_TX_CHECKSUM, 0])
        where = struct.pack("16sP16x", LINK.encode(), request.buffer_info()[0])
        fcntl.ioctl(handle, SIOCETHTOOL, where)
    scene.arm(defence("syn_proxy", scene.version))
    outcome = _after_two_windows_of_syns(scene)
    assert outcome.state == "installed" or scene.version == 6
    assert echoes(scene.connect(1))


@everywhere
def test_a_proxy_that_has_served_a_client_stays_through_a_flood(scene):
    scene.arm(defence("syn_proxy", scene.version))
    assert echoes(scene.connect(1))
    assert _after_two_windows_of_syns(scene).state == "installed"


def test_behind_nat_only_the_proxy_is_refused(scene):
    public = "198.18.0.99"
    scene.lab.outside.ip(f"route add {public} via 198.18.1.1")
    rule = f"ip daddr {public} dnat to {SERVER[4]}"
    nft(
        scene.lab.guard,
        f"table ip own {{ chain c {{ type nat hook prerouting priority -100; {rule}; }}; }}",
    )
    scene.want(defence("syn_proxy", address=public), defence("drop_invalid", address=public))
    for _ in range(2):
        visit = scene.socket(scene.lab.outside, client(4, 0))
        visit.connect((public, WEB))
        assert echoes(visit)
        scene.update(after=3)
    proxy, invalid = scene.outcomes
    assert (proxy.state, "NAT" in proxy.detail, invalid.state) == ("refused", True, "installed")


@pytest.mark.parametrize("kind", ["syn_proxy", "drop_invalid"])
def test_with_asymmetric_routing_a_defence_is_refused_and_not_tried(scene, kind):
    scene.lab.bypass_guard()
    scene.want(defence(kind))
    assert echoes(scene.connect())
    outcome = scene.update(after=3)
    assert (outcome.state, "asymmetric routing" in outcome.detail) == ("refused", True)
    assert echoes(scene.connect())
    assert tracked_connections(scene.lab.guard) == 0


@pytest.mark.parametrize("kind", ["syn_proxy", "drop_invalid"])
def test_a_defence_stops_if_only_some_replies_pass(scene, kind):
    scene.arm(defence(kind))
    scene.lab.bypass_guard("198.19.0.0/17")
    for _ in range(2):
        for number in range(20):
            with contextlib.suppress(ConnectionResetError):
                scene.connect(number)
        outcome = scene.update(after=1)
    assert (outcome.state, "asymmetric routing" in outcome.detail) == ("refused", True)
    assert echoes(scene.connect(300))


@everywhere
def test_bots_are_banned_and_clients_are_not(scene):
    known = [client(scene.version, 1)]
    scene.want(defence("limit_sources", scene.version, pps=20, known=known))
    frames = scene.floods.bots(20)
    assert 400 <= scene.flood(frames) < FLOOD / 5
    assert scene.flood(frames) == 0
    assert (scene.datagrams(0, 15), scene.datagrams(1, 100)) == (15, 100)


@everywhere
def test_known_clients_pass_a_flood_of_forged_sources(scene):
    known = [client(scene.version, 0)]
    scene.want(defence("limit_new_sources", scene.version, pps=20, known=known))
    assert 20 <= scene.flood(scene.floods.forged()) < FLOOD / 20
    assert scene.datagrams(0, 100) == 100


def test_a_new_client_that_keeps_sending_is_admitted(scene):
    scene.want(defence("limit_new_sources", pps=20))
    scene.lab.send(Floods(4, 30_000).forged(), rate=10_000)
    wait_until(lambda: scene.datagrams(0, 50) == 50, "the client to be admitted")
    time.sleep(1.5)
    assert scene.datagrams(0, 100) == 100


def test_bans_and_counters_survive_other_changes_and_a_refused_rule(scene):
    limit = defence("limit_sources", pps=20)
    scene.want(limit)
    frames = scene.floods.bots(20)
    scene.flood(frames)
    dropped = scene.update().dropped
    too_fast = stateless(SERVER[4], src_port=19, limit=Threshold(1e12, "bps"))
    for others in [stateless(SERVER[4], src_port=123), too_fast], []:
        scene.want(limit, *others)
        states = [outcome.state for outcome in scene.outcomes]
        assert states == ["installed", "installed", "refused"][: len(states)]
    assert scene.flood(frames) == 0
    assert scene.update().dropped == dropped + FLOOD


def test_a_changed_limit_reaches_the_kernel(scene):
    limit = stateless(SERVER[4], dst_port=GAME, limit=Threshold(1, "pps"))
    scene.want(limit)
    assert scene.datagrams(0, 50) == 5
    assert scene.update()[2:] == (45, 5)
    scene.want(replace(limit, limit=None))
    assert scene.datagrams(0) == 0
    assert scene.update()[2:] == (46, None)


@pytest.mark.parametrize("limit", [Threshold(1000, "pps"), Threshold(1e6, "bps")], ids=str)
def test_a_burst_passes_a_limit_that_it_stays_under(scene, limit):
    scene.want(stateless(SERVER[4], dst_port=GAME, limit=limit))
    assert scene.flood(Floods(4, 100).forged()) == 100


@pytest.mark.parametrize("what", ["ruleset", f"table {TABLE}"])
def test_rules_return_after_a_flush(scene, what):
    nft(scene.lab.guard, "table inet own { chain c { counter; }; }")
    scene.want(stateless(SERVER[4], dst_port=GAME))
    nft(scene.lab.guard, f"flush {what}")
    assert scene.update().state == "installed"
    assert scene.datagrams(0) == 0


def test_a_failure_to_remove_the_rules_is_logged(scene, tmp_path, caplog):
    (program := tmp_path / "nft").symlink_to(kernel.find_nft())
    scene.table = KernelTable(str(program))
    scene.want(stateless(SERVER[4], dst_port=GAME))
    program.unlink()
    with scene.lab.guard.entered():
        scene.table.clear()
    assert "cannot remove" in caplog.text


@everywhere
def test_an_outgoing_flood_is_dropped_but_not_to_a_spared_address(scene):
    spared, victim = (client(scene.version, number) for number in range(2))
    scene.want(stateless(SERVER[scene.version], dst_port=80, outgoing=True, spared=[spared]))
    sender = scene.socket(scene.lab.server, SERVER[scene.version], socket.SOCK_DGRAM)
    receivers = [
        scene.socket(scene.lab.outside, a, socket.SOCK_DGRAM, 80) for a in (victim, spared)
    ]
    for receiver in receivers:
        with contextlib.suppress(PermissionError):
            sender.sendto(b"hello", receiver.getsockname())
    assert receivers[1].recv(10) == b"hello"
    assert _count_received(receivers[0]) == 0


def test_a_bridges_guest_is_protected_as_links_come_and_go(scene):
    guard = scene.lab.guard
    guard.ip("link add br0 up type bridge")
    guard.ip("link add spare up master br0 type veth")
    for port in LINK, "inside":
        guard.ip(f"link set {port} master br0")
    scene.lab.outside.ip(f"route replace {SERVER[4]} dev {LINK}")
    assert scene.datagrams(0) == 1
    scene.want(stateless(SERVER[4], dst_port=GAME))
    assert scene.datagrams(0) == 0
    guard.ip("link delete spare")
    scene.update()
    assert scene.datagrams(0) == 0
    assert scene.update().dropped == 2


def test_a_missing_module_is_named_and_costs_no_other_rule(scene, tmp_path):
    """This kernel has every module, so a stand-in answers as one without `synproxy` does."""
    program = tmp_path / "nft"
    program.write_text(f"""#!/bin/sh
script=$(/bin/cat)
case $script in *synproxy*)
    echo "Error: Could not process rule: No such file or directory" >&2; exit 1
esac
echo "$script" | {kernel.find_nft()} "$@"
""")
    program.chmod(0o755)
    scene.table = KernelTable(str(program))
    scene.want(defence("syn_proxy"), stateless(SERVER[4], dst_port=GAME))
    assert echoes(scene.connect())
    for _ in range(2):
        outcome = scene.update()
        assert (outcome.state, "lacks a module" in outcome.detail) == ("refused", True)
    assert (echoes(scene.connect()), scene.datagrams(0)) == (True, 0)
