"""The package and the wheel in dist/, as an operator meets them. `make test-deb` runs this."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from bench import previous
from bench.switch import reflection_frames, web_frames
from tests.mitigation.daemons import section
from tests.mitigation.routers import Bird
from tests.package import guides
from tests.package.debian import Debian
from tests.support.needs import PROJECT
from tests.support.network import LINK, Network, udp_frames
from tests.support.servers import Certificates, Mosquitto, wait_until

pytestmark = pytest.mark.timeout(900)

SERVER, CLIENT = "198.19.0.1", "198.19.0.2"
CONFIG = "/etc/hhhd/hhhd.yaml"
INSTALL = "apt-get install -y"


@pytest.fixture
def network():
    with Network() as network:
        network.receiver.ip(f"address add {SERVER}/24 dev {LINK}")
        network.sender.ip(f"address add {CLIENT}/24 dev {LINK}")
        yield network


@pytest.fixture
def debian(network, tmp_path):
    """Not booted yet, and with the package in /root."""
    debian = Debian(tmp_path, network.receiver)
    (package,) = PROJECT.glob("dist/*.deb")
    debian.put(f"/root/{package.name}", package)
    debian.fetch(f"/root/{package.name}")
    return debian


def status(debian):
    return json.loads(debian.run("hhhd status --json"))


def add_to_unit(debian, *lines):
    debian.put("/etc/systemd/system/hhhd.service.d/override.conf", "\n".join(["[Service]", *lines]))


def test_the_first_guide_then_upgrade_remove_and_purge(debian, network):
    steps = [step.replace("SERVER", SERVER) for step in guides.blocks("server", "sh")]
    install, record, rehearse, get_told, flood, list_alerts, mitigate = steps
    debian.fetch("prometheus-alertmanager", "nftables", "tcpdump")
    with debian:
        assert "ebpf" in debian.run(f"cd /root\n{install}")
        assert not debian.succeeds("command -v cc gcc pip")
        usual = network.send(udp_frames(SERVER, CLIENT), rate=100)
        debian.run(f"cd /root\n{guides.briefly(record, 5)}")
        usual.stop()
        rehearsal = debian.run(f"cd /root\n{rehearse}")
        assert "first 10 min" in rehearsal
        assert "0 announced" in rehearsal
        debian.run(get_told)
        guides.add_route(debian, "server")

        with subprocess.Popen(network.sender.command(*flood.split())):
            wait_until(lambda: SERVER in debian.run(list_alerts), debian.journal)
            print(debian.run(list_alerts))
        wait_until(lambda: SERVER not in debian.run(list_alerts), debian.journal)

        assert "nftables is up" in debian.run(mitigate)
        debian.run(f"sed -i 's/mode: dry_run/mode: auto/' {CONFIG}; systemctl reload hhhd")
        debian.run(f"hhhd mitigate add {SERVER} --protocol udp --src-port 123")
        wait_until(lambda: SERVER in debian.run("nft list ruleset"), debian.journal)
        debian.run("hhhd mitigate withdraw --all; hhhd mitigate resume")
        wait_until(lambda: not debian.run("nft list ruleset"), debian.journal)

        assert "replay" in debian.run("zcat /usr/share/man/man1/hhhd.1.gz")
        assert "check-config" in debian.run(
            ". /usr/share/bash-completion/completions/hhhd\n"
            "COMP_WORDS=(hhhd che) COMP_CWORD=1; _hhhd_completion hhhd; echo ${COMPREPLY[*]}"
        )

        before = status(debian)["started_at"]
        debian.run(f"{INSTALL} --reinstall /root/*.deb; grep pager {CONFIG}")
        assert status(debian)["started_at"] > before

        debian.run(f"apt-get remove -y hhhd; ls {CONFIG} /var/lib/hhhd/state.sqlite3")
        assert not debian.succeeds("systemctl is-active hhhd || ls /usr/lib/hhhd")
        debian.run(f"{INSTALL} /root/*.deb; grep pager {CONFIG}; hhhd status")
        debian.run("apt-get purge -y hhhd; rm -r /etc/systemd/system/hhhd.service.d")
        assert debian.run("find /etc /usr /var/lib -name '*hhhd*'") == ""


def test_the_network_guide_from_a_recording_to_a_rule_on_the_router(
    debian: Debian, network: Network, tmp_path: Path
) -> None:
    collector, victim = "192.0.2.10", "198.18.8.7/32"
    network.receiver.ip(f"address add {collector}/24 dev {LINK}")
    network.sender.ip(f"address add 192.0.2.254/24 dev {LINK}")
    record, list_networks, configure, rehearse, get_told = guides.blocks("network", "sh")
    (bgp,) = guides.blocks("network", "yaml")
    streams = [(web_frames(victim), 30_000)]

    def wait_for(text: str, command: str) -> None:
        wait_until(lambda: text in debian.run(command), debian.journal, pause=0.5)

    def change(old: str, new: str) -> None:
        debian.run(f"sed -i 's/{old}/{new}/' {CONFIG}; systemctl reload hhhd")

    debian.fetch("prometheus-alertmanager", "tcpdump")
    with (
        debian,
        guides.sflow_export(network.sender, collector, streams),
        guides.GuideBird(tmp_path, network.sender) as router,
    ):
        debian.run(f"cd /root\n{guides.blocks('server', 'sh')[0]}")
        debian.run(f"cd /root\n{guides.briefly(record, 5)}")
        rehearsal = debian.run(f"cd /root\n{list_networks}{configure}{rehearse}")
        assert "Counts are estimates" in rehearsal
        assert "0 announced" in rehearsal
        debian.run(get_told)
        wait_for("1:1,000", "hhhd status")
        guides.add_route(debian, "network")
        guides.insert_under(debian, CONFIG, "mitigation:", bgp)
        debian.run("systemctl reload hhhd")
        wait_for("192.0.2.254:179 is up", "hhhd mitigate list")

        change("baseline: true", "baseline: {learn: 15s}")  # In place of ten minutes.
        wait_until(lambda: "learning" not in debian.run("hhhd status"), debian.journal, pause=1)
        streams.append((reflection_frames(victim), 200_000))
        wait_for(f"discard dst {victim} udp from port 123", "hhhd mitigate list")
        wait_for(victim, "amtool --alertmanager.url=http://127.0.0.1:9093 alert")
        assert not router.routes()

        change("mode: dry_run", "mode: confirm")
        wait_for("waits for approval", "hhhd mitigate list")
        debian.run(f"hhhd mitigate approve {victim}")
        # One route discards, and the other spares the senders in `never_touch`.
        assert all(victim in route for route in router.wait_for(2))

        change("mode: confirm", "mode: auto")
        debian.run("hhhd mitigate withdraw --all")
        router.wait_for(0)
        debian.run("hhhd mitigate resume")
        router.wait_for(2)


def test_it_takes_over_from_the_previous_release_s_installer(debian, network):
    tools = "gcc libc6-dev python3-dev python3-venv"
    debian.fetch(*tools.split())
    source = subprocess.check_output(["git", "archive", previous.COMMIT], cwd=PROJECT)
    subprocess.run(["tar", "x", "-C", debian.root / "srv"], input=source, check=True)
    download = [sys.executable, "-m", "pip", "download", "-qq", "-d", debian.root / "wheels"]
    subprocess.run([*download, "setuptools", debian.root / "srv"], check=True)
    with debian:
        debian.run(
            f"{INSTALL} {tools}; PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels /srv/deploy/install.sh"
        )
        debian.run(f"sed -i 's/10kpps/1kpps/' {CONFIG}; systemctl reload hhhd")
        config = debian.run(f"cat {CONFIG}")

        def alerts():
            return {h["id"] for d in status(debian)["detectors"] for h in d["hitters"]}

        network.send(udp_frames("198.18.0.80"), rate=5000, seconds=120)
        open_before = wait_until(lambda: len(alerts()) == 2 and alerts(), debian.journal)
        assert status(debian)["version"] == "0.1.0"

        debian.run(f"{INSTALL} /root/*.deb; rm -r /opt/hhhd; systemctl is-enabled hhhd")
        assert status(debian)["version"] != "0.1.0"
        assert debian.run(f"cat {CONFIG}") == config
        wait_until(lambda: alerts() == open_before, debian.journal)


def test_secrets_reach_it_as_credentials_and_a_reload_tells_the_truth(debian, network, tmp_path):
    certificates = Certificates(tmp_path)
    guards = {
        "users": {"hhhd": "secret"},
        "certificates": certificates,
        "client_certificates": True,
    }
    with Mosquitto(tmp_path, namespace=network.receiver.name, **guards) as broker, debian:
        debian.run(f"{INSTALL} /root/*.deb")
        debian.put("/etc/hhhd/mqtt", "secret\n", 0o600)
        debian.put("/etc/hhhd/client.key", certificates.client_key, 0o600)
        debian.put("/etc/hhhd/client.crt", certificates.client)
        debian.put("/etc/hhhd/ca.crt", certificates.ca)
        manual = (PROJECT / "docs/operate.md").read_text()
        add_to_unit(debian, *re.findall(r"`(LoadCredential=\w[^`]*)`", manual))
        tls = {"ca_file": "ca.crt", "cert_file": "client.crt"}
        tls["key_file"] = re.search(r"`key_file: ([^`]*)`", manual)[1]
        mqtt = {"url": broker.url, "username": "hhhd", "password": {"file": "mqtt"}, "tls": tls}
        debian.run(f"echo 'outputs: {json.dumps({'mqtt': mqtt})}' >> {CONFIG}")
        debian.run("systemctl daemon-reload; systemctl restart hhhd; systemctl reload hhhd")
        wait_until(lambda: status(debian)["outputs"][0]["up"], debian.journal)

        debian.run("hhhd test-alert")

        debian.run(f"echo 'misspelt: 1' >> {CONFIG}")
        assert not debian.succeeds("systemctl reload hhhd")
        assert "misspelt" in debian.run("systemctl status hhhd")
        debian.run(f"sed -i /misspelt/d {CONFIG}; systemctl reload hhhd")
        assert status(debian)["reload"]["ok"]


def test_a_collector_needs_no_capability(debian):
    with debian:
        debian.run(f"{INSTALL} /root/*.deb")
        debian.put(CONFIG, "flows: {collect: 127.0.0.1:2055}")
        add_to_unit(debian, "AmbientCapabilities=", "CapabilityBoundingSet=")
        debian.run("systemctl daemon-reload; systemctl restart hhhd; systemctl reload hhhd")
        process = debian.run("cat /proc/$(systemctl show --value -p MainPID hhhd)/status")
        assert re.search(r"CapEff:\s+0+\n", process)
        assert status(debian)["sources"][0]["up"]


def test_mitigation_works_under_the_unit(debian, network, tmp_path):
    debian.fetch("nftables")
    with network.receiver.entered(), Bird(tmp_path, password="secret") as router, debian:
        debian.run(f"{INSTALL} /root/*.deb nftables")
        debian.put("/etc/hhhd/bgp", "secret\n", 0o600)
        add_to_unit(debian, "LoadCredential=bgp:/etc/hhhd/bgp")
        peer = router.peer(password={"file": "bgp"})
        debian.run(f"echo 'mitigation: {json.dumps(section(peer))}' >> {CONFIG}")
        debian.run("systemctl daemon-reload; systemctl restart hhhd")
        debian.run("hhhd mitigate add 198.18.0.80 --protocol udp --src-port 123")
        assert "198.18.0.80/32" in router.wait_for(1)[0]

        debian.run("systemctl kill --kill-whom=main --signal=KILL hhhd")
        router.wait_for(0, deadline=3)
        router.wait_for(1)

        drop_in = "/usr/share/doc/hhhd/deploy/nftables/net-admin.conf"
        debian.run(f"cp {drop_in} /etc/systemd/system/hhhd.service.d/; sed -i '$d' {CONFIG}")
        stateful = section(peer, nftables={"stateful": True})
        debian.run(f"echo 'mitigation: {json.dumps(stateful)}' >> {CONFIG}")
        debian.run("systemctl daemon-reload; systemctl restart hhhd")
        wait_until(lambda: "198.18.0.80" in debian.run("nft list ruleset"), debian.journal)
        exposure = debian.run("systemd-analyze security hhhd").splitlines()[-1]
        print(exposure)
        assert float(re.search(r"\d\.\d", exposure)[0]) <= 2.0

        router.wait_for(1)
        debian.run("hhhd mitigate withdraw --all")
        router.wait_for(0)
        wait_until(lambda: "198.18.0.80" not in debian.run("nft list ruleset"), debian.journal)


def test_a_sensor_works_under_its_unit(debian, network):
    debian.fetch("nats-server")
    cluster = "cluster: {servers: nats://127.0.0.1}"
    with debian:
        debian.run(f"{INSTALL} /root/*.deb nats-server; systemctl stop nats-server")
        debian.run("systemd-run nats-server --addr 127.0.0.1 --jetstream --store_dir /srv/nats")
        debian.put("/etc/hhhd/sensor.yaml", f"{cluster}\ncapture: {{interfaces: {LINK}}}")
        debian.put(CONFIG, f"{cluster}\ndetectors: {{dst: {{by: dst, threshold: 1kpps}}}}")
        debian.run("systemctl restart hhhd hhhd-sensor")
        network.send(udp_frames("198.18.0.80"), rate=5000)
        wait_until(lambda: "198.18.0.80/32" in debian.run("hhhd status"), debian.journal)


def test_the_wheel_replays_a_capture_with_no_compiler(debian):
    (wheel,) = PROJECT.glob("dist/*manylinux*.whl")
    download = [sys.executable, "-m", "pip", "download", "-qq", "-d", debian.root / "wheels", wheel]
    subprocess.run(download, check=True)
    debian.fetch("python3-venv")
    debian.put("/root/flood.pcap.xz", PROJECT / "pcaps/carpet-bombing.pcap.xz")
    with debian:
        debian.run(f"{INSTALL} python3-venv; python3 -m venv /root/venv")
        assert not debian.succeeds("command -v cc gcc")
        debian.run("/root/venv/bin/pip install --no-compile --no-index --find-links /wheels hhhd")
        replay = debian.run("/root/venv/bin/hhhd replay /root/flood.pcap.xz --threshold 1kpps")
        assert "198.18.8.0/22" in replay
