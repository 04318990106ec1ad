"""The program that ships, the rights that it needs, and the choice between it and the ring."""

import ctypes
import os
import re
import struct
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from hhhd.config.detectors import MAX_DETECTORS
from hhhd.counting import Placement, Scope
from hhhd.detect.settings import DetectorSettings
from hhhd.errors import InputError
from hhhd.ingest.live import bpf, ebpf
from hhhd.ingest.live.banks import Banks
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.match import CLASSES
from hhhd.native.live import _tap
from tests.support.bpf_object import COMPILER, OBJECT, compile_object
from tests.support.live import Watch, send
from tests.support.needs import PROJECT, needs_programs
from tests.support.network import LINK, needs_network, udp_frame
from tests.support.servers import wait_until

OPENER = """
import logging, sys
from hhhd.counting import Scope
from hhhd.errors import HhhdError
from hhhd.match import CLASSES
from hhhd.prefix import ROOTS
from tests.support.live import Watch
logging.basicConfig(stream=sys.stdout, format="%(message)s")
try:
    with Watch(sys.argv[1], scopes=[Scope("dst", ROOTS, match=CLASSES["syn"])]) as watch:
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


@pytest.mark.parametrize(
    ("release", "error", "said"),
    [
        ("5.10.0-33-amd64", OSError(22, "Invalid argument"), "needs Linux 5.12 or later"),
        ("6.1.0-59-amd64", bpf.VerifierError("too large"), "verifier of Linux 6.1.0-59-amd64"),
        ("6.1.0-59-amd64", OSError(12, "Cannot allocate memory"), "(Cannot allocate memory)"),
        ("6.1.0-59-amd64", PermissionError(1, ""), "forbids bpf(2)"),
    ],
)
@needs_network
def test_a_fallback_names_its_cause(network, monkeypatch, caplog, release, error, said):
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("", "", release, "", "x86_64")))
    monkeypatch.setattr(bpf, "load_socket_filter", mock.Mock(side_effect=error))
    with Watch("auto") as watch:
        assert watch.health.method == "ring"
    assert said in caplog.text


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


@pytest.mark.parametrize("detectors", [2, MAX_DETECTORS])
def test_no_entry_of_a_map_passes_the_limit_of_old_kernels_on_128_cpus(monkeypatch, detectors):
    entries = {}

    def create_array(name, entry_size, count):
        entries[name] = entry_size
        memory = os.memfd_create(name)
        os.ftruncate(memory, entry_size * count)
        return memory

    monkeypatch.setattr(bpf, "create_array", create_array)
    monkeypatch.setattr(bpf, "load_socket_filter", lambda *_: os.memfd_create("program"))
    monkeypatch.setattr(ebpf, "_fits_socket", lambda _: True)
    monkeypatch.setattr(ebpf, "MAX_MAP_BYTES", 1 << 32)
    monkeypatch.setattr(ebpf.EbpfTap, "count_lanes", lambda _: 128)
    tap = ebpf.EbpfTap(CaptureSettings(("auto",)))
    scopes = [Scope("dst", match=CLASSES["reflection"])] * detectors
    Banks(tap, scopes, [DetectorSettings("dst", "dst").counters] * detectors).open(
        [Placement()] * detectors
    )
    tap.close()
    assert "lanes" in entries
    assert max(entries.values()) < 4 << 20


@needs_network
def test_the_kernel_fences_nothing_in_the_program_without_cap_perfmon(network):
    """A fence is slow, and before Linux 6.17 some of what gets one is refused instead."""
    find_by_id, describe, fence = 13, 15, 0xC2
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(opener("ebpf", "net_raw", "bpf"), cwd=PROJECT, **pipes) as process:
        process.stdout.readline()
        held = "".join(path.read_text() for path in Path(f"/proc/{process.pid}/fdinfo").iterdir())
        first = min(map(int, re.findall(r"prog_id:\s+(\d+)", held)))
        program = _tap.bpf(find_by_id, first.to_bytes(4, sys.byteorder))
    code = ctypes.create_string_buffer(1 << 20)
    info = ctypes.create_string_buffer(struct.pack("=20xI8xQ", len(code), ctypes.addressof(code)))
    _tap.bpf(describe, struct.pack("=IIQ", program, 40, ctypes.addressof(info)))
    os.close(program)
    opcodes = code.raw[: struct.unpack_from("=20xI", info)[0] : 8]
    assert len(opcodes) > 5000
    assert fence not in opcodes
