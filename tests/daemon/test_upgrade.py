"""The state directories of earlier releases open whole. See write_state.py for what they hold."""

import json
import re
import sqlite3
import tempfile
import time
from contextlib import ExitStack, closing

from tests.daemon.write_state import RULED, THIRD, config_of
from tests.support.alerts import (
    DETECTOR,
    HEAVY,
    HOST,
    OTHER_HEAVY,
    RECORD,
    complaints,
    export,
    flood_capture,
    ids,
    open_alerts,
    unpack_state,
    wait_until_all_end,
)
from tests.support.command import json_lines
from tests.support.daemon import Daemon
from tests.support.outputs import Receiver
from tests.support.servers import Mosquitto, needs_mosquitto

CONFIG = {"detectors": {"dst": DETECTOR}}


def lines(path):
    return list(map(json.loads, path.read_text().splitlines()))


@needs_mosquitto
def test_everything_in_a_state_directory_of_92b1a3a_is_carried_on(tmp_path):
    """The files are as `kill -9` left them, all in the write-ahead log."""
    unpack_state(tmp_path)
    printed = lines(tmp_path / "printed.jsonl")
    told = tmp_path / "told"
    told.touch()
    config = CONFIG | {"outputs": {"hooks": {"log": {"command": ["tee", "--append", str(told)]}}}}
    config["history"] = {"retention": "3650d"}
    flags = ("--play", flood_capture(tmp_path / "quiet.pcap"), "--collect", "127.0.0.1:0")
    with (
        Mosquitto(tmp_path) as broker,
        broker.subscribe() as heard,
        Daemon(
            tmp_path, *flags, "--state-dir", tmp_path, "--mqtt", broker.url, config=config
        ) as daemon,
    ):
        heard.wait_for_event("incident_closed", prefix=HEAVY, reason="not_confirmed")
        events = wait_until_all_end(daemon, heard)
        daemon.wait_until(lambda: told.read_text().endswith("\n"), "the hook")
        history = json.loads(daemon.get("/api/v1/history")[1])["incidents"]
        export(daemon, RECORD)
        daemon.wait_until(lambda: daemon.metric("hhhd_exporter_records_total"), "the old template")
    assert events == printed + daemon.events()
    assert ids(daemon.events(), "cleared") == ids(open_alerts(printed)) != set()
    assert json.loads(told.read_text()) == daemon.events("cleared", prefix=HEAVY)[0]
    assert {incident["prefix"] for incident in history} == {HEAVY, OTHER_HEAVY}
    assert not complaints(daemon)


def renew_rules(state):
    """The rule had an hour to live when the directory was written."""
    with closing(sqlite3.connect(state / "state.sqlite3")) as file, file:
        [[text]] = file.execute("SELECT value FROM records WHERE section = 'mitigation@1'")
        text = re.sub(r'"expires":\d+', f'"expires":{time.time_ns() + 10**12}', text)
        file.execute("UPDATE records SET value = ? WHERE section = 'mitigation@1'", [text])


def headlines(chat):
    text = "\n".join(body["text"] for body in chat.taken)
    return sorted(re.findall(r"(Heavy|All clear|Already|No longer|Update).*? to (\S+/32)", text))


@needs_mosquitto
def test_a_state_directory_of_4da4c99_is_carried_on_and_no_flood_is_told_twice(tmp_path):
    unpack_state(tmp_path, "4da4c99")
    renew_rules(tmp_path)
    printed, third = lines(tmp_path / "printed.jsonl"), f"{THIRD}/32"
    [paged] = lines(tmp_path / "paged.json")
    labels = [alert["labels"] for alert in paged if alert["labels"]["prefix"] != OTHER_HEAVY]
    capture = flood_capture(tmp_path / "flood.pcap", HOST, THIRD)
    flags = ("--play", capture, "--collect", "127.0.0.1:0", "--state-dir", tmp_path)
    with ExitStack() as stack:
        chat, late, pager = (stack.enter_context(Receiver()) for _ in range(3))
        broker = stack.enter_context(Mosquitto(tmp_path))
        heard = stack.enter_context(broker.subscribe())
        runtime = stack.enter_context(tempfile.TemporaryDirectory())
        config = config_of(tmp_path, broker.url, chat, late, pager)
        config["detectors"]["dst"] = DETECTOR | {"hold": "2s"}
        daemon = Daemon(tmp_path, *flags, config=config, env={"RUNTIME_DIRECTORY": runtime})
        stack.enter_context(daemon)

        socket = f"{runtime}/{daemon.process.pid}.baseline"
        [baselines] = json_lines("baseline", "show", "--socket", socket)
        assert {each["learning_seconds_left"] for each in baselines["detectors"][:1]} == {0}
        daemon.wait_for_event("mitigation_announced", prefix=f"{RULED}/32", reason="restored")
        export(daemon, RECORD)
        daemon.wait_until(lambda: daemon.metric("hhhd_exporter_records_total"), "the old template")
        daemon.wait_until(lambda: late.taken and pager.taken, "what was owed")
        assert headlines(late) == [("All clear", OTHER_HEAVY), ("Heavy", third)]
        assert daemon.stop() == 0

        # The next start finds nothing left to upgrade.
        flood_capture(capture)
        daemon.start().wait_until(lambda: len(headlines(late)) == 4, "two more all-clears")
        daemon.wait_until(lambda: len(headlines(chat)) == 2, "two all-clears")
        history = json.loads(daemon.get("/api/v1/history")[1])
        daemon.wait_until(lambda: not open_alerts(heard.events()), "every alert to end")
        assert daemon.stop() == 0

    assert headlines(chat) == [("All clear", HEAVY), ("All clear", third)]
    renewed = {json.dumps(a["labels"], sort_keys=True) for body in pager.taken for a in body}
    assert renewed == {json.dumps(each, sort_keys=True) for each in labels}
    alerts = [e for e in printed + daemon.events() if not e["event"].startswith("mitigation")]
    assert heard.events() == alerts
    assert ids(daemon.events()) == ids(lines(tmp_path / "told")) == set()
    assert ids(lines(tmp_path / "told"), "cleared") == ids(open_alerts(alerts[: len(printed) - 1]))
    assert sorted(each["prefix"] for each in history["incidents"]) == [HEAVY, third, OTHER_HEAVY]
    assert history["actions"][-1] == next(e for e in printed if e["event"].startswith("mitigation"))
    assert not complaints(daemon)
