"""From a flood's first packet on a link to the routers and to the kernel."""

import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress

import pytest

from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.hosts import server_network
from tests.mitigation.routers import Bird, Gobgpd, needs_routers
from tests.mitigation.traffic import VICTIM, honest, ntp_reflection
from tests.support.needs import needs_programs
from tests.support.network import LINK, Network, needs_network
from tests.support.servers import DEADLINE

pytestmark = [needs_network, pytest.mark.realtime]

THRESHOLD = 2000
USUAL_SECONDS = 3


def watching(folder, network, mitigation):
    detector = {"threshold": f"{THRESHOLD}pps", "hold": "1s"}
    flags = "--interface", LINK
    return Mitigating(folder, mitigation, *flags, detector=detector, host=network.receiver)


def seconds_since(began):
    return (time.monotonic_ns() - began) / 1e9


@needs_routers
def test_routes_come_and_go_with_the_flood(tmp_path):
    with ExitStack() as stack:
        network = stack.enter_context(Network())
        routers = [
            stack.enter_context(kind(tmp_path, host=network.receiver)) for kind in (Bird, Gobgpd)
        ]
        mitigation = section(*(router.peer() for router in routers), hold="1s")
        daemon = stack.enter_context(watching(tmp_path, network, mitigation))
        network.send(honest(), rate=THRESHOLD // 2)
        time.sleep(USUAL_SECONDS)
        daemon.wait_for_targets(*(router.name for router in routers))

        def flood():
            sending = network.send(ntp_reflection(), rate=10 * THRESHOLD)
            routes = [router.wait_for(1)[0] for router in routers]
            assert seconds_since(sending.began) < 2
            assert f"dst {VICTIM}/32; proto 17; sport 123;" in routes[0]
            assert "[source-port: ==123]" in routes[1]
            return sending

        def wait_for_none():
            began = time.monotonic_ns()
            for router in routers:
                router.wait_for(0)
            return seconds_since(began)

        flood().stop()
        wait_for_none()
        daemon.wait_for_event("mitigation_withdrawn", reason="probe")

        flood()
        daemon.wait_for_event("mitigation_announced", reason="returned")
        daemon.kill()
        assert wait_for_none() < 3
        daemon.start()
        for router in routers:
            router.wait_for(1)

        daemon.mitigate("withdraw --all")
        assert wait_for_none() < 3
        daemon.wait_for_event("mitigation_proposed", reason="paused")


@contextmanager
def upload(network):
    """A real TCP transfer to the victim. Gives a list that grows by the bytes received."""
    with network.receiver.entered():
        listener = socket.create_server((VICTIM, 443))
    with network.sender.entered():
        client = socket.create_connection((VICTIM, 443), DEADLINE)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server, received, over = listener.accept()[0], [], threading.Event()
    server.settimeout(DEADLINE)

    def transfer():
        while not over.wait(0.002):
            client.sendall(bytes(1000))
            received.append(len(server.recv(65_536)))

    with listener, client, server:
        (thread := threading.Thread(target=transfer)).start()
        try:
            yield received
        finally:
            over.set()
            thread.join()


def drain(receiver):
    count = 0
    with suppress(BlockingIOError):
        while receiver.recv(1, socket.MSG_DONTWAIT):
            count += 1
    return count


@needs_programs("nft")
def test_an_approved_rule_drops_the_flood_while_a_transfer_goes_on(tmp_path):
    with ExitStack() as stack:
        network = stack.enter_context(server_network())
        mitigation = section(nftables=True, mode="confirm")
        daemon = stack.enter_context(watching(tmp_path, network, mitigation))
        with network.receiver.entered():
            target = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        target.bind((VICTIM, 5000))
        received = stack.enter_context(upload(network))
        time.sleep(USUAL_SECONDS)

        flood = network.send(ntp_reflection(dst_port=5000), rate=10 * THRESHOLD)
        proposal = daemon.wait_for_event("mitigation_proposed", reason="confirm")
        assert drain(target) > 0
        daemon.mitigate("approve", proposal["incident"])
        daemon.wait_until(lambda: daemon.target("nftables")["rules"], "the rule")

        drain(target)
        before = sum(received)
        daemon.wait_until(lambda: sum(received) > before + 300_000, "the transfer to go on")
        assert drain(target) == 0
        assert not flood.done()
