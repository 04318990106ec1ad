from contextlib import ExitStack

from tests.cluster.servers import Nats, Relay, nats_flags, needs_nats, role
from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.routers import Bird, needs_routers

pytestmark = [needs_nats, needs_routers]


def test_a_leader_that_is_cut_off_stops_acting_and_the_next_goes_on(tmp_path):
    with ExitStack() as stack:
        nats = stack.enter_context(Nats(tmp_path))
        relay = stack.enter_context(Relay(nats.port))

        def detector(name, server):
            (folder := tmp_path / name).mkdir()
            bird = stack.enter_context(Bird(folder))
            daemon = Mitigating(folder, section(bird.peer()), *nats_flags(server))
            return stack.enter_context(daemon), bird

        first, first_router = detector("first", relay)
        first.wait_until(lambda: role(first) == "leader", "a leader")
        second, second_router = detector("second", nats)
        first.mitigate("add 198.18.0.1 --protocol udp")
        first_router.wait_for(1)
        assert "stands by" in second.mitigate("withdraw --all", status=1).stderr
        assert second.children() == []

        relay.cut = True
        first_router.wait_for(0)
        second_router.wait_for(1)
        second.wait_for_event("mitigation_announced", reason="restored")
        assert not first.events("mitigation_withdrawn")
