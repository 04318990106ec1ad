"""The commands and the config of the guide for a network, as they are printed."""

import ipaddress
import random
import re
import shlex
import subprocess
from functools import partial

import pytest
import yaml

from tests.support import flow_wire as w
from tests.support.command import hhhd, json_lines
from tests.support.flow_routers import at, capture
from tests.support.needs import PROJECT, find_program, needs_programs

GUIDE = (PROJECT / "docs/guide-network.md").read_text()
VICTIM = "198.18.8.7"


def write_files(folder):
    """Run the guide's here-documents, with `folder` in place of /etc/hhhd."""
    for command in re.findall(r"^cat >.*?^END$", GUIDE, re.DOTALL | re.MULTILINE):
        subprocess.run(["sh", "-c", command.replace("/etc/hhhd", str(folder))], check=True)


def export(seconds, flood_from, victim=lambda: VICTIM, samples_a_tick=40):
    """A web server at 2 kpps, and then a reflection at 400 kpps, sampled at 1 in 1,000."""
    for tick in range(10 * seconds):
        clients = [(f"11.0.{tick % 200}.1", 1000, 6, (40_000 + tick, 443), 0x10)] * (tick % 5 == 0)
        reflectors = [
            (f"12.{n}.{tick % 200}.1", 468, 17, (123, 30_000 + 40 * (tick % 500) + n))
            for n in range(samples_a_tick * (tick >= 10 * flood_from))
        ]
        packets = [w.sampled_ip(src, VICTIM, *rest) for src, *rest in clients]
        packets += [w.sampled_ip(src, victim(), *rest) for src, *rest in reflectors]
        if samples := [w.flow_sample(packet, rate=1000) for packet in packets]:
            yield at(tick / 10), w.sflow(*samples, sequence=tick)


@needs_programs("tcpdump")
@pytest.mark.parametrize(("flood_from", "rules"), [(620, 1), (60, 0)])
def test_the_rehearsal_shows_a_rule_once_it_has_learned(tmp_path, flood_from, rules):
    write_files(tmp_path)
    wire = capture(tmp_path / "wire.pcap", export(flood_from + 5, flood_from))
    recording = re.search(r"tcpdump -i .*'(.*)'", GUIDE)[1].replace("2055", "6343")
    tcpdump = [find_program("tcpdump"), "-r", "-", "-w", "-", recording]
    kept = subprocess.run(tcpdump, input=wire.read_bytes(), capture_output=True, check=True).stdout
    (tmp_path / "export.pcap").write_bytes(kept)
    command = re.search(r"^hhhd (replay .*)", GUIDE, re.MULTILINE)[1]
    command = command.replace("/etc/hhhd", str(tmp_path)).replace("export", f"{tmp_path}/export")
    shown = hhhd(*shlex.split(command)).stdout
    assert f"{VICTIM}/32" in shown
    assert f"{rules} announced" in shown
    assert ("The input ends within the first 10 min" in shown) == (not rules)


@pytest.mark.parametrize("seed", range(2))
def test_a_flood_over_a_range_gets_one_rule_for_all_of_it(tmp_path, seed):
    write_files(tmp_path)
    hosts = [str(host) for host in ipaddress.ip_network("198.18.12.0/22")]
    flood = export(650, 620, partial(random.Random(seed).choice, hosts), samples_a_tick=12)
    recording = capture(tmp_path / "export.pcap", flood)
    events = json_lines(
        "replay", f"--config={tmp_path}/hhhd.yaml", "--flows", "--dry-run", recording
    )
    rules = [event["prefix"] for event in events if event["event"] == "mitigation_announced"]
    assert rules == ["198.18.12.0/22"]


def test_the_config_is_valid_with_its_routers(tmp_path):
    write_files(tmp_path)
    (routers,) = re.findall(r"```yaml\n(.*?)```", GUIDE, re.DOTALL)
    config = tmp_path / "hhhd.yaml"
    config.write_text(config.read_text().replace("mitigation:\n", f"mitigation:\n{routers}"))
    assert "router_id: 192.0.2.10" in hhhd("check-config", config).stdout


def test_a_rehearsal_says_when_the_routers_are_not_allowed(tmp_path):
    write_files(tmp_path)
    config = tmp_path / "hhhd.yaml"
    config.write_text(config.read_text().replace("192.0.2.0/24", "198.51.100.0/24"))
    recording = capture(tmp_path / "export.pcap", export(5, 5))
    shown = hhhd("replay", "--config", config, "--flows", "--dry-run", recording).stdout
    assert "outside `flows.allow`" in shown


def test_no_detector_inherits_what_a_shipped_one_learned_from_the_collector_s_own_link(tmp_path):
    write_files(tmp_path)
    configs = tmp_path / "hhhd.yaml", PROJECT / "config/hhhd.yaml"
    ours, shipped = (yaml.safe_load(path.read_text())["detectors"] for path in configs)
    assert not ours.keys() & shipped.keys()
