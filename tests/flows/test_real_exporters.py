"""Debian's exporters on loopback, through `hhhd run --collect`."""

import contextlib
import io
import subprocess
import time

import dpkt
import pytest

from hhhd.synth.capture import write_capture
from hhhd.synth.scenarios import scenario
from tests.support.command import json_lines
from tests.support.daemon import Daemon
from tests.support.flow_routers import port_of
from tests.support.needs import find_program, needs_programs

FLAGS = ("--by", "dst", "--threshold", "1kpps")
SECONDS = 4
SOFTFLOWD = {
    "netflow5": ("127.0.0.1", ["-v", "5", "-m", "100000"]),
    "netflow9": ("[::1]", ["-v", "9", "-a", "-m", "100000"]),
    "ipfix": ("127.0.0.1", ["-v", "10", "-m", "500"]),
}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """A capture, and the prefixes that replay finds in it."""
    path = tmp_path_factory.mktemp("scene") / "scene.pcap"
    attacks = "host-flood", "carpet-bombing"
    traffic = scenario(*attacks, duration=SECONDS, background_pps=300, pps=1700, start=0.5, stop=4)
    write_capture(path, traffic.batches())
    found = {e["prefix"] for e in json_lines("replay", path, *FLAGS) if e["event"] == "detected"}
    assert found == {str(prefix) for _, prefix in traffic.planted}
    return path, found


def collecting(folder, host):
    return Daemon(folder, "--collect", f"{host}:0", *FLAGS)


def assert_finds(daemon, planted):
    for prefix in planted:
        assert daemon.wait_for_event("detected", prefix=prefix)["estimated"] is True
    assert {event["prefix"] for event in daemon.events("detected")} == planted


@needs_programs("softflowd")
def test_softflowd_leads_to_the_same_prefixes(tmp_path, scene):
    """It sends the whole file at once, with stamps that fit its headers only under -a.

    The daemons wait out the export delay side by side.
    """
    path, planted = scene
    with contextlib.ExitStack() as running:
        daemons = {}
        for protocol, (host, flags) in SOFTFLOWD.items():
            daemons[protocol] = daemon = running.enter_context(collecting(tmp_path, host))
            # It cuts a long file name short.
            command = [find_program("softflowd"), "-d", "-r", path.name, "-c", "none", *flags]
            command += ["-p", tmp_path / "pid", "-n", f"{host}:{port_of(daemon)}"]
            subprocess.run(command, cwd=path.parent, check=True, capture_output=True, timeout=60)
        for protocol, daemon in daemons.items():
            assert_finds(daemon, planted)
            (exporter,) = daemon.status()["exporters"]
            assert (exporter["protocol"], exporter["sequence_gaps"]) == (protocol, 0)
            assert daemon.metric("hhhd_packets_total") > 2 * 1700 * 3


def play(path, pipe):
    """Write a capture at its own pace, since sFlow tells no times.

    pmacctd sleeps for 2 s before it reads. To make up for that, or any stall, would be a burst.
    """
    packets = list(dpkt.pcap.Reader(io.BytesIO(path.read_bytes())))
    writer, ahead = dpkt.pcap.Writer(pipe), time.monotonic() - packets[0][0]
    for stamp, frame in packets:
        if (early := stamp + ahead - time.monotonic()) > 0.005:
            pipe.flush()
            time.sleep(early)
        elif early < -0.025:
            ahead -= early
        writer.writepkt(frame, stamp)
    pipe.flush()


@needs_programs("pmacctd")
@pytest.mark.realtime
def test_sfprobe_leads_to_the_same_prefixes(tmp_path, scene):
    path, planted = scene
    with collecting(tmp_path, "127.0.0.1") as daemon:
        settings = tmp_path / "pmacctd.conf"
        settings.write_text(
            "plugins: sfprobe\npcap_savefile: /dev/stdin\nsampling_rate: 2\n"
            f"sfprobe_receiver: 127.0.0.1:{port_of(daemon)}\nsfprobe_agentip: 127.0.0.1\n"
        )
        command = [find_program("pmacctd"), "-f", settings]
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.DEVNULL, "pipesize": 4096}
        with subprocess.Popen(command, **pipes) as pmacct:
            play(path, pmacct.stdin)
            assert_finds(daemon, planted)
        (exporter,) = daemon.status()["exporters"]
        assert (exporter["protocol"], exporter["sampling_rate"]) == ("sflow", 2)
