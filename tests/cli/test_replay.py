import json
import os
import pty
import re
import signal
import subprocess
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import Packets, generate
from hhhd.synth.scenarios import ATTACKS, scenario
from tests.support.command import HHHD, hhhd, json_lines
from tests.support.needs import CAPTURES, PROJECT, needs_captures, needs_programs
from tests.support.servers import Mosquitto, wait_until

net = Prefix.parse
SCENARIO = scenario(
    "carpet-bombing", "pulse-wave", "ipv6", duration=20, background_pps=3000, pps=1600, stop=9
)
PACKETS = Packets.join(SCENARIO.batches())
THRESHOLD = "--threshold=1kpps"
PIPES = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "attacks.pcap"
    write_capture(path, [PACKETS])
    return path


@pytest.fixture(scope="module")
def output(capture):
    return json_lines("replay", capture, THRESHOLD)


def nanoseconds(text):
    since = datetime.fromisoformat(text) - datetime.fromtimestamp(0, UTC)
    return since // timedelta(microseconds=1) * 1000


def named(hitters):
    return {(hitter["detector"], net(hitter["prefix"])) for hitter in hitters}


def of_kind(output, *kinds):
    return [line for line in output if line["event"] in kinds]


def test_every_window_equals_an_independent_count(output):
    events = of_kind(output, "detected", "updated", "cleared")
    assert named(events) >= set(SCENARIO.planted)
    for event in events:
        window = event["window"]
        ends = PACKETS.time.searchsorted([nanoseconds(window[end]) for end in ("start", "end")])
        packets = PACKETS.select(slice(*ends))
        sizes = packets.size[packets.within(net(event["prefix"]), event["detector"])]
        assert (window["packets"], window["bytes"]) == (len(sizes), sizes.sum()), event


def test_the_summary_agrees_with_the_events_and_the_packets(output):
    *events, summary = output
    assert summary["event"] == "summary"
    assert (summary["packets"], summary["bytes"]) == (PACKETS.rows, PACKETS.size.sum())
    assert (summary["ipv4"], summary["ipv6"]) == tuple(np.bincount(PACKETS.version)[[4, 6]])
    assert "exact" not in summary

    detected, ended = of_kind(events, "detected"), {e["id"] for e in of_kind(events, "cleared")}
    hitters = summary["hitters"]
    assert named(hitters) == named(detected)
    active = named(hitter for hitter in hitters if hitter["active"])
    assert active == named(event for event in detected if event["id"] not in ended)
    assert active.isdisjoint(SCENARIO.planted)
    for hitter in hitters:
        inside = PACKETS.within(net(hitter["prefix"]), hitter["detector"])
        since = PACKETS.time >= nanoseconds(hitter["first_seen"])
        assert 0 < hitter["residual_packets"] <= hitter["packets"] <= (inside & since).sum()
        if hitter["active"] and hitter["detections"] == 1:
            assert hitter["share"] == pytest.approx(inside[since].mean(), rel=0.02)


def test_the_same_output_however_the_input_is_split(capture, output, tmp_path):
    cuts = [0, 1, 777, 30_001, 60_000, PACKETS.rows]
    names = ["e.pcap", "d.pcapng", "c.pcap.zst", "b.pcapng.lz4", "a.pcap"]
    for name, start, stop in zip(names, cuts, cuts[1:], strict=False):
        write_capture(tmp_path / name, [PACKETS.select(slice(start, stop))])
    assert json_lines("replay", *sorted(tmp_path.iterdir()), THRESHOLD) == output
    assert json_lines("replay", "-", THRESHOLD, stdin=capture.read_bytes()) == output


def test_flags_reach_the_detector(capture):
    flags = ["--by=dst", "--mode=hh", "--interval=50ms", "--counters=2048", "--epsilon=0.001"]
    detected = of_kind(json_lines("replay", capture, THRESHOLD, *flags), "detected")
    assert ("dst", net("2001:db8:17::80")) in named(detected) <= set(SCENARIO.planted)
    assert {event["kind"] for event in detected} == {"hh"}
    assert {nanoseconds(event["time"]) % 50_000_000 for event in detected} == {
        nanoseconds(detected[0]["window"]["start"]) % 50_000_000
    }
    shortest = ["--min-prefix=20", "--min-prefix6=64"]
    found = named(json_lines("replay", capture, THRESHOLD, *shortest)[-1]["hitters"])
    assert found >= set(SCENARIO.planted)
    assert all(p.length >= (20 if p.version == 4 else 64) for _, p in found)


def test_text_tells_the_events_and_then_the_table(capture):
    events, _, tables = hhhd("replay", capture, THRESHOLD).stdout.partition(f"{PACKETS.rows:,} ")
    assert events.startswith("2026-01-05, UTC\n10:00:0")
    assert "detected  dst  198.18.8.0/22" in events
    assert "cleared   dst  198.18.8.0/22" in events
    (row,) = [line for line in tables.splitlines() if "198.18.8.0/22" in line]
    assert row.endswith("DNS reflection, cleared")
    assert "Time resolution: " in tables
    assert "\x1b" not in events + tables


def test_a_wide_flood_is_told_once(tmp_path):
    flood = Flood(net("198.18.16.0/20"), 50_000, start=1, stop=5, vector="ntp")
    write_capture(tmp_path / "a.pcap", generate([Background(300), flood], 18))
    arguments = ["replay", tmp_path / "a.pcap", THRESHOLD, "--by=dst"]
    lines = hhhd(*arguments).stdout.splitlines()
    assert len(lines) < 26
    (row,) = [line for line in lines if line.startswith("  198.18.")]
    assert row.split()[0] == "198.18.16.0/20"
    assert "NTP reflection in 32 prefixes" in row
    table = hhhd(*arguments, "--top=0").stdout.partition("Destinations")[2]
    assert table.count("/25 ") == 32


def test_a_short_input_gets_the_exact_answer_labelled_as_such(tmp_path):
    write_capture(tmp_path / "a.pcap", [PACKETS.select(slice(50_000, 50_040))])
    summary = json_lines("replay", tmp_path / "a.pcap")[-1]
    assert summary["too_short"] is summary["exact"] is True
    exact = json_lines("exact", tmp_path / "a.pcap")[0]["hitters"]
    assert named(hitter for hitter in summary["hitters"] if hitter.get("exact")) == named(exact)
    assert exact
    text = hhhd("replay", tmp_path / "a.pcap").stdout
    assert "too short" in text
    assert "counted exactly" in text


def test_an_empty_capture_and_one_cut_short(capture, tmp_path):
    write_capture(tmp_path / "empty.pcap", [])
    assert "no packets were counted" in hhhd("replay", tmp_path / "empty.pcap").stdout
    done = hhhd("replay", "-", stdin=capture.read_bytes()[: 24 + 10])
    assert done.stderr.startswith("hhhd: warning: ")
    assert done.stdout.startswith("0 packets")


@pytest.fixture(scope="module")
def long_capture(tmp_path_factory):
    """Far more packets than the reader holds back to put them in order."""
    path = tmp_path_factory.mktemp("long") / "a.pcap"
    write_capture(path, generate([Flood(net("198.18.0.1"), 100_000)], 4))
    return path.read_bytes()


@pytest.mark.timeout(60)
def test_events_come_as_they_happen_and_ctrl_c_still_prints_the_summary(long_capture):
    with subprocess.Popen([*HHHD, "replay", "-", "--by=dst"], cwd=PROJECT, **PIPES) as process:
        process.stdin.write(long_capture)  # The pipe stays open, so the input never ends.
        while b"198.18.0.1/32" not in (line := process.stdout.readline()):
            assert line
        process.send_signal(signal.SIGINT)
        rest, errors = process.stdout.read().decode(), process.stderr.read()
    assert (process.returncode, errors) == (130, b"")
    assert "Interrupted" in rest
    assert "198.18.0.1/32" in rest.partition("Destinations")[2]


def test_ctrl_c_that_also_ends_the_writer_loses_no_packet(capture):
    command = [*HHHD, "exact", "-", "--json", "--by=dst", "--threshold=0%"]
    with subprocess.Popen(command, cwd=PROJECT, **PIPES) as process:
        process.stdin.write(capture.read_bytes())
        process.send_signal(signal.SIGINT)
        summary = json.loads(process.communicate()[0])
    assert (process.returncode, summary["interrupted"]) == (130, True)
    assert sum(hitter["packets"] for hitter in summary["hitters"]) == PACKETS.rows


def test_a_terminal_gets_a_progress_bar_that_leaves_no_trace(long_capture):
    screen, terminal = pty.openpty()
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": terminal}
    environment = os.environ | {"TERM": "xterm"}
    command = [*HHHD, "replay", "-", "--by=dst"]
    with subprocess.Popen(command, cwd=PROJECT, env=environment, **options) as process:
        process.stdin.write(long_capture[:1_000_000])
        time.sleep(0.4)  # A run that is over at once gets no bar.
        process.stdin.write(long_capture[1_000_000:])
    os.write(terminal, b"$")
    shown = b""
    while not shown.endswith(b"$"):
        shown += os.read(screen, 65_536)
    os.close(screen)
    os.close(terminal)
    assert b"B read" in shown
    assert shown.endswith(b"\r\x1b[K$")


def test_the_report_is_written_beside_the_usual_output(capture, output, tmp_path):
    assert json_lines("replay", capture, THRESHOLD, "--report", tmp_path / "a.html") == output
    assert "198.18.8.0/22" in (tmp_path / "a.html").read_text()


@needs_programs("mosquitto", "mosquitto_sub")
def test_mqtt_gets_the_same_events_and_retains_nothing(capture, output, tmp_path):
    with Mosquitto(tmp_path) as broker, broker.subscribe() as heard:
        hhhd("replay", capture, THRESHOLD, "--mqtt", broker.url)
        wait_until(lambda: len(heard.events()) >= len(output) - 1, "every event")
        assert heard.events() == output[:-1]
        assert not broker.retained()
    assert "cannot publish" in hhhd("replay", capture, "--mqtt", broker.url, status=1).stderr


def test_the_outputs_of_a_config_stay_silent(capture, tmp_path):
    (tmp_path / "a.yaml").write_text(f"""
        detectors: {{"[b]é": {{by: dst, threshold: 1kpps}}}}
        outputs:
          mqtt: {{url: {{env: HHHD_ABSENT}}}}
          hooks: {{mark: {{command: [touch, {tmp_path}/ran]}}}}
    """)
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    text = hhhd("replay", capture, "--config", tmp_path / "a.yaml", env=environment).stdout
    assert "[b]" in text
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ATTACKS)
def test_each_sample_capture_shows_its_attack(name):
    path = PROJECT / f"pcaps/{name}.pcap.xz"
    detected = named(of_kind(json_lines("replay", path, THRESHOLD), "detected"))
    assert detected >= set(scenario(name).planted)
    assert path.stat().st_size < 5e6 / len(ATTACKS)


@needs_captures
@pytest.mark.parametrize(
    "name",
    [
        "dns-fragmented.pcap",
        "snmp.pcapng",
        "syn-slow.pcapng",
        "syn-spoofed.pcap",
        "synack-reflection.pcap",
    ],
)
def test_with_no_flags_it_names_the_victim_of_a_real_flood(name):
    summary = json_lines("replay", CAPTURES / f"traffic/flood-{name}")[-1]
    assert ("dst", net("10.10.10.10/32")) in named(summary["hitters"])


@needs_captures
def test_the_walks_find_the_heavy_prefixes_of_real_traffic():
    path = CAPTURES / "traffic/dnsroot-nsd-60s.pcap"
    detected = named(of_kind(json_lines("replay", path), "detected"))
    heavy = named(
        h
        for h in json_lines("exact", path)[0]["hitters"]
        if h["residual_packets"] == h["packets"] and h["share"] > 0.05 * 1.25
    )
    assert len(heavy) >= 4
    assert heavy <= detected


@needs_captures
def test_flows():
    path = CAPTURES / "flows/pcap/sflow-akvorado-1140.pcap"
    replayed, exact = (json_lines(command, "--flows", path)[-1] for command in ("replay", "exact"))
    assert replayed["estimated"] is exact["estimated"] is True
    assert replayed["packets"] == exact["packets"] == 5 * 1024
    assert named(replayed["hitters"]) == named(exact["hitters"])
    assert "leave out --flows" in hhhd("exact", "--flows", "pcaps/ipv6.pcap.xz").stdout


def table_rows(text, title):
    table = text.partition(title)[2].partition("\n\n")[0]
    return [line.split() for line in table.splitlines() if re.match(r"  [^a-z].*/\d+ ", line)]


def test_spoofed_sources_are_summed_up_once_and_a_flag_lists_them(tmp_path):
    write_capture(tmp_path / "a.pcap", generate([Flood(net("198.18.0.1"), 20_000)], 3))
    text = hhhd("replay", tmp_path / "a.pcap").stdout
    assert set(re.findall(r"[\d.]+/\d+", text)) == {"198.18.0.1/32"}
    assert text.count("spread thinly") == 1
    assert text.index("Destinations") < text.index("Sources")
    for asked in ("--all", "--top=0", "--min-prefix=2"):
        assert re.search(r"\.0/[0-5] ", hhhd("replay", tmp_path / "a.pcap", asked).stdout), asked


def test_hosts_that_take_turns_fit_a_screen_and_their_figures_are_true(tmp_path):
    hosts = [net(f"{10 + n}.0.0.1") for n in range(30)]
    turns = [Flood(host, 1500, start=4 * n, stop=4 * n + 3) for n, host in enumerate(hosts)]
    late = Flood(net("198.18.0.1"), 9000, start=125, stop=125.4)
    write_capture(tmp_path / "a.pcap", generate([*turns, late], 126))
    arguments = ["replay", tmp_path / "a.pcap", "--by=dst", "--threshold=300pps"]
    text = hhhd(*arguments).stdout
    assert len(text.splitlines()) < 55
    assert "detected  dst  198.18.0.1/32" in text
    assert "198.18.0.1/32" in [row[0] for row in table_rows(text, "Destinations")]
    everything = hhhd(*arguments, "--all").stdout
    rows = {row[0]: row for row in table_rows(everything, "Destinations")}
    assert everything.count(" detected ") >= len(rows) == 31
    assert 80 < sum(float(row[1].rstrip("%")) for row in rows.values()) < 101
    for host in hosts:
        _, _, peak, unit, _, heavy_for, seconds, *_ = rows[str(host)]
        assert (float(peak), unit) == (pytest.approx(1.5, rel=0.25), "kpps")
        assert (float(heavy_for), seconds) == (pytest.approx(3, abs=1), "s")


def test_names_stand_beside_prefixes_in_text_and_in_the_report(capture, tmp_path):
    (tmp_path / "a.yaml").write_text("names: {networks: {customer-a: 198.18.8.0/21}}")
    flags = ["--config", tmp_path / "a.yaml", THRESHOLD, "--report", tmp_path / "a.html"]
    text = hhhd("replay", capture, *flags).stdout
    assert "detected  dst  198.18.8.0/22 (customer-a)" in text
    assert "198.18.8.0/22 (customer-a)" in text.partition("Destinations")[2]
    assert '"198.18.8.0/22":"customer-a"' in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("command", ["replay", "exact"])
def test_packets_that_a_class_cannot_judge_are_counted_and_said(command, tmp_path):
    packets = Packets.join(generate([Flood(net("198.18.0.1"), 2000)], 2))
    write_capture(tmp_path / "a.pcap", [packets], snaplen=40)
    arguments = [command, tmp_path / "a.pcap", "--by=dst", "--match=syn"]
    assert json_lines(*arguments)[-1]["unjudged"] == {"dst": packets.rows}
    assert f"{packets.rows:,} packets lack a field" in hhhd(*arguments).stdout


@pytest.mark.parametrize("name", ["host-flood", "carpet-bombing"])
def test_floods_are_told_in_order_of_time_and_a_merger_is_not_told_as_an_end(name):
    text = hhhd("replay", PROJECT / f"pcaps/{name}.pcap.xz").stdout
    times = re.findall(r"^\d\d:\d\d:\d\d\.\d{3}", text, re.MULTILINE)
    assert len(times) > 3
    assert times == sorted(times)
    assert "merged" not in text
