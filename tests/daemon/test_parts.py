"""The daemon's rules that are too slow or too rare to reach through the command."""

import asyncio
import contextlib
import json
import logging
import os
import socket
import subprocess
from dataclasses import replace

import pytest

from hhhd.config.model import Config
from hhhd.counting import SECOND
from hhhd.daemon import logs, pipeline
from hhhd.daemon.plans import plan_inputs
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.settings import DetectorSettings
from hhhd.errors import InputError
from hhhd.ingest.flows.settings import FlowSettings
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.paced import PacedCapture
from tests.support.alerts import flood_capture
from tests.support.command import HHHD
from tests.support.servers import fetch, free_port, wait_until

BOTH = Config(capture=CaptureSettings(("eth0",)), flows=FlowSettings((("127.0.0.1", 6343),)))


def names(config):
    return {kind: [d.name for d in plan.detectors] for kind, plan in plan_inputs(config).items()}


def test_flows_get_their_own_detectors_only_beside_packets():
    assert names(BOTH) == {"packets": ["src", "dst"], "flows": ["src-flows", "dst-flows"]}
    assert names(replace(BOTH, capture=CaptureSettings(()))) == {"flows": ["src", "dst"]}
    tied = replace(BOTH, detectors=(replace(BOTH.detectors[0], input="flows"), BOTH.detectors[1]))
    assert names(tied) == {"packets": ["dst"], "flows": ["src", "dst-flows"]}


def test_an_unread_input_is_refused():
    detectors = tuple(replace(each, input="flows") for each in BOTH.detectors)
    with pytest.raises(InputError, match="no detector reads the packets"):
        plan_inputs(replace(BOTH, detectors=detectors))


@pytest.mark.parametrize("punctual", [True, False])
def test_a_source_that_owes_intervals_and_gives_none_is_a_stall(tmp_path, monkeypatch, punctual):
    engine = Engine([Detector(DetectorSettings("dst", "dst"))])
    source = PacedCapture(flood_capture(tmp_path / "quiet.pcap"), engine.scopes, SECOND // 100)
    now, verdicts = [0], []

    def read_nothing(_):
        now[0] += SECOND
        verdicts.append(loop.stalled)
        if len(verdicts) == 10:
            raise EOFError

    monkeypatch.setattr(source, "read", read_nothing)
    monkeypatch.setattr(pipeline.time, "monotonic_ns", lambda: now[0])
    loop = pipeline.Pipeline("packets", engine, source, punctual=punctual)
    with pytest.raises(EOFError):
        asyncio.run(loop.run(print))
    assert verdicts == [False] * 5 + [punctual] * 5


def test_a_statement_that_repeats_is_limited_and_then_accounted_for():
    limit = logs.RateLimit()
    noisy, other = (logging.makeLogRecord({"lineno": line}) for line in (1, 2))
    notes = [limit.admit(noisy, 0) for _ in range(logs.BURST + 7)]
    assert notes[logs.BURST :] == [None] * 7
    assert "will be left out" in notes[logs.BURST - 1]
    assert limit.admit(other, 1) == ""
    assert limit.admit(noisy, logs.BURST_SECONDS) == " (7 like this were left out)"


def logged(capfd, message):
    with logs.Log() as handler:
        logging.getLogger("hhhd.test").warning("%s", message)
    handler._writer.join()
    return capfd.readouterr().err


def test_the_journal_gets_a_priority_and_anything_else_a_time(capfd, monkeypatch):
    stream = os.fstat(2)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    assert logged(capfd, "one\n<0>forged\x1b") == "<4>one\\n<0>forged\\x1b\n"
    monkeypatch.setenv("JOURNAL_STREAM", "1:1")
    assert logged(capfd, "two").endswith("Z warning: two\n")


def test_lines_past_the_limit_of_a_stuck_log_are_counted(monkeypatch):
    monkeypatch.setattr(logs, "MAX_WAITING_LINES", 3)
    stuck = logs.Log()
    for line in range(5):
        stuck.emit(logging.makeLogRecord({"lineno": line, "levelname": "INFO"}))
    assert stuck.unwritten == 2


def test_a_sensor_counts_the_lines_that_it_could_not_log(tmp_path):
    def lost():
        with contextlib.suppress(OSError):
            return json.loads(fetch(address, "/api/v1/status")[1])["unwritten_lines"]

    address = f"127.0.0.1:{free_port()}"
    with socket.create_server(("127.0.0.1", 0)) as nats, open("/dev/full", "w") as full:
        flags = ["--nats", f"nats://127.0.0.1:{nats.getsockname()[1]}", "--name", "north"]
        flags += ["--play", flood_capture(tmp_path / "quiet.pcap"), "--listen", address]
        with subprocess.Popen([*HHHD, "sensor", *flags], stderr=full) as sensor:
            try:
                wait_until(lost, "the count")
            finally:
                sensor.kill()
