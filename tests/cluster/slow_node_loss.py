"""A NATS node falls silent, as when its machine loses power, and the leader goes on leading."""

import signal
import time

import pytest

from hhhd.cluster.leadership import LEASE
from tests.cluster.servers import CONFIG, Nats, nats_flags, needs_nats, role, three_nodes
from tests.support.daemon import Daemon
from tests.support.servers import wait_until

pytestmark = [needs_nats, pytest.mark.realtime]


@pytest.fixture
def silence(running):
    def silence(node: Nats):
        node.process.send_signal(signal.SIGSTOP)
        silenced.append(node)

    silenced = []
    yield silence
    for node in silenced:
        node.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize("leads_stream", [True, False])
@pytest.mark.parametrize("is_ours", [True, False])
def test_losing_one_node_does_not_cost_the_lease(tmp_path, running, silence, is_ours, leads_stream):
    nodes = running(three_nodes(tmp_path))
    standby = running(Daemon(tmp_path, *nats_flags(*nodes), config=CONFIG))
    standby.wait_for_log("info: leading")
    name = nodes[0].stream()["cluster"]["leader"]
    lost = next(node for node in nodes if (node.name == name) == leads_stream)
    survivor = next(node for node in nodes if node is not lost)
    # It is told of just one node, and has to learn of the others.
    leader = running(Daemon(tmp_path, *nats_flags(lost if is_ours else survivor), config=CONFIG))
    leader.wait_for_log("standing by, while")
    standby.stop()
    leader.wait_for_log("info: leading")
    standby.start().wait_for_log("standing by, while")

    silence(lost)
    lost_at = time.monotonic()
    written = survivor.stream()["state"]["last_seq"]
    wait_until(lambda: survivor.stream()["state"]["last_seq"] > written + 2, "a write", pause=0.2)
    print(f"the lease was renewed after {time.monotonic() - lost_at:.1f} s")
    time.sleep(max(lost_at + LEASE + 2 - time.monotonic(), 0))
    assert "no longer leading" not in leader.log
    assert (role(leader), role(standby)) == ("leader", "standby")


def test_a_leader_that_reaches_only_one_node_of_three_stops(tmp_path, running, silence):
    nodes = running(three_nodes(tmp_path))
    leader = running(Daemon(tmp_path, *nats_flags(nodes[0]), config=CONFIG))
    leader.wait_for_log("info: leading")
    silence(nodes[1])
    silence(nodes[2])
    lost_at = time.monotonic()
    leader.wait_for_log("no longer leading")
    assert time.monotonic() - lost_at < LEASE + 0.5
