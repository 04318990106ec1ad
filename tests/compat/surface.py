"""What outside programs can rely on, as lines of text that a later release must still give.

`python -m tests.compat.surface` records the previous release in recorded/.
"""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.alerts import (
    DETECTOR,
    HOST,
    RECORD,
    TEMPLATE,
    export,
    flood_capture,
    wait_until_all_end,
)
from tests.support.command import HHHD
from tests.support.daemon import Daemon
from tests.support.servers import Mosquitto, wait_until

HERE = Path(__file__).parent
COMMANDS = ("replay", "exact", "run", "status", "check-config", "synth", "demo")
ROUTES = (
    "/",
    "/metrics",
    "/healthz",
    "/readyz",
    "/api/v1/status",
    "/api/v1/history",
    "/api/v1/view",
)
SECRETS = {"MQTT_PASSWORD": "secret", "CHAT_WEBHOOK": "https://localhost/hook"}

_FLAGS = """
import sys
from hhhd.cli.main import hhhd
for name in sys.argv[1:]:
    for option in hhhd.get_command(None, name).params:
        for flag in option.opts + option.secondary_opts:
            print(name, flag, "repeatable" * option.multiple, "required" * option.required)
            for choice in getattr(option.type, "choices", ()):
                print(name, flag, choice)
"""


def flags(checkout, _folder):
    listing = _output(checkout, HHHD[0], "-c", _FLAGS, *COMMANDS)
    return {" ".join(line.split()) for line in listing.splitlines()}


def library(checkout, _folder):
    program = "import hhhd.cbrw; print(*hhhd.cbrw.__all__)"
    return set(_output(checkout, HHHD[0], "-c", program).split())


def configs(checkout, _folder):
    """The effective settings of each, which spell out the defaults."""
    return {
        f"{config.stem} {path} {value}"
        for config in (HERE / "configs").glob("*.yaml")
        for path, value in _leaves(yaml.safe_load(_output(checkout, *HHHD, "check-config", config)))
    }


def offline(checkout, folder):
    capture = folder / "flood.pcap"
    scenario = "host-flood --rate 5kpps --background 1kpps --duration 20s --start 2s --stop 6s"
    _output(checkout, *HHHD, "synth", *scenario.split(), "-o", capture)
    question = [capture, "--json", "--by=dst", "--min-prefix=24", "--threshold=800pps"]
    return {
        f"{command} {field}"
        for command in ("replay", "exact")
        for line in _output(checkout, *HHHD, command, *question).splitlines()
        for field in _event_fields(json.loads(line))
    }


def daemon(checkout, folder):
    """Through one flood, with packets, flows and a broker."""
    capture = flood_capture(folder / "flood.pcap", HOST)
    config = {"instance": "edge", "detectors": {"dst": DETECTOR}}
    with Mosquitto(folder) as broker, broker.subscribe() as heard:
        inputs = ["--play", capture, "--collect", "127.0.0.1:0", "--mqtt", broker.url]
        running = Daemon(folder, *inputs, "--state-dir", folder, config=config)
        running.wrapper = ["env", "-C", checkout]
        with running:
            export(running, TEMPLATE.set, RECORD)
            heard.wait_for_event("incident_opened")
            running.wait_until(lambda: "profile" in str(running.status()["incidents"]), "a profile")
            running.wait_until(lambda: running.status()["exporters"], "the exporter")
            wait_until(lambda: HOST in broker.retained().get("hhhd/edge/active/dst", ""), HOST)
            facts = {f"GET {route} {running.get(route)[0]}" for route in ROUTES}
            facts |= _metrics(running.get("/metrics")[1]) | _fields("status", running.status())
            facts |= {f"retained {topic}" for topic in broker.retained()}
            flood_capture(capture)
            wait_until_all_end(running, heard)
            facts |= _fields("history", json.loads(running.get("/api/v1/history")[1]))
        for message in heard.messages():
            facts.add(f"topic {message.topic} QoS {message.qos}")
            if "/active/" in message.topic:
                facts |= _fields("active", json.loads(message.text))
        return facts.union(*map(_event_fields, heard.events()))


SURFACES = (flags, library, configs, offline, daemon)


def _output(checkout, *command):
    environment = os.environ | SECRETS
    return subprocess.check_output(command, cwd=checkout, env=environment, text=True)


def _leaves(value, path=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _leaves(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(item, f"{path}[]")
    else:
        yield path, value


def _fields(name, document):
    kinds = {bool: "boolean", int: "number", float: "number", str: "string"}
    leaves = (leaf for leaf in _leaves(document) if leaf[1] is not None)
    return {f"{name} {path} {kinds[type(value)]}" for path, value in leaves}


def _event_fields(event):
    return _fields(event["event"], event)


def _metrics(text):
    families = list(text_string_to_metric_families(text))
    return {f"metric {family.name} {family.type}" for family in families} | {
        f"metric {sample.name} by {label}"
        for family in families
        for sample in family.samples
        for label in sample.labels
    }


if __name__ == "__main__":
    from bench import previous

    for surface in SURFACES:
        with tempfile.TemporaryDirectory() as scratch:
            facts = sorted(surface(previous.checkout(), Path(scratch)))
        (HERE / "recorded" / f"{surface.__name__}.txt").write_text("\n".join(facts) + "\n")
