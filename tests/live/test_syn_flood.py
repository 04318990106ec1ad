"""A SYN flood at twice its threshold, under ten times as much honest traffic to the same host."""

import subprocess
import time
from datetime import datetime

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.captures import ethernet, ip
from tests.support.command import json_lines
from tests.support.daemon import Daemon
from tests.support.needs import needs_programs
from tests.support.network import LINK, SOURCE, needs_network

pytestmark = needs_programs("tcpdump")

HOST, THRESHOLD = "198.18.0.80", 2000
FLAGS = "--by", "dst", "--match", "syn", "--threshold", f"{THRESHOLD}pps"
SYNS = f"dst host {HOST} and tcp[tcpflags] & (tcp-syn|tcp-ack) = tcp-syn"


def seconds(text):
    return datetime.fromisoformat(text).timestamp()


def judge(event, capture):
    """The delay from the first SYN, and tcpdump's count of those in the window."""
    listing = subprocess.check_output(["tcpdump", "-qttnr", capture, SYNS], text=True)
    stamps = [float(line.split()[0]) for line in listing.splitlines()]
    start, end = (seconds(event["window"][edge]) for edge in ("start", "end"))
    assert event["prefix"] == f"{HOST}/32"
    return seconds(event["time"]) - stamps[0], sum(start <= stamp < end for stamp in stamps)


def test_in_replay(tmp_path):
    host = Prefix.parse(HOST)
    floods = [Flood(host, 20 * THRESHOLD, vector="https"), Flood(host, 2 * THRESHOLD, start=2)]
    write_capture(tmp_path / "a.pcap", generate(floods, 4))
    (event,) = (
        e for e in json_lines("replay", tmp_path / "a.pcap", *FLAGS) if e["event"] == "detected"
    )
    delay, packets = judge(event, tmp_path / "a.pcap")
    print(f"delay {delay:.3f} s")
    assert delay < 1.5
    assert event["window"]["packets"] == packets


@needs_network
@pytest.mark.realtime
def test_live(network, method, tmp_path):
    def segment(flags):
        return ethernet(ip(SOURCE[4], HOST, 6, bytes(12) + bytes([0x50, flags]) + bytes(6)))

    command = ["tcpdump", "-Z", "root", "-s", "64", "-i", LINK, "-w", tmp_path / "a.pcap", SYNS]
    flags = "--interface", LINK, "--capture", method, *FLAGS
    with (
        Daemon(tmp_path, *flags, host=network.receiver) as daemon,
        subprocess.Popen(
            [*command, "--immediate-mode", "-B", "16384"], stderr=subprocess.PIPE
        ) as tcpdump,
    ):
        try:
            tcpdump.stderr.readline()
            network.send([segment(0x10)], rate=20 * THRESHOLD, seconds=10)
            time.sleep(0.5)
            network.send([segment(0x02)], rate=2 * THRESHOLD, seconds=10)
            event = daemon.wait_for_event("detected")
            time.sleep(0.1)
        finally:
            tcpdump.terminate()
    delay, packets = judge(event, tmp_path / "a.pcap")
    print(f"delay {delay:.3f} s, {event['window']['packets']} against {packets}")
    assert delay < 1.5
    # A packet is stamped a moment before it is counted, and the banks may flip in between.
    assert event["window"]["packets"] == pytest.approx(packets, rel=0.01)
