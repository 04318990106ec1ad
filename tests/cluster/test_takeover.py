"""What a standby has of the leader's state, besides the alerts."""

import asyncio
import contextlib
import tempfile

import pytest

from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.settings import ClusterSettings
from hhhd.cluster.stream import StateStream, StreamError
from hhhd.cluster.subjects import Subjects
from hhhd.counting import SECOND
from hhhd.daemon.baselines import SavedBaselines
from hhhd.detect.detector import Detector
from hhhd.detect.settings import BaselineSettings, DetectorSettings, Threshold
from hhhd.export.documents import Documents
from hhhd.export.settings import Secret
from hhhd.export.store import Store
from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.cluster.servers import THRESHOLD, VICTIM, Nats, Sensor, needs_nats
from tests.support.command import json_lines
from tests.support.daemon import Daemon
from tests.support.servers import DEADLINE

pytestmark = needs_nats

USUAL = 0.6 * THRESHOLD
"""What the first sensor plays."""
DETECTOR = {"by": "dst", "threshold": "500pps", "min_prefix": 16, "baseline": {"learn": "2s"}}


@pytest.fixture
def runtime():
    with tempfile.TemporaryDirectory() as folder:  # Short, as a socket's path must be.
        yield folder


def baseline(detector, runtime):
    socket = f"{runtime}/{detector.process.pid}.baseline"
    return json_lines("baseline", "show", VICTIM, "--socket", socket)[0]["detectors"][0]


async def stored(server, condition):
    """The state in the stream, once it meets the condition."""
    connection, store = NatsConnection(ClusterSettings((Secret(server.url),)), "test"), Store()
    stream = StateStream(connection, Subjects("default"), None, 0)
    running = asyncio.create_task(connection.run())
    async with asyncio.timeout(DEADLINE):
        while not condition(store):
            await asyncio.sleep(0.2)
            with contextlib.suppress(StreamError):
                await stream.catch_up()
                store.replace(stream.records or {})
    await connection.close()
    await asyncio.wait([running])
    return store


def has_learned(store):
    learning = BaselineSettings(learn=2 * SECOND)
    detector = Detector(DetectorSettings("dst", "dst", Threshold(500, "pps"), baseline=learning))
    SavedBaselines(store).follow([detector])
    return not detector.baseline.learning_left and detector.baseline.normals()


def test_a_standby_goes_on_from_what_the_baseline_had_learned(tmp_path, running, flood, runtime):
    server = running(Nats(tmp_path))
    nats, config = ("--nats", server.url), {"detectors": {"dst": DETECTOR}}
    first, second = (
        Daemon(tmp_path, *nats, config=config, env={"RUNTIME_DIRECTORY": runtime}) for _ in range(2)
    )
    running(first).wait_for_log("info: leading")
    running(second).wait_for_log("standing by, while")
    edge = running(Sensor(tmp_path, *nats, "--name", "edge-1", "--play", flood))
    asyncio.run(stored(server, has_learned))
    edge.kill()  # So the standby can learn nothing by itself.
    first.kill()

    second.wait_for_log("info: leading")
    taken = baseline(second, runtime)
    assert taken["learning_seconds_left"] == 0
    assert taken["prefixes"][0]["learned"]
    assert taken["prefixes"][0]["normal"] == pytest.approx(USUAL, rel=0.3)

    # It learns on, finds the usual traffic no news, and hands back all that it knows.
    edge.start()
    first.start().wait_for_log("standing by, while")
    watched = taken["watched_seconds"] + 2
    second.wait_until(lambda: baseline(second, runtime)["watched_seconds"] > watched, "more")
    assert second.stop() == 0
    assert not second.events("detected")
    first.wait_for_log("info: leading", times=2)
    assert baseline(first, runtime)["watched_seconds"] > watched

    write_capture(tmp_path / "more.pcap", generate([Flood(Prefix.parse(VICTIM), 10 * USUAL)], 1))
    running(Sensor(tmp_path, *nats, "--name", "edge-2", "--play", tmp_path / "more.pcap"))
    event = first.wait_for_event("detected", prefix=VICTIM)
    assert not event.get("learning")
    assert event["threshold"]["value"] > USUAL

    # An alert is stored with the sensors without which it must not clear.
    store = asyncio.run(stored(server, lambda store: event["id"] in str(store.records())))
    assert Documents(store, "sensors", version=1).load()["packets"] == ["edge-1", "edge-2"]
