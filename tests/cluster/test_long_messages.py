"""Long lists of networks, and servers that take only short messages."""

import random

from hypothesis import given
from hypothesis import strategies as st

from hhhd.cluster import wire
from hhhd.cluster.fragments import Reassembly, split
from hhhd.cluster.placements import scope_of, task_of
from hhhd.cluster.planner import PlanSender
from hhhd.counting import SECOND, Scope
from hhhd.prefix import Prefix
from tests.cluster.servers import VICTIM, Nats, Sensor, needs_nats
from tests.support.daemon import Daemon


def scattered(count):
    chance = random.Random(0)
    return tuple({Prefix(6, 1 << 125 | chance.getrandbits(45) << 80, 48) for _ in range(count)})


@given(st.binary(max_size=400), st.integers(70, 200))
def test_fragments_fit_and_join_up(data, max_payload):
    reassembly, fragments = Reassembly(400), list(split(data, max_payload))
    assert all(len(body) <= max_payload for body, _ in fragments)
    *early, last = (reassembly.add("subject", *fragment) for fragment in fragments)
    assert (early, last) == ([None] * len(early), data)


def test_a_message_with_a_gap_or_over_the_limit_is_counted_and_the_next_arrives():
    reassembly, fragments = Reassembly(500), list(split(bytes(400), 164))
    arriving = [*fragments[:1], *fragments[2:], *split(bytes(501), 164), *fragments]
    whole = [reassembly.add("subject", *fragment) for fragment in arriving]
    assert (list(filter(None, whole)), reassembly.lost) == ([bytes(400)], 2)


def test_a_list_that_four_detectors_share_is_sent_and_kept_once():
    watch = scattered(100_000)
    one, four = (
        wire.pack_assignment(wire.Assignment(SECOND, (task_of(Scope("dst", watch), 16),) * count))
        for count in (1, 4)
    )
    assert len(four) < 1.05 * len(one) < wire.MAX_MESSAGE_BYTES
    first, *_, last = map(scope_of, wire.unpack(four, wire.Assignment).tasks)
    assert first.watch == watch
    assert last.watch is first.watch


def test_long_keyframes_go_to_a_few_sensors_at_a_time():
    assignment = wire.Assignment(SECOND, (task_of(Scope("dst", scattered(50_000)), 16),))
    served, waiting = [], [f"edge-{number}" for number in range(20)]
    sender = PlanSender(0, assignment, lambda name, _: served.append(name))
    for now in range(0, 10 * SECOND, SECOND // 10):
        for name in [name for name in waiting if name not in served]:
            sender.send_keyframe(name, now)
        assert now or len(served) < 10
    assert served == waiting


@needs_nats
def test_a_sensor_gets_a_long_list_through_a_small_max_payload(tmp_path, running, flood):
    server = running(Nats(tmp_path, "max_payload: 64KB"))
    (tmp_path / "ours").write_text("\n".join(["198.18.0.0/24", *map(str, scattered(20_000))]))
    ours = {"by": "dst", "threshold": "500pps", "watch": {"file": str(tmp_path / "ours")}}
    detector = running(Daemon(tmp_path, "--nats", server.url, config={"detectors": {"dst": ours}}))
    running(Sensor(tmp_path, "--nats", server.url, "--name", "edge-1", "--play", flood))
    assert detector.wait_for_event("detected")["prefix"] == VICTIM
