"""The shared exports with the habits of real routers, as a user replays them."""

import json

import pytest

from tests.support.command import hhhd
from tests.support.needs import CAPTURES, needs_captures

pytestmark = needs_captures

QUIRKS = CAPTURES.parent / "quirks"
EXPECTED = QUIRKS / "expected.json"
CASES = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else {"absent": {}}
WARNINGS = {
    "behind-nat": "`addresses: inside`",
    "coarse-sampling": "the threshold is too low for sampling of 1 in 2,000,000",
    "export-missing-fragments": "lack their later IP fragments",
    "one-very-long-record": "later than 130 s",
    "sflow-agent-drops": "dropped or lost 27,963 samples",
}


def replay(name, *flags):
    flags += "--by", "dst", "--min-prefix", "24", "--threshold", CASES[name]["threshold"]
    return hhhd("replay", "--flows", QUIRKS / f"{name}.pcap.xz", *flags)


@pytest.mark.parametrize("name", CASES)
def test_each_gives_its_alerts_once_and_its_warning(name):
    done = replay(name, "--json")
    *events, summary = map(json.loads, done.stdout.splitlines())
    detected = [(each["prefix"], each["pps"]) for each in events if each["event"] == "detected"]
    alerts = CASES[name]["alerts_pps"] or {}
    assert detected == [(prefix, pytest.approx(pps, rel=0.2)) for prefix, pps in alerts.items()]
    told = [each for each in events if each["event"] == "updated"]
    assert all(each["pps"] == pytest.approx(alerts[each["prefix"]], rel=0.2) for each in told)
    assert not (detected and summary.get("too_short"))
    assert WARNINGS[name] in done.stderr if name in WARNINGS else "warning" not in done.stderr
    assert "null" not in str([each.get("profile") for each in events]).lower()
    assert summary["packets"] == summary["ipv4"] + sum(summary["skipped"].values())
