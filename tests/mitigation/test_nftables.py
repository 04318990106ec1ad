"""Rules added by hand, in the kernel of a test host."""

import json
import socket

import pytest

from hhhd.mitigation.nftables.section import TABLE
from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.hosts import nft, server_network
from tests.mitigation.traffic import VICTIM, VICTIM6, frame
from tests.support.needs import needs_programs
from tests.support.network import needs_network
from tests.support.servers import DEADLINE, wait_until

pytestmark = [needs_network, needs_programs("nft")]

FIREWALL = section(nftables=True)
DRY_RUN = section(nftables=True, mode="dry_run")
PORT = 5000


@pytest.fixture
def network():
    with server_network() as network:
        yield network


def wait_for_rules(daemon, count):
    daemon.wait_until(lambda: daemon.target("nftables")["rules"] == count, f"{count} rules")


def arrivals(network, dst, src_port, count=1):
    """How many of so many datagrams reach a socket on the server."""
    with network.receiver.entered():
        server = socket.socket(socket.AF_INET6 if ":" in dst else socket.AF_INET, socket.SOCK_DGRAM)
    with server:
        server.bind((dst, PORT))
        server.settimeout(DEADLINE)
        last = frame(dst, 1, PORT)
        network.send([frame(dst, src_port, PORT)] * count + [last], count=count + 1).wait()
        return sum(1 for _ in iter(lambda: server.recvfrom(200)[1][1], 1))


def test_rules_drop_or_limit_what_they_name_and_nothing_else(tmp_path, network):
    with Mitigating(tmp_path, FIREWALL, host=network.receiver) as daemon:
        for victim in VICTIM, VICTIM6:
            daemon.mitigate(f"add {victim} --protocol udp --src-port 123")
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 19 --rate-limit 1pps")
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 17 --rate-limit 8kbps")
        wait_for_rules(daemon, 4)
        for victim in VICTIM, VICTIM6:
            assert (arrivals(network, victim, 123), arrivals(network, victim, 53)) == (0, 1)
        assert 0 < arrivals(network, VICTIM, 19, count=100) < 50
        assert 0 < arrivals(network, VICTIM, 17, count=100) < 50
        assert "is this host" in daemon.mitigate(f"add {VICTIM}", status=2).stderr

        nft(network.receiver, "flush ruleset")
        daemon.wait_until(lambda: nft(network.receiver, "list ruleset"), "the table to return")
        daemon.mitigate(f"withdraw {VICTIM6}")
        wait_for_rules(daemon, 3)
        assert (arrivals(network, VICTIM, 123), arrivals(network, VICTIM6, 123)) == (0, 1)
        assert daemon.stop() == 0
        assert nft(network.receiver, "list ruleset") == ""


def test_rules_time_out_in_the_kernel_when_hhhd_is_killed(tmp_path, network):
    with Mitigating(tmp_path, FIREWALL, host=network.receiver) as daemon:
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 123 --for 3s")
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 53")
        daemon.wait_until(lambda: "sport 53" in nft(network.receiver, "list ruleset"), "a rule")
        daemon.kill()
        wait_until(lambda: arrivals(network, VICTIM, 123), "the rule to lapse", pause=0.2)
        listing = json.loads(nft(network.receiver, "--json list ruleset"))["nftables"]
        sets = (entry["set"] for entry in listing if "set" in entry)
        assert [item["elem"]["timeout"] for each in sets for item in each.get("elem", ())] == [30]


@pytest.mark.parametrize("reloads", [[], [None, DRY_RUN]], ids=["plain", "reloaded"])
def test_a_dry_run_leaves_a_table_that_it_finds(tmp_path, network, reloads):
    nft(network.receiver, f"add table {TABLE} ; add chain {TABLE} of_another_daemon")
    before = nft(network.receiver, "list ruleset")
    with Mitigating(tmp_path, DRY_RUN, host=network.receiver) as daemon:
        daemon.wait_for_targets("nftables")
        assert all(map(daemon.reload, reloads))
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 123")
        daemon.wait_for_targets("nftables")
        assert daemon.stop() == 0
    assert nft(network.receiver, "list ruleset") == before


def test_rules_come_and_go_as_reloads_end_and_begin_a_dry_run(tmp_path, network):
    nft(network.receiver, f"add table {TABLE}")
    with Mitigating(tmp_path, DRY_RUN, host=network.receiver) as daemon:
        daemon.wait_for_targets("nftables")
        assert daemon.reload(FIREWALL)
        daemon.wait_until(lambda: not nft(network.receiver, "list ruleset"), "the old table to go")
        daemon.mitigate(f"add {VICTIM} --protocol udp --src-port 123")
        wait_for_rules(daemon, 1)
        assert arrivals(network, VICTIM, 123) == 0
        assert daemon.reload(DRY_RUN)
        daemon.wait_until(lambda: not nft(network.receiver, "list ruleset"), "the rules to go")


@needs_programs("setpriv")
def test_a_lack_of_privilege_is_named(tmp_path, network):
    daemon = Mitigating(tmp_path, DRY_RUN, host=network.receiver)
    daemon.wrapper = ["setpriv", "--bounding-set", "-net_admin"]
    with daemon:
        daemon.wait_for_log("hhhd needs CAP_NET_ADMIN")
        assert daemon.reload(FIREWALL)
        assert "nftables is down" in daemon.mitigate(f"add {VICTIM} --protocol udp").stdout
