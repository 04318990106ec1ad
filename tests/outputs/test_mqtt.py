import asyncio
import json
import logging
import signal
import socket
import struct
import threading
import time
from dataclasses import replace

import pytest
import uvloop
from hypothesis import given
from hypothesis import strategies as st

from hhhd.errors import HhhdError
from hhhd.export.delivery.failures import UnavailableError
from hhhd.export.delivery.waiting import end_tasks
from hhhd.export.mqtt import connection
from hhhd.export.mqtt.replay import ReplayPublisher
from hhhd.export.mqtt.topics import level
from hhhd.export.settings import MqttSettings, Secret, TlsSettings
from tests.support.outputs import (
    Mitigation,
    Running,
    cleared,
    detected,
    hosts,
    incident,
    outline,
    updated,
)
from tests.support.servers import Certificates, Mosquitto, free_port, needs_mosquitto, wait_until

pytestmark = needs_mosquitto

A, B = hosts(2)
STATUS, DST, SRC = "hhhd/edge/status", "hhhd/edge/active/dst", "hhhd/edge/active/src"


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


def mqtt(url, instance="edge", **details):
    return MqttSettings(Secret(url), instance, **details)


def wait_for_retained(broker, condition):
    wait_until(lambda: condition(broker.retained()), broker.retained, pause=0.1)
    return broker.retained()


def test_the_three_topics(broker):
    events = [detected(A), incident("opened", A), detected(B, detector="src"), updated(A, pps=3e4)]
    with broker.subscribe() as heard:
        with Running(mqtt=mqtt(broker.url)) as outputs:
            outputs.publish(*events)
            wait_for_retained(broker, lambda now: A in now.get(DST, ""))
            retained = wait_for_retained(broker, lambda now: B in now.get(SRC, ""))
            assert (set(retained), retained[STATUS]) == ({STATUS, DST, SRC}, "online")
            active = json.loads(retained[DST])
            assert [(h["prefix"], h["pps"]) for h in active["hitters"]] == [(A, 3e4)]
            assert active["incidents"][0].items() >= events[1].incident.as_json().items()
            events += [cleared(A), incident("closed", A)]
            outputs.publish(*events[-2:])
        heard.wait_for_event("incident_closed")
    assert heard.events() == [event.as_json() for event in events]
    assert {message.qos for message in heard.messages()} == {1}
    topics = {message.topic for message in heard.messages()}
    assert topics == {STATUS, DST, SRC, "hhhd/edge/events/dst", "hhhd/edge/events/src"}
    retained = wait_for_retained(broker, lambda now: now[STATUS] == "offline")
    assert json.loads(retained[DST])["hitters"] == json.loads(retained[DST])["incidents"] == []


def test_subscribers_can_have_incidents_alone_and_of_any_width(broker):
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url, events="incidents")) as outputs:
        outputs.publish(detected(A), incident("opened", "0.0.0.0/0"))
        heard.wait_for_event("incident_opened")
    assert outline(heard.events()) == ["incident_opened 0.0.0.0/0"]


def test_nothing_is_lost_or_reordered_when_the_broker_dies_with_events_in_flight(broker):
    events = [kind(host) for host in hosts(300) for kind in (detected, cleared)]
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url)) as outputs:
        outputs.wait_until_delivered("mqtt")
        broker.process.send_signal(signal.SIGSTOP)
        outputs.publish(*events[:300])
        broker.kill()
        outputs.wait_for("mqtt", lambda health: "connection refused" in health.detail)
        outputs.publish(*events[300:], detected(A, detector="src"))
        broker.start()
        heard.wait_for_event("detected", detector="src")
        assert wait_for_retained(broker, lambda now: A in now.get(SRC, ""))[STATUS] == "online"
    assert outline(heard.events(detector="dst")) == outline(events)


@pytest.mark.parametrize(("limit", "hang_ups"), [(128_000, 2), (30_000, 4)])
def test_a_set_over_the_brokers_limit_starves_no_event(tmp_path, caplog, limit, hang_ups):
    events = [detected(host, pps=20_000.0 + n) for n, host in enumerate(hosts(450))]
    with (
        Mosquitto(tmp_path, max_packet_size=limit) as broker,
        broker.subscribe("hhhd/+/events/#") as heard,
        Running(mqtt=mqtt(broker.url)) as outputs,
    ):
        outputs.publish(*events)
        cut = json.loads(wait_for_retained(broker, lambda now: "omitted" in now.get(DST, ""))[DST])
        kept = [each["prefix"] for each in cut["hitters"]]
        assert kept == hosts(450)[cut["omitted"] :]
        assert len(kept) == 450 if limit > 100_000 else len(kept) > 150
        outputs.publish(*map(cleared, hosts(420)))
        whole = wait_for_retained(broker, lambda now: "omitted" not in now[DST])
        assert (len(json.loads(whole[DST])["hitters"]), whole[STATUS]) == (30, "online")
        heard.wait_for_event("cleared", prefix=hosts(420)[-1])
        assert outputs.health()["mqtt"].failures == hang_ups
    assert outline(heard.events()) == outline([*events, *map(cleared, hosts(420))])
    assert caplog.text.count("raise its limit") == hang_ups // 2


def test_an_event_over_the_brokers_limit_is_shortened_or_given_up(tmp_path):
    detailed = replace(updated(A), profile={"label": "x" * 3000})
    with (
        Mosquitto(tmp_path, max_packet_size=2000) as broker,
        broker.subscribe() as heard,
        Running(mqtt=mqtt(broker.url)) as outputs,
    ):
        outputs.publish(detected(A), detailed, detected(B, detector="x" * 900), cleared(A))
        heard.wait_for_event("cleared")
        assert outputs.wait_until_delivered("mqtt").dropped == {"refused": 1}
    assert heard.events() == [event.as_json() for event in (detected(A), updated(A), cleared(A))]


@pytest.mark.parametrize("asked", [False, True])
def test_mitigations_have_a_topic_of_their_own_if_they_are_asked_for(broker, asked):
    action = Mitigation(detected(A).prefix, detector="")
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url, mitigations=asked)) as outputs:
        outputs.publish(action, detected(A))
        heard.wait_for_event("detected")
    told = [(m.topic, json.loads(m.text)) for m in heard.messages() if "rule-1" in m.text]
    assert told == [("hhhd/edge/mitigations", action.as_json())] * asked


def test_outputs_that_were_stopped_can_start_again(broker):
    with Running(mqtt=mqtt(broker.url)) as outputs:
        outputs.publish(detected(A))
        wait_for_retained(broker, lambda now: A in now.get(DST, ""))
        outputs.stop()
        wait_for_retained(broker, lambda now: now[STATUS] == "offline")
        assert outputs.health() == {}
        outputs.start([updated(B)])
        assert wait_for_retained(broker, lambda now: B in now[DST])[STATUS] == "online"


def test_a_publication_in_the_turn_that_finds_the_broker_gone_is_harmless(broker):
    errors = []

    async def publish_late():
        asyncio.get_running_loop().set_exception_handler(lambda _, error: errors.append(error))
        async with connection.connect(mqtt(broker.url), None, as_daemon=False) as link:
            broker.kill()
            await link.race(link.publish("topic", "text"))

    for run in (asyncio.run, uvloop.run):
        with pytest.raises(UnavailableError, match="was lost"):
            run(publish_late())
        broker.start()
    assert errors == []


def test_a_reset_behind_unread_packets_is_noticed_at_once():
    def accept(server):
        peer = server.accept()[0]
        peer.recv(1000)
        peer.sendall(bytes([0x20, 2, 0, 0]))
        return peer

    async def be_reset(server):
        accepting = asyncio.create_task(asyncio.to_thread(accept, server))
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        async with connection.connect(mqtt(url), None, as_daemon=False) as link:
            with await accepting as peer:
                peer.sendall(bytes([0xD0, 0]) * 10)  # PINGRESP
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            await link.race(asyncio.sleep(10))

    with socket.create_server(("127.0.0.1", 0)) as s, pytest.raises(UnavailableError, match="lost"):
        uvloop.run(be_reset(s))


def test_a_frozen_broker_is_left_and_tried_again(broker, monkeypatch):
    monkeypatch.setattr(connection, "ACKNOWLEDGE_SECONDS", 0.3)
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url)) as outputs:
        outputs.wait_until_delivered("mqtt")
        broker.process.send_signal(signal.SIGSTOP)
        outputs.publish(detected(A))
        assert outputs.wait_for("mqtt", lambda health: not health.up).queued == 1
        monkeypatch.undo()
        broker.process.send_signal(signal.SIGCONT)
        outputs.wait_until_delivered("mqtt")
        heard.wait_for_event("detected")
        wait_for_retained(broker, lambda now: now[STATUS] == "online")


def test_the_outbox_outlives_the_daemon(broker, tmp_path):
    with Running(mqtt=mqtt(f"mqtt://127.0.0.1:{free_port()}"), state=tmp_path) as outputs:
        outputs.publish(detected(A), detected(B))
    after = Running(mqtt=mqtt(broker.url), state=tmp_path, restored=[updated(B)])
    with broker.subscribe() as heard, after:
        assert heard.wait_for_event("cleared")["reason"] == "not_confirmed"
        wait_for_retained(broker, lambda now: B in now.get(DST, ""))
    assert outline(heard.events()) == outline([detected(A), detected(B), cleared(A)])


def test_the_sets_of_removed_detectors_are_taken_away(broker):
    for instance in ("edge", "other"):
        with Running(mqtt=mqtt(broker.url, instance), detectors=["old"]):
            wait_for_retained(broker, lambda now, name=instance: f"hhhd/{name}/active/old" in now)
    others = {"hhhd/other/status", "hhhd/other/active/old"}
    with Running(mqtt=mqtt(broker.url)) as outputs:
        wait_for_retained(broker, lambda now: set(now) == {STATUS, DST, SRC} | others)
        outputs.reconfigure(mqtt=mqtt(broker.url), detectors=["dst"])
        wait_for_retained(broker, lambda now: set(now) == {STATUS, DST} | others)
        assert broker.log.count("as hhhd-edge") == 2, "a reload must not reconnect needlessly"


def test_a_reload_that_moves_or_removes_mqtt_leaves_only_offline_behind(broker):
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url), detectors=["dst"]) as outputs:
        outputs.publish(detected(A))
        wait_for_retained(broker, lambda now: A in now.get(DST, ""))
        outputs.reconfigure(mqtt=mqtt(broker.url, "core"), detectors=["dst"])
        wait_for_retained(broker, lambda now: A in now.get("hhhd/core/active/dst", ""))
        outputs.reconfigure()
        assert heard.wait_for_event("cleared")["reason"] == "reconfigured"
        wait_for_retained(broker, {STATUS: "offline", "hhhd/core/status": "offline"}.__eq__)


def test_names_stay_within_one_level(broker):
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url, "a/#")) as outputs:
        outputs.publish(detected(A, detector="+/\0\uffffé"))
        heard.wait_for_event("detected")
    assert "hhhd/a%2F%23/events/%2B%2F%00%EF%BF%BFé" in {m.topic for m in heard.messages()}


@given(st.text("/+#%2F\0a"), st.text("/+#%2F\0a"))
def test_different_names_give_different_levels(one, other):
    assert not set(level(one)) & set("/+#\0")
    assert (level(one) == level(other)) == (one == other)


def test_a_password_in_the_url_or_beside_it(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    with Mosquitto(tmp_path, users={"me": "hunter2/@"}) as broker:
        url = broker.url.replace("//", "//me:hunter2%2F%40@")
        with Running(mqtt=mqtt(url, password=Secret("hunter2-wrong"))) as outputs:
            outputs.publish(detected(A))
            health = outputs.wait_for("mqtt", lambda health: health.failures)
            assert "'not authorized'; check the user name and password" in health.detail
            outputs.reconfigure(mqtt=mqtt(url))
            assert outputs.wait_until_delivered("mqtt").delivered == 1
    assert "hunter2" not in f"{caplog.text} {health}"


def test_tls_with_a_client_certificate(tmp_path, monkeypatch):
    files = Certificates(tmp_path)
    good = TlsSettings(files.ca, files.client, files.client_key)
    with Mosquitto(tmp_path, certificates=files, client_certificates=True) as broker:
        stranger = mqtt(broker.url, tls=replace(good, ca_file=Certificates(tmp_path).ca))
        with Running(mqtt=stranger) as outputs:
            outputs.publish(detected(A))
            outputs.wait_for("mqtt", lambda health: "not trusted" in health.detail)
            outputs.reconfigure(mqtt=mqtt(broker.url.replace("127.0.0.1", "localhost"), tls=good))
            outputs.wait_for("mqtt", lambda health: "Hostname mismatch" in health.detail)
            monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.3)
            outputs.reconfigure(mqtt=mqtt(broker.url, tls=TlsSettings(files.ca)))
            outputs.wait_for("mqtt", lambda health: "client certificate" in health.detail)
            monkeypatch.undo()
            outputs.reconfigure(mqtt=mqtt(broker.url, tls=good))
            assert outputs.wait_until_delivered("mqtt").delivered == 1


def test_a_connection_that_is_never_answered_is_closed(monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        url = f"mqtt://127.0.0.1:{mute.getsockname()[1]}"
        with Running(mqtt=mqtt(url)), mute.accept()[0] as peer:
            peer.settimeout(connection.KEEPALIVE_SECONDS / 2)
            assert b"hhhd-edge" in peer.makefile("rb").read()


@pytest.mark.parametrize(
    ("code", "ending"),
    [(2, "a shorter instance"), (3, "'server unavailable'"), (4, "user name and password")],
)
def test_each_refusal_by_a_broker_gets_its_own_cure(code, ending):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        with Running(mqtt=mqtt(url)) as outputs, server.accept()[0] as peer:
            peer.recv(1000)
            peer.sendall(bytes([0x20, 2, 0, code]))
            assert outputs.wait_for("mqtt", lambda health: health.failures).detail.endswith(ending)


def test_a_connection_that_is_made_after_its_output_has_gone_says_nothing(monkeypatch):
    began, may_go_on, connect = threading.Event(), threading.Event(), socket.create_connection

    def connect_slowly(*arguments, **options):
        began.set()
        may_go_on.wait()
        return connect(*arguments, **options)

    async def give_up(server):
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        opening = connection.connect(mqtt(url), None, as_daemon=True)
        attempt = asyncio.create_task(opening.__aenter__())
        await asyncio.to_thread(began.wait)
        await end_tasks([attempt], grace=30)
        may_go_on.set()
        with (await asyncio.to_thread(server.accept))[0] as peer:
            return await asyncio.to_thread(peer.recv, 1000)

    monkeypatch.setattr(socket, "create_connection", connect_slowly)
    with socket.create_server(("127.0.0.1", 0)) as server:
        assert uvloop.run(give_up(server)) == b""


def test_a_stop_in_mid_handshake_hangs_up_without_an_error():
    with socket.create_server(("127.0.0.1", 0)) as mute:
        with Running(mqtt=mqtt(f"mqtt://127.0.0.1:{mute.getsockname()[1]}")):
            peer = mute.accept()[0]
            assert b"MQTT" in peer.recv(1000)
            time.sleep(0.1)  # aiomqtt gives no sign that it has begun to wait for the answer.
        with peer:
            assert peer.recv(1000) == b"\xe0\0", "DISCONNECT"


def test_a_stop_with_a_frozen_broker_says_what_is_lost(broker, caplog):
    with Running(mqtt=mqtt(broker.url)) as outputs:
        outputs.wait_until_delivered("mqtt")
        broker.process.send_signal(signal.SIGSTOP)
        outputs.publish(detected(A))
    assert "mqtt misses 1 events; --state-dir" in caplog.text
    broker.process.send_signal(signal.SIGCONT)
    wait_for_retained(broker, lambda now: now[STATUS] == "offline")


def test_a_replay_publishes_everything_and_disturbs_no_daemon(broker):
    events = [kind(host) for host in hosts(100) for kind in (detected, updated, cleared)]
    with broker.subscribe() as heard, Running(mqtt=mqtt(broker.url)) as outputs:
        before = wait_for_retained(broker, lambda now: len(now) == 3)
        with ReplayPublisher(mqtt(broker.url)) as replay:
            replay.publish(events)
        wait_until(lambda: len(heard.events()) == len(events), "every event")
        assert broker.retained() == before
        assert outputs.health()["mqtt"].failures == 0
    assert heard.events() == [event.as_json() for event in events]


def test_a_replay_fails_clearly(broker):
    with ReplayPublisher(mqtt(broker.url)) as replay:
        broker.kill()
        with pytest.raises(HhhdError, match=f"cannot publish to {broker.url}: .* was lost"):
            replay.publish([detected(A)])
    with pytest.raises(HhhdError, match="connection refused"), ReplayPublisher(mqtt(broker.url)):
        pass
