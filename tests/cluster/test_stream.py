"""The stream that holds the lease and the state, on a real server."""

import asyncio
import base64
import contextlib
import random

import pytest

from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.settings import ClusterSettings
from hhhd.cluster.stream import StateStream, StreamError
from hhhd.cluster.subjects import Subjects
from hhhd.export.settings import Secret
from tests.cluster.servers import Nats, Relay, needs_nats
from tests.support.servers import DEADLINE

pytestmark = needs_nats

SUBJECTS = Subjects("default")


@pytest.fixture
def play(tmp_path, monkeypatch):
    """Runs a scene between two detectors' views of the stream, with a plain client beside them."""
    # A detector tries again when the server is slow, and a scene does not.
    monkeypatch.setattr("hhhd.cluster.stream._REQUEST_SECONDS", DEADLINE)
    monkeypatch.setattr("hhhd.cluster.connection._PING_SECONDS", DEADLINE)

    async def connected(url, scene):
        connection = NatsConnection(ClusterSettings((Secret(url),)), "test")
        task = asyncio.create_task(connection.run())
        async with asyncio.timeout(DEADLINE):
            while connection.client is None:
                await asyncio.sleep(0.01)
        first, second = (StateStream(connection, SUBJECTS, None, process) for process in (1, 2))
        try:
            await first.catch_up()
            await scene(first, second, connection.client.jetstream(timeout=DEADLINE))
        finally:
            await connection.close()
            with contextlib.suppress(asyncio.CancelledError):
                await task

    with Nats(tmp_path, "max_payload: 64KB") as server:
        yield lambda scene: asyncio.run(connected(server.url, scene))


def test_only_one_that_has_read_everything_can_write(play):
    async def scene(first, second, _):
        await second.catch_up()
        await first.write("first", {("alerts", "a"): "1"}, is_snapshot=True)
        with pytest.raises(StreamError):
            await second.write("second", {})
        await second.catch_up()
        await second.write("second", {})
        with pytest.raises(StreamError):
            await first.write("first", {("alerts", "a"): None})
        await first.catch_up()
        assert (first.is_ours, second.is_ours) == (False, True)
        assert second.records == {("alerts", "a"): "1"}

    play(scene)


def test_a_state_larger_than_a_message_arrives_whole_and_the_stream_stays_short(play):
    chance = random.Random(0)
    state = {("baselines", str(n)): chance.randbytes(500_000).hex() for n in range(3)}

    async def scene(first, second, jetstream):
        await first.write("first", state, is_snapshot=True)
        for number in range(100):
            await first.write("first", {("alerts", "a"): str(number), ("baselines", "0"): None})
        await second.catch_up()
        del state["baselines", "0"]
        assert second.records == state | {("alerts", "a"): "99"}
        assert not first.wants_snapshot
        await first.write("first", {("alerts", "b"): "1"}, is_snapshot=True)
        await second.catch_up()
        assert second.records == {("alerts", "b"): "1"}
        assert (await jetstream.stream_info(SUBJECTS.stream)).state.messages == 1

    play(scene)


def test_junk_and_old_entries_sent_again_change_nothing(play, caplog):
    async def scene(first, second, jetstream):
        await first.write("first", {("alerts", "a"): "old"}, is_snapshot=True)
        await first.write("first", {("alerts", "a"): "new"})
        for body in b"\xc1junk", (await jetstream.get_msg(SUBJECTS.stream, 1)).data:
            await jetstream.publish(SUBJECTS.journal, body)
        await first.catch_up()
        await first.write("first", {("alerts", "b"): "1"})
        await second.catch_up()
        assert second.records == {("alerts", "a"): "new", ("alerts", "b"): "1"}
        assert "skipped entry 4 of the stream hhhd-default" in caplog.text

        await jetstream.purge_stream(SUBJECTS.stream)
        await first.catch_up()
        assert (first.is_ours, first.wants_snapshot) == (True, True)
        await first.write("first", {}, is_snapshot=True)

    play(scene)


@pytest.mark.realtime
def test_a_standby_reads_two_megabytes_at_ten_megabits_a_second(tmp_path):
    state = {("baselines", "dst"): base64.b85encode(random.Random(0).randbytes(2 << 20)).decode()}

    async def scene(near, far):
        connections = [NatsConnection(ClusterSettings((Secret(u),)), "test") for u in (near, far)]
        leader, standby = (StateStream(c, SUBJECTS, None, n) for n, c in enumerate(connections))
        running = [asyncio.create_task(connection.run()) for connection in connections]
        async with asyncio.timeout(DEADLINE):
            while not all(connection.client for connection in connections):
                await asyncio.sleep(0.01)
        await leader.catch_up()
        await leader.write("leader", state, is_snapshot=True)
        await standby.catch_up()
        for connection in connections:
            await connection.close()
        await asyncio.wait(running)
        return standby.records

    with Nats(tmp_path) as server, Relay(server.port, bps=10e6, delay=0.01) as link:
        assert asyncio.run(scene(server.url, link.url)) == state
