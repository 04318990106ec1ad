"""What real traffic asks of the search: low thresholds, brief floods and spikes."""

import pytest

from hhhd.counting import SECOND
from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.command import json_lines
from tests.support.simulate import simulate, story

HOST = "198.18.3.7/32"


def replayed(folder, floods, seconds, threshold):
    write_capture(folder / "a.pcap", generate(floods, seconds, 1))
    return json_lines("replay", folder / "a.pcap", "--by=dst", f"--threshold={threshold}")


def test_a_steady_host_at_a_very_low_threshold_is_detected_once_in_a_week(tmp_path):
    events = replayed(tmp_path, [Flood(Prefix.parse(HOST), 0.03)], 7 * 86_400, "0.01pps")
    told = [(e["event"], e["prefix"]) for e in events if e["event"] in ("detected", "cleared")]
    assert told == [("detected", HOST)]


@pytest.mark.parametrize("threshold", [*(f"{n}pps" for n in (1, 14, 100, 1000, 10_000)), "5%"])
def test_a_brief_flood_in_a_quiet_minute_is_found_at_its_rate(tmp_path, threshold):
    flood = Flood(Prefix.parse(HOST), 30_000, start=30.31, stop=30.81)
    quiet = [Flood(Prefix.parse("10.0.0.0/8"), 4), Flood(Prefix.parse(HOST), 0.1)]
    events = replayed(tmp_path, [flood, *quiet], 60, threshold)
    [alert] = [e for e in events if e["event"] == "detected" and e["prefix"] == HOST]
    assert 15_000 < alert["pps"] < 60_000
    [summary] = [each for each in events[-1]["hitters"] if each["prefix"] == HOST]
    assert 15_000 < summary["peak_pps"] < 60_000


@pytest.mark.parametrize("threshold", [14_000, 10_000, 3_000, 300, 30])
def test_lowering_the_threshold_does_not_hide_a_brief_wide_flood(threshold):
    run = simulate("198.18.3.0/24", pps=threshold)
    run.run(0.5, {"198.18.3.0/24": 40_000})
    run.run(3, {})
    assert sum(2 ** (32 - int(prefix.split("/")[1])) for prefix in run.active) >= 192


def test_heavier_is_sooner():
    delays = []
    for load in (1.3, 2, 5, 30, 1000):
        run = simulate(HOST, pps=40)
        began = run.now
        delays.append(run.run(30 / load + 0.5, {HOST: 40 * load})[0].time - began)
    assert delays == sorted(delays, reverse=True)


def test_a_prefix_that_returns_is_proved_anew():
    run = simulate(HOST, hold=SECOND)
    for _ in range(3):
        run.run(1, {HOST: 500_000})
        run.run(2.5, {})
    assert [kind for kind, _ in story(run.events)] == ["detected", "cleared"] * 3
    for cleared, again in zip(run.events[1::2], run.events[2::2], strict=False):
        assert again.hitter.window.start >= cleared.time


def test_one_spike_does_not_mask_the_range_around_it():
    run = simulate("198.18.8.0/22")
    run.run(0.2, {"198.18.8.0/22": 18_000})
    run.run(0.025, {"198.18.8.1/32": 20_000_000})
    run.run(5, {"198.18.8.0/22": 18_000})
    assert len(run.active) == 1
