"""What only another kernel can show. on_kernels.py runs these in QEMU, with other live tests."""

import re
import subprocess
import sys

import pytest

from tests.support.daemon import Daemon
from tests.support.live import send
from tests.support.needs import PROJECT
from tests.support.network import Network, udp_frame

LARGEST = """
from hhhd.config.detectors import MAX_DETECTORS
from hhhd.counting import Scope
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from tests.support.live import Watch

watch = tuple(Prefix(4, (198 << 24 | 18 << 16) + 2 * n, 32) for n in range(100_000))
scopes = [Scope("dst", watch, match=CLASSES["udp"])] * MAX_DETECTORS
with Watch("ebpf", scopes=scopes) as capture:
    print("ready", flush=True)
    capture.until_seen(2)
    print(capture.total(0), capture.total(MAX_DETECTORS - 1))
"""


@pytest.fixture
def network():
    with Network() as network:
        yield network


def as_the_unit():
    """The start of a command that has only the unit's capabilities, but may read the checkout."""
    unit = (PROJECT / "deploy/hhhd.service").read_text()
    names = re.search(r"^CapabilityBoundingSet=(.*)", unit, re.MULTILINE)[1].lower().split()
    kept = [name.replace("cap_", "+") for name in (*names, "cap_dac_read_search")]
    return ["setpriv", f"--bounding-set=-all,{','.join(kept)}"]


def test_the_shipped_config_counts_with_ebpf(tmp_path, network):
    daemon = Daemon(tmp_path, "--config", PROJECT / "config/hhhd.yaml", host=network.receiver)
    daemon.wrapper = as_the_unit()
    with daemon:
        assert [source["method"] for source in daemon.status()["sources"]] == ["ebpf"], daemon.log
        send(network.sender, *[udp_frame("198.18.0.1"), udp_frame("2001:db8::1")] * 50)
        daemon.wait_until(lambda: daemon.status()["sources"][0]["packets"] == 100, "the packets")


def test_the_most_detectors_count_with_ebpf_under_100_000_networks(network):
    command = network.receiver.command(*as_the_unit(), sys.executable, "-c", LARGEST)
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=PROJECT) as capture:
        assert capture.stdout.readline() == "ready\n"
        send(network.sender, udp_frame("198.18.200.2"), udp_frame("198.18.200.3"))
        assert capture.stdout.read() == "1 1\n"
