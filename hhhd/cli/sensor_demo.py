"""The cluster that `hhhd demo --cluster` shows: a NATS server and three sensors, on loopback."""

import ctypes
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hhhd.cluster.settings import ClusterSettings, require_libraries
from hhhd.config.model import Config
from hhhd.counting import SECOND
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.errors import InputError
from hhhd.export.settings import Secret
from hhhd.prefix import Prefix
from hhhd.synth.background import Background
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate

_THRESHOLD_PPS = 2000
_LAP_SECONDS = 45
_BORDERS = {"amsterdam": 0.8, "frankfurt": 0.6, "london": 0.4}
"""How much of each flood enters there, as a part of the threshold. None would alert alone."""
_SET_PARENT_DEATH_SIGNAL = 1


@contextmanager
def small_cluster(folder: Path, listen: tuple[str, int]) -> Iterator[Config]:
    """Start the server and the sensors, and yield the config of the detector."""
    require_libraries()
    server = shutil.which("nats-server", path=f"{os.environ.get('PATH', '')}:/usr/sbin")
    if server is None:
        raise InputError("a cluster needs a NATS server: apt install nats-server")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = str(probe.getsockname()[1])
    url = f"nats://127.0.0.1:{port}"
    with ExitStack() as running:
        _start(
            running, server, "-a", "127.0.0.1", "-p", port, "-js", "-sd", folder, "-l", os.devnull
        )
        for seed, (name, share) in enumerate(_BORDERS.items()):
            capture = folder / f"{name}.pcap.zst"
            _write_traffic(capture, share * _THRESHOLD_PPS, seed)
            flags = "--nats", url, "--name", name, "--play", capture
            _start(running, sys.executable, "-m", "hhhd", "sensor", *flags)
        threshold = Threshold(_THRESHOLD_PPS, "pps")
        detector = DetectorSettings(
            "dst", "dst", threshold, min_prefix=18, hold=5 * SECOND, input="packets"
        )
        yield Config(
            instance="demo",
            listen=listen,
            detectors=(detector,),
            cluster=ClusterSettings((Secret(url),)),
        )


def _write_traffic(path: Path, pps: float, seed: int) -> None:
    server, subnet = Prefix.parse("198.18.32.80/32"), Prefix.parse("198.19.8.0/22")
    traffic = (
        Background(1000),
        Flood(server, 100, senders=50, vector="https"),
        Flood(subnet, 100, senders=50, vector="https"),
        Flood(server, pps, start=8, stop=24, senders=2000),
        Flood(subnet, pps, start=18, stop=36, senders=500, vector="dns"),
    )
    write_capture(path, generate(traffic, _LAP_SECONDS, seed))


def _start(running: ExitStack, *command: str | Path) -> None:
    """Start a process that dies with this one. Ctrl-C misses it, so the detector stops first."""
    prctl = ctypes.CDLL(None).prctl
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=lambda: prctl(_SET_PARENT_DEATH_SIGNAL, signal.SIGKILL),
    )
    running.enter_context(process)
    running.callback(process.terminate)
