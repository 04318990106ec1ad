import json
import re
from dataclasses import replace

from rich.console import Console

from hhhd.cli.status_view import status_view
from hhhd.export.snapshot import ClusterStatus, Snapshot
from tests.support.snapshots import DISCARD, RULE, VICTIM, full_snapshot, hidden_snapshot


def shown(snapshot):
    console = Console(width=300)
    with console.capture() as capture:
        console.print(status_view(json.loads(json.dumps(snapshot.as_json()))))
    return [re.sub("  +", " | ", line.strip()) for line in capture.get().splitlines()]


def test_a_flood_that_trips_two_detectors_is_one_row_with_its_verdict_and_rule():
    lines = shown(full_snapshot())
    assert lines[2:4] == [
        "Flood | Detector | Packets | Bits | Peak | Usually under | Prefixes | For | State",
        f"to {VICTIM} (customer-a) | syn, volume | 48 kpps | 23 Mbps | 48 kpps | 5 kpps | 1 | 30 s"
        " | observed",
    ]
    text = "\n".join(lines)
    assert "It looks hostile (no handshake completes)." in text
    assert "north (75%)" in text
    assert f"Signature: {RULE.filter}" in lines
    assert "including 4.0% of the new connections to TCP port 443" in text
    assert f"{DISCARD.mitigation.id} | stands on 2 of 3 | 30 s | 59.5 min | discard {RULE}" in lines
    assert "192.0.2.3:179 is down: the hold timer expired" in lines
    assert "192.0.2.2:179 | bgp | up | 1" in lines
    assert any(line.startswith("south | packets | up | 30 kpps | 0 us | -300 ms") for line in lines)
    assert any("learning for 10 min more" in line for line in lines)


def test_a_hidden_flood_shows_its_peak_and_claims_neither_a_rate_nor_quiet():
    lines = shown(hidden_snapshot())
    assert lines[2:4] == [
        "Flood | Detector | Peak | Usually under | Prefixes | For | State",
        f"to {VICTIM} (customer-a) | syn | 48 kpps | 5 kpps | 1 | 30 s | hidden by a rule",
    ]
    assert "No prefix is heavy now." not in lines


def test_the_api_keeps_a_hidden_flood_whose_incidents_have_closed():
    status = hidden_snapshot().as_json()
    (flood,) = status["flood_records"]
    assert status["incidents"] == status["floods"] == flood["incidents"] == []
    assert (flood["visibility"], flood["peak_pps"]) == ("hidden", 48_000)
    assert [each["state"] for each in flood["rules"][0]["standings"]] == [
        "installed",
        "down",
        "installed",
    ]


def test_a_standby_names_its_leader_and_claims_no_quiet():
    standby = ClusterStatus("border", "standby", "edge-2", True)
    (line,) = shown(replace(Snapshot("edge-1", 0, 0), cluster=standby))
    assert line.endswith("standing by, edge-2 leads")
