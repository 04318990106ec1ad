"""Classic BPF programs that choose a socket's packets: by direction, and in tcpdump's language."""

import contextlib
import ctypes
import functools
import re
import socket
import struct
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.links import EVERY_LINK, LOOPBACK, Link
from hhhd.ingest.live.settings import Direction

MAX_FILTER_TERMS = 200
"""libpcap takes minutes to compile a few thousand terms, and cannot be interrupted."""
MAX_FILTER_INSTRUCTIONS = 4000

_SO_ATTACH_FILTER = _SO_GET_FILTER = 26
_LOAD, _JUMP_IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_READS_PACKET = {0x20, 0x28, 0x30, 0x40, 0x48, 0x50, 0xB1}
# Offsets above 2**31 ask the kernel about the packet, or start at its network header.
_PACKET_TYPE, _HARDWARE, _NETWORK_HEADER = 0xFFFFF004, 0xFFFFF01C, 0xFFF00000
_OUTGOING = 4
_DLT_ETHERNET = 1
_UNKNOWN_NETMASK = 0xFFFFFFFF
_FORM = struct.Struct("HBBI")
_BETWEEN_TERMS = re.compile(r"\b(?:and|or)\b|&&|\|\|")


class Instruction(NamedTuple):
    code: int
    if_true: int = 0
    if_false: int = 0
    operand: int = 0


class _Program(ctypes.Structure):
    """libpcap's `struct bpf_program`."""

    _fields_ = (("length", ctypes.c_uint), ("instructions", ctypes.c_void_p))


REFUSE = Instruction(_RETURN)


def attach_filter(tap: socket.socket, program: Sequence[Instruction]) -> None:
    code = ctypes.create_string_buffer(b"".join(_FORM.pack(*step) for step in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    tap.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, header)


def build_filter(link: Link, direction: Direction, text: str, snap: int) -> list[Instruction]:
    """A program that keeps the first `snap` bytes of the chosen packets."""
    chosen = _compile_for(link, text, snap) if text else [Instruction(_RETURN, operand=snap)]
    direction = link.direction or direction
    skip = (1, 0) if direction == "out" else (0, 1)
    one_way = [
        Instruction(_LOAD, operand=_PACKET_TYPE),
        Instruction(_JUMP_IF_EQUAL, *skip, _OUTGOING),
        REFUSE,
    ]
    if direction != "both":
        return one_way + chosen
    # Loopback shows each packet twice: as it leaves, and as it arrives.
    only_on_loopback = [
        Instruction(_LOAD, operand=_HARDWARE),
        Instruction(_JUMP_IF_EQUAL, 0, len(one_way), LOOPBACK),
    ]
    return only_on_loopback + one_way + chosen


def check_filter(text: str) -> None:
    """Refuse a filter that no Ethernet link could take. This needs no link and no privileges."""
    pcap = _libpcap()
    with _closing(pcap.pcap_open_dead(_DLT_ETHERNET, 65535)) as handle:
        pcap.pcap_freecode(ctypes.byref(_compile(handle, text)))


def _compile_for(link: Link, text: str, snap: int) -> list[Instruction]:
    """Let libpcap install the filter on a socket of its own, and read it back from there.

    Only on a live link does libpcap allow for VLAN tags that the kernel has taken off the frame.
    """
    pcap, reason = _libpcap(), ctypes.create_string_buffer(256)
    with _closing(pcap.pcap_create(link.name.encode(), reason)) as handle:
        pcap.pcap_set_snaplen(handle, snap)
        if pcap.pcap_activate(handle) < 0:
            raise OSError(_last_error(handle))
        program = _compile(handle, text)
        pcap.pcap_setfilter(handle, ctypes.byref(program))
        pcap.pcap_freecode(ctypes.byref(program))
        installed = _installed_filter(pcap.pcap_fileno(handle))
    if not installed:
        raise InputError(f"the kernel cannot run the filter {text!r} on {link.name}; simplify it")
    if link is not EVERY_LINK:
        return installed
    # On such a link, libpcap's socket starts at the network header, and ours at the link header.
    return [
        step._replace(operand=step.operand + _NETWORK_HEADER)
        if step.code in _READS_PACKET and step.operand < 1 << 31
        else step
        for step in installed
    ]


def _compile(handle: ctypes.c_void_p, text: str) -> _Program:
    pcap, program = _libpcap(), _Program()
    if "\0" in text:
        raise InputError(f"bad filter {text!r}: it holds a null character")
    if len(_BETWEEN_TERMS.split(text)) > MAX_FILTER_TERMS:
        raise _too_long(f"{MAX_FILTER_TERMS} terms")
    if pcap.pcap_compile(handle, ctypes.byref(program), text.encode(), 1, _UNKNOWN_NETMASK) < 0:
        raise InputError(f"bad filter {text!r}: {_last_error(handle)}; see pcap-filter(7)")
    if program.length > MAX_FILTER_INSTRUCTIONS:
        pcap.pcap_freecode(ctypes.byref(program))
        raise _too_long(f"{MAX_FILTER_INSTRUCTIONS} instructions")
    return program


def _too_long(limit: str) -> InputError:
    return InputError(
        f"the filter takes more than {limit}; "
        "list networks under a detector's `watch` or `ignore` instead"
    )


def _installed_filter(descriptor: int) -> list[Instruction]:
    # This option's length is in instructions, whereas Python assumes that it is in bytes.
    code = ctypes.create_string_buffer(MAX_FILTER_INSTRUCTIONS * _FORM.size)
    length = ctypes.c_uint(MAX_FILTER_INSTRUCTIONS)
    getsockopt = ctypes.CDLL(None).getsockopt
    if getsockopt(descriptor, socket.SOL_SOCKET, _SO_GET_FILTER, code, ctypes.byref(length)):
        return []
    return [Instruction(*step) for step in _FORM.iter_unpack(code.raw[: length.value * _FORM.size])]


def _last_error(handle: ctypes.c_void_p) -> str:
    return str(_libpcap().pcap_geterr(handle).decode(errors="replace"))


@contextlib.contextmanager
def _closing(address: int | None) -> Iterator[ctypes.c_void_p]:
    if not address:
        raise OSError("libpcap could not make a handle")
    handle = ctypes.c_void_p(address)
    try:
        yield handle
    finally:
        _libpcap().pcap_close(handle)


@functools.cache
def _libpcap() -> ctypes.CDLL:
    for name in "libpcap.so.1", "libpcap.so.0.8", "libpcap.A.dylib":
        with contextlib.suppress(OSError):
            pcap = ctypes.CDLL(name)
            pcap.pcap_create.restype = pcap.pcap_open_dead.restype = ctypes.c_void_p
            pcap.pcap_geterr.restype = ctypes.c_char_p
            return pcap
    raise HhhdError("a capture filter needs libpcap; on Debian: apt install libpcap0.8")
