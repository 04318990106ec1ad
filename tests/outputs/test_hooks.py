import json
import logging
import shutil
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from pathlib import Path
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.export.delivery import waiting
from hhhd.export.hooks.reply import MAX_RETRY_AFTER_SECONDS, reason, retry_after
from hhhd.export.hooks.sender import MAX_REFUSALS
from hhhd.export.settings import CommandSettings, Secret, TlsSettings, WebhookSettings
from hhhd.export.statefile import StateFile
from tests.support.needs import needs_programs
from tests.support.outputs import Receiver, Running, cleared, detected, hosts, outline, updated
from tests.support.servers import Certificates, free_port, wait_until

A, B = hosts(2)
STORY = [detected(A), updated(A), cleared(A)]
STORY_JSON = [event.as_json() for event in STORY]


@pytest.fixture(autouse=True)
def _short_pauses_and_no_leaks(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "FIRST_PAUSE_SECONDS", 0.01)
    caplog.set_level(logging.DEBUG)
    yield
    assert not any("hunter2" in record.getMessage() for record in caplog.get_records("call"))


def webhook(url, name="web", **details):
    return WebhookSettings(name, Secret(f"{url}/hunter2?key=hunter2"), **details)


def script(text, *arguments, **details):
    return CommandSettings("script", ("sh", "-c", text, "sh", *map(str, arguments)), **details)


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_webhook_gets_each_event_with_its_headers():
    headers = (("Authorization", Secret("Bearer hunter2")), ("user-agent", Secret("mine")))
    with Receiver() as receiver, Running(webhook(receiver.url, headers=headers)) as outputs:
        outputs.publish(*STORY)
        assert outputs.wait_until_delivered("web").delivered == 3
    assert receiver.taken == STORY_JSON
    request = receiver.requests[0]
    assert request.path == "/hunter2?key=hunter2"
    assert request.headers["Authorization"] == "Bearer hunter2"
    assert request.headers["Content-Type"] == "application/json"
    assert "hhhd/" not in str(request.headers)


@pytest.mark.parametrize("status", [307, 401, 404, 429, 503])
def test_a_webhook_is_retried_in_order_and_never_redirected(status):
    with Receiver(lambda _: status) as receiver, Running(webhook(receiver.url)) as outputs:
        outputs.publish(*STORY)
        health = outputs.wait_for("web", lambda health: health.failures > MAX_REFUSALS)
        assert (health.up, health.queued) == (False, 3)
        assert f"{receiver.url} answered {status}" in health.detail
        receiver.answer = lambda _: 200
        outputs.wait_until_delivered("web")
    assert receiver.taken == STORY_JSON
    assert "/elsewhere" not in {request.path for request in receiver.requests}


def test_an_event_that_is_refused_does_not_hold_back_the_rest(caplog):
    receiver = Receiver(lambda event: 422 if event["event"] == "updated" else 200)
    with receiver, Running(webhook(receiver.url)) as outputs:
        outputs.publish(*STORY)
        assert outputs.wait_until_delivered("web").dropped == {"refused": 1}
    assert outline(receiver.taken) == outline([detected(A), cleared(A)])
    assert len(receiver.requests) == 2 + MAX_REFUSALS
    assert f"refused updated {A}" in caplog.text


def test_a_webhook_is_left_alone_for_as_long_as_it_asks():
    answers = iter([(429, {"Retry-After": "1"}, "")])
    with Receiver(lambda _: next(answers, 200)) as web, Running(webhook(web.url)) as outputs:
        outputs.publish(*STORY)
        outputs.wait_until_delivered("web")
    assert web.requests[1].time - web.requests[0].time >= 1
    assert web.taken == STORY_JSON


@pytest.mark.parametrize(
    ("header", "body", "seconds"),
    [
        ("120", b"", 120),
        (formatdate(1030, usegmt=True), b"", 30),
        (formatdate(10, usegmt=True), b"", 0),
        ("1e99", b"", MAX_RETRY_AFTER_SECONDS),
        ("nan", b"", 0),
        (None, b'{"message": "You are being rate limited.", "retry_after": 1.5}', 1.5),
        (None, b'{"ok": false, "error_code": 429, "parameters": {"retry_after": 7}}', 7),
        (None, b"[" * 4096, 0),
    ],
    ids=lambda value: str(value)[:20],
)
def test_each_way_to_say_when_to_come_back(header, body, seconds):
    assert retry_after(header, body, now=1000) == seconds


@given(st.none() | st.text("0123456789:+-.e GMTJan,"), st.binary())
def test_any_reply_is_safe_to_obey_and_to_log(header, body):
    assert 0 <= retry_after(header, body, now=1000) <= MAX_RETRY_AFTER_SECONDS
    assert reason(body, []).isprintable()


def test_the_reason_for_a_refusal_is_logged_without_the_secrets_that_it_quotes(caplog):
    body = "invalid_payload\n\x1b[31m at /hunter2?key=hunter2 for hunter2-too" + "." * 100_000
    headers = (("Authorization", Secret("Bearer hunter2-too")),)
    with (
        Receiver(lambda _: (400, {}, body)) as web,
        Running(webhook(web.url, headers=headers)) as o,
    ):
        o.publish(detected(A))
        detail = o.wait_for("web", lambda health: health.dropped).detail
    assert (
        r"answered 400: invalid_payload \x1b[31m at /<hidden>?key=<hidden> for <hidden>." in detail
    )
    assert detail in caplog.text
    assert len(detail) < 600


def test_deliveries_wait_for_no_commit_and_yet_a_crash_repeats_only_one(tmp_path, monkeypatch):
    events, disk, write = list(map(detected, hosts(60))), threading.Event(), StateFile.write
    state, crashed = tmp_path / "state", tmp_path / "crashed"
    monkeypatch.setattr("hhhd.export.store.LONGEST_WAIT_SECONDS", 60)
    monkeypatch.setattr("hhhd.export.delivery.receipt.LONGEST_WAIT_SECONDS", 60)
    monkeypatch.setattr(StateFile, "write", lambda *args: disk.wait(60) and write(*args))

    def answer(event):
        if event["prefix"] == str(events[0].prefix):
            disk.clear()
        if event["prefix"] == str(events[50].prefix):
            shutil.copytree(state, crashed)
            disk.set()
        return 200

    with Receiver(answer) as web, Running(webhook(web.url), state=state) as outputs:
        outputs.publish(*events)
        time.sleep(0.1)
        assert not web.requests, "nothing is told before it is on disk"
        disk.set()
        outputs.wait_until_delivered("web")
    with Receiver() as web, Running(webhook(web.url), state=crashed, restored=events) as outputs:
        outputs.wait_until_delivered("web")
    assert outline(web.taken) == outline(events[50:])


def test_a_hook_that_acts_hears_of_floods_on_this_host_but_not_from_it(monkeypatch):
    monkeypatch.setattr("hhhd.export.delivery.filter.own_addresses", lambda: {detected(A).prefix})
    around = detected("198.18.0.0/24", detector="src")
    others = [detected(A), detected(B, detector="src")]
    with Receiver() as web, Running(webhook(web.url)) as outputs:
        outputs.publish(detected(A, detector="src"), around, *others)
        assert outputs.wait_until_delivered("web").spared == {"off_limits": 2}
    assert web.taken == [event.as_json() for event in others]


@needs_programs("openssl")
def test_https_is_verified(tmp_path):
    certificates = Certificates(tmp_path)
    receiver = Receiver(certificates=certificates)
    with receiver, Running(webhook(receiver.url)) as outputs:
        outputs.publish(*STORY)
        assert "not trusted" in outputs.wait_for("web", lambda health: not health.up).detail
        outputs.reconfigure(webhook(receiver.url, tls=TlsSettings(certificates.ca)))
        outputs.wait_until_delivered("web")
    assert receiver.taken == STORY_JSON


def test_a_webhook_goes_through_its_proxy_whose_password_stays_secret():
    with Receiver(lambda _: (407, {}, "who is user:hunter2?")) as proxy:
        login = Secret(proxy.url.replace("//", "//user:hunter2@"))
        with Running(webhook(f"http://127.0.0.1:{free_port()}", proxy=login)) as outputs:
            outputs.publish(*STORY)
            assert "407" in outputs.wait_for("web", lambda health: not health.up).detail
            proxy.answer = lambda _: 200
            outputs.wait_until_delivered("web")
    assert proxy.taken == STORY_JSON
    request = proxy.requests[0]
    assert request.path.startswith("http://127.0.0.1:")
    assert request.headers["Proxy-Authorization"] == "Basic dXNlcjpodW50ZXIy"


def test_a_proxy_that_fails_is_named_as_the_cause():
    with Receiver() as no_tunnels:
        hooks = [
            webhook(no_tunnels.url, "gone", proxy=Secret(f"http://127.0.0.1:{free_port()}")),
            webhook(f"https://127.0.0.1:{free_port()}", "tls", proxy=Secret(no_tunnels.url)),
        ]
        with Running(*hooks) as outputs:
            outputs.publish(*STORY)
            gone, tls = (outputs.wait_for(hook.name, lambda h: not h.up).detail for hook in hooks)
    assert gone == f"the proxy for {no_tunnels.url}: connection refused"
    assert tls.endswith("its proxy answered 501")


def test_dead_and_slow_outputs_delay_no_other():
    release = threading.Event()
    with Receiver(lambda _: release.wait() and 200) as slow, Receiver() as quick:
        hooks = [webhook(slow.url, "slow", timeout=600 * SECOND), webhook(quick.url, "quick")]
        hooks += [webhook(slow.url, "impatient", timeout=SECOND // 20)]
        hooks += [webhook(f"http://127.0.0.1:{free_port()}", "dead")]
        with Running(*hooks, script("sleep 600", timeout=600 * SECOND)) as outputs:
            outputs.publish(*STORY)
            outputs.wait_until_delivered("quick")
            assert "refused" in outputs.wait_for("dead", lambda health: not health.up).detail
            assert "in time" in outputs.wait_for("impatient", lambda health: not health.up).detail
            assert [health.queued for health in outputs.health().values()] == [3, 0, 3, 3, 3]
            assert "hunter2" not in str(outputs.health())
        release.set()


def test_a_command_gets_the_event_and_its_arguments_as_they_are(tmp_path, monkeypatch):
    monkeypatch.setenv("BROKER_PASSWORD", "not for hooks")
    heard, seen = tmp_path / "$(heard); *", tmp_path / "seen"
    text = 'cat >> "$1"; env > "$2"'
    with Running(script(text, heard, seen, env=(("TOKEN", Secret("t")),))) as outputs:
        outputs.publish(*STORY)
        outputs.wait_until_delivered("script")
    assert lines(heard) == STORY_JSON
    assert {"TOKEN=t", "HHHD_EVENT=cleared", f"HHHD_PREFIX={A}"} <= set(seen.read_text().split())
    assert "BROKER_PASSWORD" not in seen.read_text()


def test_a_command_may_take_events_in_batches(tmp_path):
    events = [detected(A), *(updated(A, pps=pps) for pps in range(1, 1000))]
    text = 'cat >> "$1/heard"; echo "run$HHHD_EVENT" >> "$1/runs"'
    with Running(script(text, tmp_path, batch=400)) as outputs:
        outputs.publish(*events)
        outputs.wait_until_delivered("script")
    assert lines(tmp_path / "heard") == [event.as_json() for event in events]
    assert (tmp_path / "runs").read_text().split() == ["run"] * 3


def test_an_event_larger_than_a_pipe_arrives_whole(tmp_path):
    event = replace(updated(A), profile={"label": "x" * 200_000})
    with Running(script('tee "$1"', tmp_path / "heard")) as outputs:
        outputs.publish(detected(A), event)
        outputs.wait_until_delivered("script")
    assert lines(tmp_path / "heard") == [event.as_json()]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().split()[2] != "Z"
    except OSError:
        return False


def test_a_hung_command_is_ended_with_its_children_and_loses_nothing(tmp_path):
    text = 'cd "$1"; if [ -s child ]; then cat >> heard; else sleep 600 & echo $! > child; wait; fi'
    with Running(script(text, tmp_path, timeout=SECOND // 2)) as outputs:
        outputs.publish(*STORY)
        assert outputs.wait_until_delivered("script").failures >= 1
    assert list(dict.fromkeys(outline(lines(tmp_path / "heard")))) == outline(STORY)
    wait_until(lambda: not is_running(int((tmp_path / "child").read_text())), "the child to end")


def test_stopping_ends_a_running_command_and_keeps_its_event(tmp_path):
    pid, heard = tmp_path / "pid", tmp_path / "heard"
    with Running(script('echo $$ > "$1"; exec sleep 600', pid), state=tmp_path) as outputs:
        outputs.publish(*STORY)
        wait_until(lambda: pid.exists() and pid.read_text(), "the command to start")
    wait_until(lambda: not is_running(int(pid.read_text())), "the command to end")
    with Running(script('cat >> "$1"', heard), state=tmp_path) as outputs:
        outputs.wait_until_delivered("script")
    assert lines(heard) == STORY_JSON


@pytest.mark.parametrize(
    "text",
    ["exit 0", "head -c 5000000 /dev/zero", "sleep 2 &"],
    ids=["reads nothing", "says too much", "leaves a child"],
)
def test_an_untidy_command_succeeds(text):
    with Running(script(text)) as outputs:
        outputs.publish(*STORY)
        health = outputs.wait_until_delivered("script")
    assert (health.delivered, health.failures) == (3, 0)


def test_a_failing_command_is_given_up_unless_it_asks_for_patience(caplog):
    text = 'echo "bad token $TOKEN" >&2; [ $HHHD_EVENT = detected ] && exit 3; exit 75'
    with Running(script(text, env=(("TOKEN", Secret("hunter2")),))) as outputs:
        outputs.publish(detected(A), cleared(A))
        health = outputs.wait_for("script", lambda health: health.failures > 2 * MAX_REFUSALS)
    assert (health.dropped, health.queued) == ({"refused": 1}, 1)
    assert "bad token <hidden>" in caplog.text
    assert "exited with status 3" in caplog.text


def test_a_program_that_vanishes_is_waited_for(tmp_path):
    program = tmp_path / "program"
    program.symlink_to("/bin/true")
    with Running(CommandSettings("script", (str(program),))) as outputs:
        program.unlink()
        outputs.publish(*STORY)
        assert "no such file" in outputs.wait_for("script", lambda health: not health.up).detail
        program.symlink_to("/bin/true")
        assert outputs.wait_until_delivered("script").delivered == 3


def test_a_removed_hook_hears_its_clears_and_a_new_one_what_is_active():
    with Receiver() as old, Receiver() as new:
        with Running(webhook(old.url, "old"), restored=[updated(B)]) as outputs:
            outputs.publish(detected(A))
            outputs.reconfigure(webhook(new.url, "new"))
            outputs.publish(cleared(B), cleared(A))
            wait_until(lambda: list(outputs.health()) == ["new"], "the old hook to go")
            outputs.wait_until_delivered("new")
        assert outline(old.taken) == outline(new.taken) == outline([detected(A), cleared(A)])
    assert [old.taken[1]["reason"], new.taken[1]["reason"]] == ["reconfigured", "below_threshold"]


def test_a_hook_that_comes_back_before_it_has_left_stays():
    with Receiver(lambda _: 503) as receiver, Running(webhook(receiver.url)) as outputs:
        outputs.publish(detected(A))
        outputs.reconfigure()
        outputs.reconfigure(webhook(receiver.url))
        receiver.answer = lambda _: 200
        outputs.wait_until_delivered("web")
        outputs.publish(cleared(A))
        outputs.wait_until_delivered("web")
    assert outline(receiver.taken) == outline([detected(A), cleared(A)] * 2)


def test_a_dead_hook_that_was_removed_is_given_up_in_the_end(monkeypatch, caplog):
    monkeypatch.setattr("hhhd.export.outputs.RETIREMENT_SECONDS", 0.1)
    with Running(script("exit 75")) as outputs:
        outputs.publish(detected(A))
        outputs.reconfigure()
        wait_until(lambda: not outputs.health(), "the hook to go")
    assert f"misses events about 1 prefixes: {A}" in caplog.text


def test_a_fault_in_a_library_loses_no_event_and_shows_no_secret(monkeypatch):
    monkeypatch.setattr("hhhd.export.outputs.LONGEST_PAUSE_SECONDS", 0.01)
    with Running(script("true")) as outputs:
        with monkeypatch.context() as fault:
            fault.setattr("subprocess.Popen", Mock(side_effect=KeyError("hunter2")))
            outputs.publish(*STORY)
            health = outputs.wait_for("script", lambda health: not health.up)
        assert health.detail.startswith("unexpected KeyError at ")
        assert outputs.wait_until_delivered("script").delivered == 3


def test_a_refused_reload_changes_nothing():
    with Running(script("true")) as outputs:
        with pytest.raises(InputError):
            outputs.reconfigure(CommandSettings("other", ("/no/such/program",)))
        outputs.publish(*STORY)
        assert outputs.wait_until_delivered("script").delivered == 3


def test_a_hook_removed_while_the_daemon_was_down_is_reported_once(tmp_path, caplog):
    with Running(script("true"), state=tmp_path) as outputs:
        outputs.publish(detected(A))
    for _ in range(2):
        with Running(state=tmp_path):
            pass
    assert caplog.text.count(f"misses events about 1 prefixes: {A}") == 1


def test_an_overflow_is_counted_and_logged_once(caplog):
    with Running(script("exit 75"), outbox=5) as outputs:
        outputs.publish(detected(A), *[updated(A)] * 50, cleared(A))
        health = outputs.health()["script"]
        outputs.reconfigure(script("true"))
    assert (health.queued, health.capacity, health.dropped) == (5, 5, {"overflow": 47})
    assert caplog.text.count("outbox is full") == 1
