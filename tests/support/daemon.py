"""Start `hhhd run` as an operator would, and read what it says.

    with Daemon(tmp_path, "--play", capture, "--threshold", "10kpps") as daemon:
        daemon.wait_for_event("detected", prefix="198.18.0.1/32")
        daemon.status()["sources"], daemon.metric("hhhd_packets_total"), daemon.url

`config` is a dict or YAML text, and `host` one of `tests.support.network`'s hosts.
"""

import contextlib
import json
import os
import re
import signal
import subprocess
import tempfile
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.support.command import HHHD, Forked
from tests.support.needs import PROJECT
from tests.support.servers import DEADLINE, fetch, wait_until


class Daemon:
    """It can be started again after `stop` or `kill`; its events and log then go on."""

    command = ("run", "--json")

    def __init__(self, folder, *flags, config=None, host=None, env=None, stdout=None):
        self.folder = Path(tempfile.mkdtemp(prefix="hhhd-", dir=folder))
        self.flags = [*map(str, flags)]
        self.host = host
        self.process = None
        self._env = os.environ | (env or {})
        self.wrapper = []
        self._stdout = stdout
        if "--listen" not in self.flags:
            self.flags += ["--listen", "127.0.0.1:0"]
        if config is not None:
            self.configure(config)
            self.flags += ["--config", str(self.folder / "hhhd.yaml")]
        for name in "events", "log":
            (self.folder / name).touch()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.kill()
            raise

    def __exit__(self, failure, *_):
        self.kill()
        assert failure or "Traceback" not in self.log, self.log

    def spawn(self):
        """Start it without waiting until it is ready."""
        arguments = [*self.command, *self.flags]
        with open(self.folder / "events", "a") as events, open(self.folder / "log", "a") as log:
            stdout = self._stdout or events.fileno()
            if self._may_fork():
                namespace = self.host and self.host.name
                self.process = Forked(arguments, stdout, log.fileno(), self._env, namespace)
            else:
                command = [*self.wrapper, *HHHD, *arguments]
                command = self.host.command(*command) if self.host else command
                self.process = subprocess.Popen(
                    command, stdout=stdout, stderr=log, cwd=PROJECT, env=self._env
                )

    def _may_fork(self):
        """Not in a benchmark, which measures the memory of the whole process."""
        return "PYTEST_CURRENT_TEST" in os.environ and not self.wrapper

    def start(self):
        starts = self.log.count("is ready at http://")
        self.spawn()
        self.wait_for_log("is ready at http://", times=starts + 1)
        self.url, self.address = re.findall(r"is ready at (http://([^\s,]+))", self.log)[-1]
        return self

    def stop(self):
        """Send SIGTERM, and give the exit status."""
        self.process.terminate()
        return self.process.wait(DEADLINE)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def configure(self, config):
        text = config if isinstance(config, str) else yaml.safe_dump(config)
        (self.folder / "hhhd.yaml").write_text(text)

    def reload(self, config):
        """Whether the new settings took effect."""
        before = self.status()["reload"]
        self.configure(config)
        self.process.send_signal(signal.SIGHUP)
        self.wait_until(lambda: self.status()["reload"] != before, "the reload")
        return self.status()["reload"]["ok"]

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def events(self, kind=None, **fields):
        """The events printed so far, of one kind if given, whose JSON has these fields."""
        wanted = fields | ({"event": kind} if kind else {})
        printed = map(json.loads, (self.folder / "events").read_text().split("\n")[:-1])
        return [event for event in printed if wanted.items() <= event.items()]

    def wait_until(self, condition, what):
        def holds():
            running = self.process.poll() is None
            value = condition()
            assert value or running, f"hhhd exited with {self.process.returncode}:\n{self.log}"
            return value

        def story():
            return f"{what}:\n{self.log}\n{(self.folder / 'events').read_text()[-4000:]}"

        return wait_until(holds, story, pause=0.05)

    def wait_for_event(self, kind, **fields):
        return self.wait_until(lambda: self.events(kind, **fields), f"{kind} {fields}")[0]

    def wait_for_log(self, text, times=1):
        self.wait_until(lambda: self.log.count(text) >= times, repr(text))

    def get(self, path, method="GET"):
        return fetch(self.address, path, method, self.host and self.host.name)

    def status(self):
        return json.loads(self.get("/api/v1/status")[1])

    def metric(self, name, **labels):
        """The sum of the series that have these labels, or None if there are none."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        ]
        return sum(values) if values else None


class _Disk:
    def __init__(self, path):
        self.path = path

    def fill(self):
        with contextlib.suppress(OSError), open(self.path / "filler", "ab") as filler:
            filler.write(bytes(2 << 20))

    def free(self):
        (self.path / "filler").unlink()


@contextlib.contextmanager
def small_disk(folder):
    """A file system of 1 MiB that a test can fill. It needs root."""
    path = Path(tempfile.mkdtemp(prefix="disk-", dir=folder))
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "small", path], check=True)
    try:
        yield _Disk(path)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)
