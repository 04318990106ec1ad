"""`auto` counts each packet once, wherever the links are stacked."""

import socket

import pytest

from hhhd.counting import Coverage
from hhhd.ingest.live.links import LOOPBACK, Link
from hhhd.ingest.live.topology import edge_links
from tests.support.live import Watch, send
from tests.support.network import LINK, needs_network, udp_frame

V4, V6 = udp_frame("198.18.0.1"), udp_frame("2001:db8::1")
MACVLAN = "02:00:00:00:00:02"
"""Where those frames are addressed."""


def machine(**links):
    """Each is `kind`, then perhaps its master, and `>` if it leads to another namespace."""
    numbers = {name: number for number, name in enumerate(links, 2)}
    described = [Link("lo", 1, LOOPBACK)]
    for name, text in links.items():
        kind, _, master = text.rstrip(">").partition(" in ")
        extra = {"master": numbers.get(master, 0), "leads_outside": text.endswith(">")}
        described.append(Link(name, numbers[name], kind=kind.replace("nic", ""), **extra))
    return described


@pytest.mark.parametrize(
    ("links", "chosen"),
    [
        (machine(a="nic in bond", b="nic in bond", bond="bond", vlan="vlan"), "a b"),
        (machine(a="nic in bond", b="nic in bond", bond="bond in br", br="bridge"), "a b"),
        (machine(a="nic", docker="bridge", guest="veth in docker>", wg="wireguard"), "a"),
        (machine(a="nic in br", br="bridge", vm="tun in br"), "a"),
        (machine(plain="nic", fast="nic in plain"), "plain"),
        (machine(eth0="ipvlan>", vlan="vlan", left="veth", right="veth"), "eth0"),
        (
            machine(a="nic in br", b="nic in br", br="bridge", vm="tun in br"),
            "a:in b:in vm:in br:out",
        ),
        (machine(), ""),
    ],
)
def test_the_links_that_it_chooses(links, chosen):
    found = edge_links(links, "both")
    assert " ".join(":".join(filter(None, [link.name, link.direction])) for link in found) == chosen


def bridge(network, *ports):
    host = network.receiver
    host.ip("link add br0 type bridge mcast_snooping 0")
    for port in ports:
        host.ip(f"link set {port} master br0")
    host.ip(f"link add mv0 link br0 address {MACVLAN} type macvlan")
    for name in "br0", "mv0":
        host.ip(f"link set {name} up")


@needs_network
@pytest.mark.parametrize("method", ["ebpf", "ring", "scapy"])
def test_a_port_a_bridge_and_a_macvlan_count_once_and_loopback_never(network, method, caplog):
    bridge(network, LINK)
    with Watch(method, "auto") as watch, socket.socket(type=socket.SOCK_DGRAM) as own:
        assert "counts loopback" not in caplog.text
        with Watch("ring", "any") as everything:
            own.bind(("127.0.0.1", 0))
            own.sendto(b"x", own.getsockname())
            send(network.sender, V6, V6)
            send(network.receiver, V4, link="mv0")
            everything.until_seen(10)
        watch.until_seen(3)
        assert (watch.health.name, watch.health.ipv4, watch.health.ipv6) == ("auto", 1, 2)
        assert (everything.health.ipv4, everything.health.ipv6) == (4, 6)
    assert "'auto' counts each packet once" in caplog.text


@needs_network
def test_a_packet_that_is_bridged_from_port_to_port_counts_once(network, method):
    network.add_link("eth1")
    with Watch(method, "auto") as watch:
        bridge(network, LINK, "eth1")
        watch.step()
        watch.step()
        to_everyone = b"\xff" * 6
        send(network.sender, to_everyone + V6[6:])
        send(network.receiver, to_everyone + V4[6:], link="br0")
        watch.until_seen(2)
        assert (watch.health.ipv4, watch.health.ipv6) == (1, 1)


@needs_network
def test_it_follows_links_as_they_come_and_go(network, method):
    with Watch(method, "auto") as watch:
        assert "promiscuity 0" in network.receiver.ip(f"-details link show {LINK}")
        send(network.sender, V4)
        watch.until_seen(1)
        network.receiver.ip(f"link delete {LINK}")
        watch.until(lambda: watch.health.detail == "no link is up")
        assert watch.step().coverage is Coverage.VOID
        network.add_link("eth1")
        watch.until(lambda: watch.health.up)
        watch.until_coverage()
        send(network.sender, V4, link="eth1")
        watch.until_seen(2)
        assert watch.total() == watch.health.packets == 2
