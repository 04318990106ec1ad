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
from collections.abc import Iterator

from hhhd.counting import Scope
from hhhd.detect.settings import DEFAULT_INTERVAL
from hhhd.ingest.live.ebpf import EbpfTap
from hhhd.ingest.live.filters import REFUSE, attach_filter
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.methods import start_method
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.sockets import listen, packet_socket
from hhhd.native.live import _tap
from hhhd.prefix import Prefix
from tests.support.live import placement
from tests.support.network import LINK, udp_frame

RUNS, REPEATS = 40, 20_000
SHAPES = {
    "2 detectors of 30 blocks": (2, 30),
    "2 detectors of 1,000 blocks": (2, 1_000),
    "2 detectors of 10,000 blocks": (2, 10_000),
    "8 detectors of 1,000 blocks": (8, 1_000),
}

_LOAD_PROGRAM, _TEST_RUN, _CREATE_LINK = 5, 10, 28
_XDP_PROGRAM, _XDP_HOOK, _IN_DRIVER = 6, 37, 4
_SYS_BPF = {"x86_64": 321, "aarch64": 280}


def nanoseconds(detectors: int, blocks: int) -> int:
    """The best of many runs over one packet, so caches and branch predictors are warm."""
    rng = random.Random(0)
    placed = placement(*((Prefix(4, rng.getrandbits(24) << 8, 24), 1) for _ in range(blocks)))
    each = [Scope("dst")], [placed.size], [placed]
    settings = CaptureSettings(("lo",), "ebpf")
    tap, banks, _ = start_method(settings, *(one * detectors for one in each), DEFAULT_INTERVAL)
    assert isinstance(tap, EbpfTap)
    # The kernel runs the test on loopback, and takes an Ethernet header off first.
    tap.learn(0, [Link("lo", 1)])
    frame = ctypes.create_string_buffer(bytes(14) + udp_frame("198.18.0.1"))
    request = struct.pack(
        "=I4xI4xQ8xI4x", tap.program, len(frame), ctypes.addressof(frame), REPEATS
    )
    times = []
    for _ in range(RUNS):
        reply = ctypes.create_string_buffer(request, 80)
        ctypes.CDLL(None).syscall(_SYS_BPF[platform.machine()], _TEST_RUN, reply, len(reply))
        times.append(struct.unpack_from("=I", reply, 36)[0])
    banks.flip()
    assert banks.harvest().counts[-1].packets == RUNS * REPEATS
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
    print(json.dumps({name: nanoseconds(*shape) for name, shape in SHAPES.items()}))
