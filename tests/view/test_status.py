import json
import re
from dataclasses import replace

from rich.console import Console

from hhhd.cli.status_view import status_view
from hhhd.export.snapshot import ClusterStatus, Snapshot
from tests.support.snapshots import RULE, VICTIM, full_snapshot


def shown(snapshot):
    console = Console(width=300)
    with console.capture() as capture:
        console.print(status_view(json.loads(json.dumps(snapshot.as_json()))))
    return [re.sub("  +", " | ", line.strip()) for line in capture.get().splitlines()]


def test_a_flood_that_trips_two_detectors_is_one_row_with_its_name_normal_and_rule():
    lines = shown(full_snapshot())
    assert lines[2:5] == [
        "Incident | Detector | Packets | Bits | Usually under | Prefixes | For",
        f"{VICTIM} (customer-a) | syn, volume | 48 kpps | 23 Mbps | 5 kpps | 1 | 30 s",
        "",
    ]
    assert f"{RULE.filter} | 98% of the flood and 0.2% of the usual traffic" in lines
    assert f"3fa91c20 | active | 30 s | 59.5 min | discard {RULE}" in lines
    assert "192.0.2.2:179 | bgp | up | 1" in lines
    assert any(line.startswith("south | packets | up | 30 kpps | 0 us | -300 ms") for line in lines)
    assert any("learning for 10 min more" in line for line in lines)


def test_a_standby_names_its_leader_and_claims_no_quiet():
    standby = ClusterStatus("border", "standby", "edge-2", True)
    (line,) = shown(replace(Snapshot("edge-1", 0, 0), cluster=standby))
    assert line.endswith("standing by, edge-2 leads")
