"""TLS, credentials and permissions, and what an operator is told when they are wrong."""

import base64
import json
import os
import re

import nkeys
import pytest
import yaml

from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.settings import ClusterSettings
from hhhd.errors import InputError
from tests.cluster.servers import CONFIG, Nats, Relay, Sensor, needs_nats, sensors, wait_for_sensors
from tests.support.command import hhhd
from tests.support.daemon import Daemon
from tests.support.needs import PROJECT, needs_programs
from tests.support.servers import Certificates

MANUAL = (PROJECT / "docs/sensors.md").read_text()
UNUSED = "nats://127.0.0.1:9"
"""For commands that must end before they connect."""


def sensor(folder, flood, **cluster):
    return Sensor(folder, "--name", "edge-1", "--play", flood, config={"cluster": cluster})


@needs_nats
def test_under_the_manuals_permissions_a_sensor_speaks_only_for_itself(tmp_path, running, flood):
    (permissions,) = re.findall(r"```text\n(authorization.*?)```", MANUAL, re.DOTALL)
    passwords = 'EDGE_1_PASSWORD: "first"\nDETECTOR_PASSWORD: "s/esame"\n'
    server = running(Nats(tmp_path, passwords + permissions))
    url = server.url.replace("//", "//detector:s%2Fesame@")
    detector = running(Daemon(tmp_path, "--nats", url, config=CONFIG))
    edge = running(sensor(tmp_path, flood, servers=server.url, username="edge-1", password="first"))
    wait_for_sensors(detector, "edge-1")
    assert "violation" not in (server.log + detector.log + edge.log).lower()
    assert "esame" not in detector.log + json.dumps(detector.status())

    others = "reports.edge-2.packets", "plans.packets", "keyframes.edge-2.packets", "journal"
    subjects = [f"hhhd.default.{each}" for each in (*others, "reports.edge-1.packets")]
    server.publish([(each, b"\xff") for each in subjects], user="edge-1", password="first")
    for subject in subjects[:-1]:
        server.wait_for_log(f'Publish Violation - User "edge-1", Subject "{subject}"')
    detector.wait_for_log("from the sensor edge-1 (wrong_version")
    assert sensors(detector).keys() == {"edge-1"}

    edge.flags[edge.flags.index("edge-1")] = "edge-2"
    assert edge.stop() == 0
    edge.start().wait_for_log("permissions violation")


@needs_nats
@needs_programs("openssl")
def test_tls_proves_both_ends(tmp_path, running, flood):
    ours, theirs = Certificates(tmp_path), Certificates(tmp_path)
    files = f'cert_file: "{ours.server}", key_file: "{ours.server_key}", ca_file: "{ours.ca}"'
    server = running(Nats(tmp_path, f"tls {{{files}, verify: true}}"))
    url = server.url.replace("nats:", "tls:")
    tls = {"ca_file": str(ours.ca), "cert_file": str(ours.client), "key_file": str(ours.client_key)}
    detector = running(Daemon(tmp_path, config={"cluster": {"servers": url, "tls": tls}}))
    with sensor(tmp_path, flood, servers=url, tls=tls | {"ca_file": str(theirs.ca)}) as wary:
        wary.wait_for_log("certificate verify failed")
    running(sensor(tmp_path, flood, servers=url, tls=tls))
    wait_for_sensors(detector, "edge-1")


@needs_nats
def test_no_password_goes_to_a_server_without_tls(tmp_path, running, flood):
    server = running(Nats(tmp_path, "authorization {user: edge-1, password: sesame}"))
    link = running(Relay(server.port))
    url = link.url.replace("nats://", "tls://edge-1:sesame@")
    edge = running(sensor(tmp_path, flood, servers=url))
    edge.wait_for_log("no connection to tls://")
    assert not edge.status()["cluster"]["connected"]
    assert link.sent == 0


def test_a_library_that_would_send_it_is_refused(monkeypatch):
    monkeypatch.setattr("importlib.metadata.version", lambda _: "2.16.0")
    with pytest.raises(InputError, match=r"nats-py 2\.16\.0 is too old"):
        NatsConnection(ClusterSettings(), "test")


class Key:
    def __init__(self, kind):
        self.seed = nkeys.encode_seed(os.urandom(32), kind).decode()
        self._pair = nkeys.from_seed(bytearray(self.seed.encode()))
        self.public = self._pair.public_key.decode()

    def vouch_for(self, other, **claims):
        """A JSON Web Token, as nsc would make it."""
        head = {"typ": "JWT", "alg": "ed25519-nkey"}
        body = {"iss": self.public, "sub": other.public, "iat": 1, "nats": claims | {"version": 2}}
        signed = b".".join(_base64(json.dumps(part).encode()) for part in (head, body))
        return (signed + b"." + _base64(self._pair.sign(signed))).decode()


def _base64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=")


def by_token(_):
    return 'authorization {token: "sesame"}', {"password": "sesame"}


def by_seed(path):
    user = Key(nkeys.PREFIX_BYTE_USER)
    path.write_text(user.seed + "\n")
    return f"authorization {{users: [{{nkey: {user.public}}}]}}", {
        "credentials": {"file": str(path)}
    }


def by_creds_file(path):
    kinds = nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER
    operator, account, user = map(Key, kinds)
    limits = dict.fromkeys(("subs", "data", "payload"), -1)
    path.write_text(
        f"-----BEGIN NATS USER JWT-----\n{account.vouch_for(user, type='user', **limits)}\n"
        f"------END NATS USER JWT------\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed}\n------END USER NKEY SEED------\n"
    )
    token = operator.vouch_for(account, type="account", limits=limits | {"conn": -1})
    config = f"""
        operator: "{operator.vouch_for(operator, type="operator")}"
        resolver: MEMORY
        resolver_preload: {{{account.public}: "{token}"}}
    """
    return config, {"credentials": {"file": str(path)}}


@needs_nats
@pytest.mark.parametrize("way", [by_token, by_seed, by_creds_file])
def test_each_kind_of_credentials_is_taken(tmp_path, running, flood, way):
    config, login = way(tmp_path / "secret")
    server = running(Nats(tmp_path, config, jetstream=False))
    assert server.monitor("/varz")["auth_required"]
    running(sensor(tmp_path, flood, servers=server.url, **login)).wait_for_log("connected to nats")


@needs_nats
def test_a_wrong_password_and_a_server_without_jetstream_are_named_and_not_fatal(tmp_path, running):
    server = running(Nats(tmp_path, 'authorization {token: "sesame"}', jetstream=False))
    for token, complaint in ("barley", "Authorization Violation"), ("sesame", "--jetstream"):
        with Daemon(tmp_path, "--nats", server.url.replace("//", f"//{token}@")) as detector:
            detector.wait_for_log(complaint)
            detector.wait_until(lambda c=complaint: c in detector.get("/readyz")[1], "the cause")
            assert token not in detector.log
            assert detector.stop() == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sensor --interface lo", "no NATS server: give --nats"),
        (f"sensor --nats {UNUSED} --name a", "nothing to count"),
        (f"sensor --nats {UNUSED} --name a.b --interface lo", "a name is 1 to 64 letters"),
        (f"sensor --nats {UNUSED} --name a --play missing.pcap", "missing.pcap"),
        ("sensor --nats http://user:hidden@127.0.0.1", "must look like nats://host:port"),
        (f"run --nats {UNUSED} --nats tls://127.0.0.1:9", "every URL begins with tls://"),
        (f"run --nats {UNUSED} --interface lo", "reads only its sensors"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    complaint = hhhd(*arguments.split(), status=2).stderr
    assert message in complaint
    assert "hidden" not in complaint


def test_a_config_is_checked_and_shown_without_its_secrets(tmp_path, monkeypatch):
    monkeypatch.setenv("NATS_PASSWORD", "sesame")
    path = tmp_path / "sensor.yaml"
    (example,) = re.findall(r"```yaml\n(.*?)```", MANUAL, re.DOTALL)
    path.write_text(example.replace("//nats2", "//sesame@nats2"))
    shown = hhhd("check-config", path).stdout
    assert "sesame" not in shown
    assert all(f"`{key}`" in MANUAL for key in yaml.safe_load(shown)["cluster"])
    path.write_text(f"cluster: {{servers: '{UNUSED}', credentials: /etc/edge.creds}}")
    assert "write {file: PATH}" in hhhd("check-config", path, status=2).stderr


def test_the_sensors_unit_is_as_confined_as_the_daemons():
    daemon, sensor = (
        (PROJECT / f"deploy/{name}.service").read_text().partition("DynamicUser")[2].splitlines()
        for name in ("hhhd", "hhhd-sensor")
    )
    differences = {line for line in set(daemon) ^ set(sensor) if line and line[0] != "#"}
    assert {line.partition("=")[0] for line in differences} <= {
        *(f"{kind}Directory{end}" for kind in ("State", "Runtime") for end in ("", "Mode"))
    }
