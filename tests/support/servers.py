"""Debian's mosquitto, prometheus and alertmanager on loopback, here or in a network namespace.

with Mosquitto(tmp_path) as broker, broker.subscribe("hhhd/#") as heard:
    ...  # hhhd run --mqtt broker.url
    heard.wait_for_event("detected", prefix="198.18.0.1/32")

with Prometheus(tmp_path, target="127.0.0.1:9000") as prometheus:
    prometheus.wait_for("hhhd_hitter_packets_per_second")
"""

import contextlib
import http.client
import itertools
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode

import yaml

from tests.support.needs import find_program, needs_programs
from tests.support.network import Host

DEADLINE = int(os.environ.get("TEST_DEADLINE", 40))

needs_mosquitto = needs_programs("mosquitto", "mosquitto_sub", "mosquitto_passwd", "openssl")
needs_prometheus = needs_programs("prometheus", "promtool")
needs_alertmanager = needs_programs("prometheus-alertmanager")


# Below those that the kernel gives to clients, and each worker's own, so that none is taken between
# the choice and the server's start, or while a server is down.
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_PORTS = itertools.cycle(range(12_000 + _WORKER, 32_000, _WORKERS))


def free_port():
    while True:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port := next(_PORTS)))
            return port


def wait_until(condition, what, deadline=DEADLINE, pause=0.02):
    """The first true value of `condition()`. `what` may be a function, asked on failure."""
    end = time.monotonic() + deadline
    while not (value := condition()):
        assert time.monotonic() < end, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(pause)
    return value


def fetch(address, path, method="GET", namespace=None):
    """The status and the text of an HTTP reply."""
    with (
        Host(namespace).entered() if namespace else contextlib.nullcontext(),
        contextlib.closing(http.client.HTTPConnection(address, timeout=DEADLINE)) as connection,
    ):
        connection.request(method, path)
        reply = connection.getresponse()
        return reply.status, reply.read().decode()


def command_in(namespace, program, *arguments):
    enter = [find_program("ip"), "netns", "exec", namespace] if namespace else []
    return [*enter, find_program(program), *map(str, arguments)]


class Certificates:
    """A new authority, and from it `server` (for 127.0.0.1) and `client` .crt and .key files."""

    def __init__(self, folder):
        self.folder = Path(tempfile.mkdtemp(prefix="certificates-", dir=folder))
        self.ca, ca_key = self._issue("ca", "-addext", "keyUsage=critical,keyCertSign")
        leaf = ["-CA", self.ca, "-CAkey", ca_key, "-addext", "basicConstraints=CA:FALSE"]
        address = ["-addext", "subjectAltName=IP:127.0.0.1"]
        self.server, self.server_key = self._issue("server", *leaf, *address)
        self.client, self.client_key = self._issue("client", *leaf)

    def _issue(self, name, *options):
        certificate, key = self.folder / f"{name}.crt", self.folder / f"{name}.key"
        new = ["-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
        files = ["-subj", f"/CN={name}", "-out", certificate, "-keyout", key]
        command = command_in(None, "openssl", "req", *new, *files, *options)
        subprocess.run(command, check=True, capture_output=True)
        return certificate, key


class _Process:
    """A program that can be started, killed and started again. Its output goes to `log`."""

    def __init__(self, folder, namespace):
        self.folder = Path(tempfile.mkdtemp(prefix=f"{type(self).__name__.lower()}-", dir=folder))
        self.namespace = namespace
        self.process = None

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def _spawn(self, program, *arguments):
        with open(self.folder / "log", "w") as log:
            command = command_in(self.namespace, program, *arguments)
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def wait_for_log(self, text):
        def logged():
            assert self.process.poll() is None, self.log
            return text in self.log

        wait_until(logged, lambda: f"{text!r} in:\n{self.log}")


class Mosquitto(_Process):
    """A broker that keeps its subscribers' sessions and retained messages across `kill()`.

    `users` maps names to passwords, `certificates` turns TLS on, and `client_certificates`
    demands one. They guard `url` only: subscribers come in by a second, open port.
    """

    def __init__(
        self,
        folder,
        *,
        namespace=None,
        users=None,
        certificates=None,
        client_certificates=False,
        max_packet_size=None,
    ):
        super().__init__(folder, namespace)
        self.port, self.open_port = free_port(), free_port()
        while self.open_port == self.port:
            self.open_port = free_port()
        self.url = f"{'mqtts' if certificates else 'mqtt'}://127.0.0.1:{self.port}"
        self._users = users or {}
        self._config = [
            "per_listener_settings true",
            "user root",
            "set_tcp_nodelay true",
            "max_queued_messages 0",
            *(f"log_type {kind}" for kind in ("error", "notice", "information", "subscribe")),
            *([f"max_packet_size {max_packet_size}"] if max_packet_size else []),
            "persistence true",
            f"persistence_location {self.folder}/",
            f"listener {self.open_port} 127.0.0.1",
            "allow_anonymous true",
            f"listener {self.port} 127.0.0.1",
            f"password_file {self.folder}/passwords" if users else "allow_anonymous true",
        ]
        if certificates:
            self._config += [
                f"cafile {certificates.ca}",
                f"certfile {certificates.server}",
                f"keyfile {certificates.server_key}",
                f"require_certificate {str(client_certificates).lower()}",
            ]

    def start(self):
        if self._users:
            passwords = self.folder / "passwords"
            passwords.write_text("".join(f"{u}:{p}\n" for u, p in self._users.items()))
            subprocess.run(command_in(None, "mosquitto_passwd", "-U", passwords), check=True)
        (self.folder / "mosquitto.conf").write_text("\n".join(self._config) + "\n")
        self._spawn("mosquitto", "-c", self.folder / "mosquitto.conf")
        self.wait_for_log(" running")

    def save(self):
        """Write sessions and retained messages to disk. `subscribe` does it for you."""
        database = self.folder / "mosquitto.db"
        database.unlink(missing_ok=True)
        self.process.send_signal(signal.SIGUSR1)
        wait_until(database.exists, "the broker to save")

    def subscribe(self, topic="#"):
        return Subscriber(self, topic)

    def retained(self, topic="#"):
        """What a new subscriber is given, as text by topic."""
        # Retained messages come in the order of the subscriptions, so the broker's own is last.
        end = "$SYS/broker/version"
        with Subscriber(self, topic, end, lasting=False) as subscriber:
            wait_until(lambda: any(m.topic == end for m in subscriber.messages()), end)
        return {m.topic: m.text for m in subscriber.messages() if m.retained and m.topic != end}


class Message(NamedTuple):
    topic: str
    text: str
    qos: int
    retained: bool


class Subscriber(_Process):
    """mosquitto_sub at QoS 1. The broker queues for it while it reconnects."""

    def __init__(self, broker, *topics, lasting=True):
        super().__init__(broker.folder, broker.namespace)
        self._broker, self._topics, self._lasting = broker, topics, lasting

    def start(self):
        name = uuid.uuid4().hex[:20]
        options = ["-h", "127.0.0.1", "-p", self._broker.open_port, "-i", name, "-q", 1]
        options += [word for topic in self._topics for word in ("-t", topic)]
        options += ["-c"] if self._lasting else []
        self._spawn("mosquitto_sub", *options, "-F", r"%t\t%q\t%r\t%p")
        self._broker.wait_for_log(f"{name} 1 {self._topics[-1]}")
        if self._lasting:
            self._broker.save()

    def messages(self):
        rows = (line.split("\t", 3) for line in self.log.split("\n")[:-1] if "\t" in line)
        return [Message(topic, text, int(qos), kept == "1") for topic, qos, kept, text in rows]

    def events(self, kind=None, **fields):
        """The events heard so far, of one kind if given, whose JSON has these fields."""
        wanted = fields | ({"event": kind} if kind else {})
        heard = (json.loads(m.text) for m in self.messages() if "/events/" in m.topic)
        return [event for event in heard if wanted.items() <= event.items()]

    def wait_for_event(self, kind, **fields):
        found = wait_until(
            lambda: self.events(kind, **fields), lambda: f"{kind} {fields} in:\n{self.log}"
        )
        return found[0]


class Prometheus(_Process):
    """Scrapes `target` (HOST:PORT) as job `hhhd` twice a second, from 5 s after it starts."""

    def __init__(self, folder, target, *, namespace=None, rule_files=()):
        super().__init__(folder, namespace)
        self.address = f"127.0.0.1:{free_port()}"
        self._config = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(path) for path in rule_files],
            "scrape_configs": [{"job_name": "hhhd", "static_configs": [{"targets": [target]}]}],
        }

    def start(self):
        (self.folder / "prometheus.yml").write_text(yaml.safe_dump(self._config))
        self._spawn(
            "prometheus",
            f"--config.file={self.folder}/prometheus.yml",
            f"--storage.tsdb.path={self.folder}/data",
            f"--web.listen-address={self.address}",
        )
        self.wait_for_log("Server is ready to receive web requests")

    def query(self, expression):
        """An instant query's series, each as (labels, value)."""
        path = f"/api/v1/query?{urlencode({'query': expression})}"
        status, text = fetch(self.address, path, namespace=self.namespace)
        assert status == 200, f"{expression}: {text}"
        rows = json.loads(text)["data"]["result"]
        return [(row["metric"], float(row["value"][1])) for row in rows]

    def wait_for(self, expression):
        """The first answer that has a series. To see one gone, wait for `absent(...)`."""
        return wait_until(lambda: self.query(expression), expression, pause=0.1)


class Alertmanager(_Process):
    """Passes each alert, and its end, on to the webhook `receiver` at once."""

    def __init__(self, folder, receiver):
        super().__init__(folder, None)
        self.address = f"127.0.0.1:{free_port()}"
        self.url = f"http://{self.address}"
        route = {"receiver": "test", "group_by": ["..."], "group_wait": "0s"}
        self._config = {
            "route": route | {"group_interval": "200ms"},
            "receivers": [{"name": "test", "webhook_configs": [{"url": receiver}]}],
        }

    def start(self):
        (self.folder / "alertmanager.yml").write_text(yaml.safe_dump(self._config))
        self._spawn(
            "prometheus-alertmanager",
            f"--config.file={self.folder}/alertmanager.yml",
            f"--storage.path={self.folder}/data",
            f"--web.listen-address={self.address}",
            "--cluster.listen-address=",
        )
        self.wait_for_log("Listening on")

    def alerts(self):
        """Those that are firing."""
        return json.loads(fetch(self.address, "/api/v2/alerts")[1])


def lint_metrics(text):
    """What `promtool check metrics` has to say about a scrape, one finding a line."""
    command = command_in(None, "promtool", "check", "metrics")
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    return (done.stdout + done.stderr).splitlines()
