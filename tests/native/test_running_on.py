"""A replay that runs on through quiet ticks says just what one says that stops at each."""

import numpy as np
import pytest

from hhhd.counting import SECOND
from hhhd.detect.detector import Detector
from hhhd.detect.engine import Engine
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.ingest.files.captures import Captures
from hhhd.ingest.files.pacing import Pacing
from hhhd.ingest.files.replay import ReplaySource
from tests.support.captures import START, saved, stamped

# Packets a second, from and until which second, and the range of host numbers.
TRAFFIC = [
    (150, 0, 40, 0, 1 << 20),
    (400, 6, 14, 77, 78),
    (300, 10, 30, 1024, 1280),
    (30_000, 20, 20.2, 0, 1 << 16),
    (3, 40, 70, 0, 1 << 20),
    (500, 80, 90, 99, 100),
]
THRESHOLDS = {
    "pps": [Threshold(100, "pps")],
    "joined ticks": [Threshold(8, "pps")],
    "bps": [Threshold(50_000, "bps")],
    "share": [Threshold(0.2, "share")],
    "mixed": [Threshold(0.3, "share"), Threshold(200, "pps")],
}


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    random, times, hosts = np.random.default_rng(0), [], []
    for pps, start, stop, low, high in TRAFFIC:
        count = round(pps * (stop - start))
        times.append(START + random.integers(start * SECOND, stop * SECOND, count))
        hosts.append(random.integers(low, high, count))
    times, hosts = np.concatenate(times), np.concatenate(hosts)
    order = times.argsort()
    return str(*saved(tmp_path_factory.mktemp("ticks"), stamped(times[order], hosts[order])))


def replay(capture, thresholds, *, runs_on):
    """The events, every tick with its packets, and how many intervals that took."""
    engine = Engine([Detector(DetectorSettings(each.unit, "dst", each)) for each in thresholds])
    pacing = Pacing(SECOND // 40, **{each.unit: each.value for each in thresholds})
    source = ReplaySource(Captures([capture], warn=[].append), engine.scopes, pacing)
    source.runner = engine if runs_on else None
    source.place(engine.placements)
    events, ticks, intervals = [], [], 0
    for interval in source.intervals():
        engine.absorb(source.take_samples())
        events += engine.observe(interval)
        source.place(engine.placements)
        source.sample(engine.sample_requests)
        if earlier := interval.earlier:
            ticks += zip(earlier.edges[1:], earlier.counts[0].packets, strict=True)
        ticks.append((interval.end, interval.counts[0].packets))
        intervals += 1
    return [event.as_json() for event in events + engine.finish()], ticks, intervals


@pytest.mark.parametrize("thresholds", THRESHOLDS.values(), ids=THRESHOLDS)
def test_running_on_changes_no_event_and_no_tick(capture, thresholds):
    events, ticks, intervals = replay(capture, thresholds, runs_on=True)
    assert (events, ticks) == replay(capture, thresholds, runs_on=False)[:2]
    assert {"detected", "updated", "cleared", "incident_opened"} <= {e["event"] for e in events}
    assert intervals < len(ticks) / 2
