"""hhhd and FastNetMon on a test host, each at its defaults but for a threshold of 10 kpps."""

import contextlib
import json
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

from tests.support.daemon import Daemon
from tests.support.needs import find_program
from tests.support.network import LINK, OWNED, Host
from tests.support.servers import wait_until

THRESHOLD = 10_000
AS_THE_SERVICE = ["setpriv", "--bounding-set=-all,+net_raw,+bpf,+dac_override"]
"""With CAP_PERFMON as well the kernel would add no speculation barriers, and hhhd look faster."""


class Monitor:
    def __init__(self, pid: int, news: Iterable[tuple[str, bool]]) -> None:
        self.pid = pid
        self.raised: dict[str, int] = {}
        """When each prefix was first reported, on the monotonic clock."""
        self.active: set[str] = set()
        threading.Thread(target=self._listen, args=(news,), daemon=True).start()

    def _listen(self, news: Iterable[tuple[str, bool]]) -> None:
        for prefix, is_active in news:
            self.raised.setdefault(prefix, time.monotonic_ns())
            (self.active.add if is_active else self.active.discard)(prefix)


@contextlib.contextmanager
def hhhd(host: Host, *flags: object, config: object = None) -> Iterator[Monitor]:
    def news(lines: Iterable[str]) -> Iterator[tuple[str, bool]]:
        for event in map(json.loads, lines):
            if event["detector"].startswith("dst") and event["event"] in ("detected", "cleared"):
                yield event["prefix"], event["event"] == "detected"

    if config is None and "--threshold" not in flags:
        flags += ("--threshold", f"{THRESHOLD}pps")
    reading, writing = os.pipe()
    with tempfile.TemporaryDirectory() as folder, open(writing) as events:
        daemon = Daemon(
            folder, "--interface", LINK, *flags, config=config, host=host, stdout=events
        )
        daemon.wrapper = AS_THE_SERVICE
        with daemon:
            yield Monitor(daemon.process.pid, news(_lines(reading)))


@contextlib.contextmanager
def fastnetmon(host: Host, sflow_port: int | None = None) -> Iterator[Monitor]:
    """It captures on the host's link, unless it is given a port on which to collect sFlow.

    The configuration is Debian's own, with the usage report off and every file in a new folder.
    """
    source = {"mirror_afpacket": "on", "interfaces": LINK}
    started = "AF_PACKET worker"
    if sflow_port:
        source = {"sflow": "on", "sflow_host": "127.0.0.1", "sflow_port": sflow_port}
        started = "sflow"
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log, script, alerts = folder / "log", folder / "notify", folder / "alerts"
        script.write_text(
            f'#!/bin/sh\n[ "$4" = ban ] && echo "$1/32" > {alerts}\ncat > /dev/null\n'
        )
        script.chmod(0o755)
        os.mkfifo(alerts)
        (folder / "networks").write_text(f"{OWNED[0]}\n")
        (folder / "config").write_text(_fastnetmon_config(folder, source))
        options = "--configuration_file", folder / "config", "--log_file", log
        command = host.command(find_program("fastnetmon"), *options, "--disable_pid_logic")
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            try:
                wait_until(lambda: log.exists() and started in log.read_text(), name)
                time.sleep(1)
                lines = _lines(os.open(alerts, os.O_RDWR))
                yield Monitor(process.pid, ((line.strip(), True) for line in lines))
            finally:
                process.kill()


def _fastnetmon_config(folder: Path, source: dict[str, object]) -> str:
    lines = Path("/etc/fastnetmon.conf").read_text().splitlines()
    pairs = (line.partition("=") for line in lines if "=" in line and not line.startswith("#"))
    settings = {key.strip(): value.strip() for key, _, value in pairs} | {
        "disable_usage_report": "on",
        **source,
        "threshold_pps": THRESHOLD,
        "networks_list_path": folder / "networks",
        "white_list_path": folder / "ignored",
        "notify_script_path": folder / "notify",
        "pid_path": folder / "pid",
        "cli_stats_file_path": folder / "stats",
        "cli_stats_ipv6_file_path": folder / "stats6",
    }
    return "".join(f"{key} = {value}\n" for key, value in settings.items())


def _lines(descriptor: int) -> Iterator[str]:
    with open(descriptor) as stream:
        yield from stream
