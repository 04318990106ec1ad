import re

import pytest
import yaml

from hhhd.config.schema import effective_settings, read_config
from hhhd.errors import InputError
from tests.mitigation.daemons import section
from tests.support.alerts import flood_capture
from tests.support.command import hhhd

PEER = {"address": "127.0.0.1", "as": 65000}


def read(tmp_path, mitigation, **more):
    path = tmp_path / "hhhd.yaml"
    path.write_text(yaml.safe_dump({"mitigation": mitigation, **more}))
    return read_config(path)


def test_the_default_is_a_dry_run(tmp_path):
    assert read(tmp_path, {"networks": ["198.18.0.0/16"]}).mitigation.mode == "dry_run"


def test_the_effective_settings_read_back_the_same(tmp_path):
    peer = PEER | {"communities": ["65000:1", "1:2:3", "no-export"], "next_hop": "192.0.2.66"}
    config = read(tmp_path, section(peer, rate_limit="1Mbps", blackhole={"above": "5Gbps"}))
    shown = yaml.safe_load(effective_settings(config))["mitigation"]
    assert read(tmp_path, shown).mitigation == config.mitigation


def test_the_password_is_not_shown(tmp_path):
    config = read(tmp_path, section(PEER | {"password": "hunter2"}))
    assert "hunter2" not in effective_settings(config) + repr(config)


@pytest.mark.parametrize(
    ("mitigation", "message"),
    [
        ({"mode": "dry_run"}, "'networks' is missing"),
        (section(), "nowhere to send rules"),
        (section(PEER, networks=[]), "nothing to protect"),
        (section(PEER, PEER), "listed twice"),
        (section(PEER | {"address": "router.example"}), "expected an IPv4 or IPv6 address"),
        (section(PEER | {"address": "fe80::1%x; }"}), "expected an IPv4 or IPv6 address"),
        (section(PEER | {"local_address": "::1"}), "both be IPv4 or both IPv6"),
        (section(PEER | {"communities": ["65536:1"]}), "expected a community"),
        (section(PEER | {"password": "x" * 81}), "1 to 80 bytes"),
        (section(PEER | {"next_hop6": "::"}), "not an address that a router can forward to"),
        (section(PEER | {"send": ["divert"]}), "divert needs divert_next_hop"),
        (section(PEER, divert={"above": "1Gbps"}), "divert needs a peer"),
        (section(PEER, max_collateral=0.01), "expected a share"),
        (section(PEER, rate_limit="5%"), "expected a rate"),
        (section(PEER, hold="2h"), "longer than lifetime"),
        (section(PEER, detectors=["src"]), "no detector 'src' counts by dst"),
        (section(nftables=True, blackhole={"above": "1Gbps"}), "blackhole needs a peer"),
    ],
)
def test_a_mistake_is_named(tmp_path, mitigation, message):
    with pytest.raises(InputError, match=rf"line \d+: mitigation.*{message}"):
        read(tmp_path, mitigation)


@pytest.mark.parametrize(
    ("nftables", "kinds"),
    [(True, ["flowspec"]), ({"stateful": True}, ["flowspec", "syn_proxy"])],
)
def test_only_stateful_nftables_takes_defences(tmp_path, nftables, kinds):
    settings = read(tmp_path, section(nftables=nftables)).mitigation
    assert list(filter(settings.sends, ["flowspec", "blackhole", "syn_proxy"])) == kinds


def test_it_needs_a_detector_by_destination(tmp_path):
    with pytest.raises(InputError, match="counts by dst"):
        read(tmp_path, section(PEER), detectors={"only": {"by": "src"}})


def test_a_replay_never_acts(tmp_path):
    read(tmp_path, section(PEER, socket=str(tmp_path / "control"), networks=["0.0.0.0/0"]))
    capture = flood_capture(tmp_path / "flood.pcap", "198.18.0.1")
    arguments = "replay", capture, "--json", "--config", tmp_path / "hhhd.yaml"
    done = hhhd(*arguments, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert '"summary"' in done.stdout
    assert set(re.findall(r"hhhd\.mitigation\.(\w+)", done.stderr)) == {"settings"}
