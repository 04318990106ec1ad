"""`hhhd replay --dry-run`, as a user runs it."""

import json
import os

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.support.command import hhhd, json_lines

VICTIM = Prefix.parse("198.18.0.80")
PEER = {
    "local_as": 65000,
    "router_id": "192.0.2.1",
    "peers": [{"address": "127.0.0.1", "as": 65000}],
}


@pytest.fixture(scope="module")
def capture(tmp_path_factory):
    path = tmp_path_factory.mktemp("rehearsal") / "flood.pcap"
    usual, flood = Flood(VICTIM, 300), Flood(VICTIM, 5000, start=15, stop=18, vector="ntp")
    write_capture(path, generate([usual, flood], 60))
    return path


def arguments(capture, folder, **keys):
    mitigation = {"mode": "auto", "networks": ["198.18.0.0/16"], "nftables": True, "bgp": PEER}
    config = {"detectors": {"dst": {"by": "dst", "threshold": "1kpps"}}}
    (folder / "hhhd.yaml").write_text(json.dumps(config | {"mitigation": mitigation | keys}))
    return "replay", capture, "--config", folder / "hhhd.yaml"


def test_it_adds_the_policy_s_decisions_and_changes_nothing_else(capture, tmp_path):
    replay = arguments(capture, tmp_path, trusted=["192.0.2.0/24"])
    events = json_lines(*replay, "--dry-run")
    announced, withdrawn = (each for each in events if each["event"].startswith("mitigation"))
    assert (announced["event"], announced["dry_run"]) == ("mitigation_announced", True)
    assert announced["rule"]["filter"].endswith("udp src port 123 and not src net 192.0.2.0/24")
    assert "10:00:15" in announced["time"]
    assert (withdrawn["reason"], withdrawn["id"]) == ("probe", announced["id"])
    others = [each["event"] for each in events if each not in (announced, withdrawn)]
    assert others == [each["event"] for each in json_lines(*replay)]


def test_it_follows_the_mode_and_needs_no_nft(capture, tmp_path):
    replay = arguments(capture, tmp_path, mode="confirm")
    text = hhhd(*replay, "--dry-run", env=os.environ | {"PATH": ""}).stdout
    assert text.index("detected") < text.index("dry run, would wait for approval: discard")
    assert text.endswith("0 announced, 1 left for a person, 0 refused.\n")


def test_it_needs_something_to_rehearse(capture):
    assert "`mitigation` section" in hhhd("replay", capture, "--dry-run", status=2).stderr
