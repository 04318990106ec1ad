"""The eBPF program by itself, and the hooks that it could hang from.

`python -m bench.kernel` prints its nanoseconds for each packet, under the caller's capabilities.
"""

import contextlib
import ctypes
import json
import os
import platform
import random
import socket
import struct
from collections.abc import Iterator, Sequence

from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.counting import Placement, Scope
from hhhd.detect.settings import DEFAULT_INTERVAL
from hhhd.ingest.live.ebpf import EbpfTap
from hhhd.ingest.live.filters import REFUSE, attach_filter
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.methods import start_method
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.sockets import listen, packet_socket
from hhhd.native.live import _tap
from hhhd.prefix import Prefix
from tests.support.captures import ethernet, ip
from tests.support.live import placement
from tests.support.needs import PROJECT
from tests.support.network import LINK, SOURCE, udp_frame

RUNS, REPEATS = 50, 20_000
VICTIM = Prefix.parse("198.18.0.1")
BOTH_SIDES = [Scope("dst"), Scope("src")]
USUAL, RECIPE = "2 detectors of 30 blocks", "the flood recipe and 2 more, of 30 blocks"

_LOAD_PROGRAM, _TEST_RUN, _CREATE_LINK = 5, 10, 28
_XDP_PROGRAM, _XDP_HOOK, _IN_DRIVER = 6, 37, 4
_SYS_BPF = {"x86_64": 321, "aarch64": 280}


def shapes() -> dict[str, tuple[Sequence[Scope], Placement, bytes]]:
    """Detectors, their counters, and a packet."""
    recipe = [
        detector.scope
        for detector in load(PROJECT / "config/floods.yaml", Flags()).detectors_on("packets")
    ]
    udp = udp_frame("198.18.0.1")
    syn = ethernet(ip(SOURCE[4], "198.18.0.1", 6, bytes(13) + b"\x02" + bytes(12)))
    path = [(VICTIM.ancestor(length), 8) for length in (0, 8, 16, 24)]
    path += [(VICTIM.ancestor(length), 0) for length in range(7, 33)]
    return {
        USUAL: (BOTH_SIDES, scattered(30), udp),
        "2 detectors of 30 blocks, all around the packet": (BOTH_SIDES, placement(*path), udp),
        "2 detectors of 1,000 blocks": (BOTH_SIDES, scattered(1_000), udp),
        "2 detectors of 10,000 blocks": (BOTH_SIDES, scattered(10_000), udp),
        "8 detectors of 1,000 blocks": (BOTH_SIDES * 4, scattered(1_000), udp),
        RECIPE: (recipe + BOTH_SIDES, scattered(30), udp),
        "the same, for a SYN": (recipe + BOTH_SIDES, scattered(30), syn),
    }


def scattered(blocks: int) -> Placement:
    rng = random.Random(0)
    return placement(*((Prefix(4, rng.getrandbits(24) << 8, 24), 1) for _ in range(blocks)))


def nanoseconds(scopes: Sequence[Scope], placed: Placement, packet: bytes) -> int:
    """The best of many runs over one packet, so caches and branch predictors are warm."""
    each = scopes, [placed.size] * len(scopes), [placed] * len(scopes)
    settings = CaptureSettings(("lo",), "ebpf")
    tap, banks, _ = start_method(settings, *each, DEFAULT_INTERVAL)
    assert isinstance(tap, EbpfTap)
    # The kernel runs the test on loopback, and takes an Ethernet header off first.
    tap.learn(0, [Link("lo", 1)])
    frame = ctypes.create_string_buffer(bytes(14) + packet)
    request = struct.pack(
        "=I4xI4xQ8xI4x", tap.program, len(frame), ctypes.addressof(frame), REPEATS
    )
    times = []
    for _ in range(RUNS):
        reply = ctypes.create_string_buffer(request, 80)
        ctypes.CDLL(None).syscall(_SYS_BPF[platform.machine()], _TEST_RUN, reply, len(reply))
        times.append(struct.unpack_from("=I", reply, 36)[0])
    banks.flip()
    assert banks.collect().counts[-1].packets == RUNS * REPEATS
    tap.close()
    return min(times)


@contextlib.contextmanager
def empty_socket_filter() -> Iterator[None]:
    with packet_socket() as tap:
        attach_filter(tap, [REFUSE])
        listen(tap, Link(LINK, socket.if_nametoindex(LINK)), promiscuous=False)
        yield


@contextlib.contextmanager
def empty_xdp_program() -> Iterator[None]:
    pass_it = ctypes.create_string_buffer(bytes.fromhex("b700000002000000 9500000000000000"))
    licence = ctypes.create_string_buffer(1)
    fields = _XDP_PROGRAM, 2, ctypes.addressof(pass_it), ctypes.addressof(licence)
    with contextlib.ExitStack() as stack:
        program = _tap.bpf(_LOAD_PROGRAM, struct.pack("=IIQQ", *fields))
        stack.callback(os.close, program)
        link = struct.pack("=4I", program, socket.if_nametoindex(LINK), _XDP_HOOK, _IN_DRIVER)
        stack.callback(os.close, _tap.bpf(_CREATE_LINK, link))
        yield


if __name__ == "__main__":
    print(json.dumps({name: nanoseconds(*shape) for name, shape in shapes().items()}))
