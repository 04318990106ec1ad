"""The program that ships, the rights that it needs, and the choice between it and the ring."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from hhhd.config.detectors import MAX_DETECTORS
from hhhd.counting import Scope
from hhhd.errors import InputError
from hhhd.ingest.live import ebpf
from hhhd.native.live import _tap
from tests.support.bpf_object import COMPILER, OBJECT, compile_object
from tests.support.live import Watch, send
from tests.support.needs import PROJECT, needs_programs
from tests.support.network import LINK, needs_network, udp_frame
from tests.support.servers import wait_until

OPENER = """
import logging, sys
from hhhd.errors import HhhdError
from tests.support.live import Watch
logging.basicConfig(stream=sys.stdout, format="%(message)s")
try:
    with Watch(sys.argv[1]) as watch:
        print(watch.health.method, flush=True)
        sys.stdin.read()
except HhhdError as error:
    print(error)
"""


def opener(method, *capabilities):
    """Root, but for its capabilities."""
    only = ",".join(["-all", *(f"+{name}" for name in ("dac_read_search", *capabilities))])
    return ["setpriv", f"--bounding-set={only}", sys.executable, "-c", OPENER, method]


@needs_programs(COMPILER)
def test_the_object_is_built_from_the_source_beside_it():
    assert OBJECT.read_bytes() == compile_object(), "run `make bpf`"
    assert not re.search(rb"/(usr|home|root|tmp)/", OBJECT.read_bytes())
    assert bytes(PROJECT) not in OBJECT.read_bytes()


@needs_network
@pytest.mark.parametrize(
    ("method", "capabilities", "said"),
    [
        ("auto", ["net_raw", "bpf"], "ebpf"),
        (
            "auto",
            ["net_raw"],
            "counting from the ring, not with eBPF: it needs root or CAP_BPF\nring",
        ),
        (
            "ebpf",
            ["net_raw"],
            "cannot count with eBPF: it needs root or CAP_BPF; use --capture ring",
        ),
        ("auto", ["bpf"], "no permission to capture on eth0; run as root or with CAP_NET_RAW"),
    ],
)
def test_the_capabilities_that_it_takes(network, method, capabilities, said):
    done = subprocess.run(
        opener(method, *capabilities), input=b"", capture_output=True, cwd=PROJECT
    )
    assert (done.stdout.decode(), done.stderr) == (f"{said}\n", b"")


@needs_network
def test_auto_takes_the_ring_for_a_filter_and_says_so_once(network, caplog):
    with Watch("auto", filter="udp") as watch:
        network.receiver.ip(f"link delete {LINK}")
        network.add_link(LINK)
        watch.step()
        assert watch.health.method == "ring"
    assert caplog.text.count("not with eBPF: it cannot apply a capture filter") == 1


@needs_network
def test_maps_have_a_limit(network, monkeypatch):
    monkeypatch.setattr(ebpf, "MAX_MAP_BYTES", 100_000)
    with pytest.raises(InputError, match="times the CPUs"):
        Watch("ebpf").source.open()


@needs_network
def test_the_last_of_the_most_detectors_counts(network):
    with Watch("ebpf", scopes=[Scope("dst")] * MAX_DETECTORS) as watch:
        send(network.sender, udp_frame("198.18.0.1"))
        watch.until_seen(1)
        assert watch.total(MAX_DETECTORS - 1) == 1


@needs_network
def test_packets_on_a_link_that_it_has_not_heard_of_are_counted_as_dropped(network):
    with Watch("ebpf", "any") as watch:
        network.add_link("eth1")
        send(network.sender, udp_frame("198.18.0.1"), link="eth1")
        watch.until_seen(1)
        assert (watch.health.dropped, watch.health.packets) == (1, 0)


def test_a_bank_is_not_read_while_a_cpu_is_inside_the_program():
    gates = memoryview(bytearray(3 * 8 * ebpf.GATE_WORDS)).cast("Q")
    assert _tap.gates_passed(gates)
    gates[2 * ebpf.GATE_WORDS + ebpf.MISSED_WORD - 1] = 1
    assert not _tap.gates_passed(gates)


@needs_network
def test_nothing_is_left_after_kill_9(network):
    def exists(command, number):
        try:
            os.close(_tap.bpf(command, number.to_bytes(4, sys.byteorder)))
        except FileNotFoundError:
            return False
        return True

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(opener("ebpf", "net_raw", "bpf"), cwd=PROJECT, **pipes) as process:
        process.stdout.readline()
        held = "".join(path.read_text() for path in Path(f"/proc/{process.pid}/fdinfo").iterdir())
        find_by_id = {"prog": 13, "map": 14}
        made = {
            (find_by_id[kind], int(n)) for kind, n in re.findall(r"(prog|map)_id:\s+(\d+)", held)
        }
        assert len(made) > 5
        assert all(exists(*each) for each in made)
        process.kill()
    wait_until(lambda: not any(exists(*each) for each in made), "the programs and maps to go")
    assert "promiscuity 0" in network.receiver.ip(f"-details link show {LINK}")
