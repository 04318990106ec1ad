"""Counts in the kernel, with tap.bpf.c as the filter of a packet socket on each link."""

import contextlib
import errno
import mmap
import os
import re
import socket
import sys
from collections.abc import Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from hhhd.ingest.live import bpf
from hhhd.ingest.live.links import EVERY_LINK, LOOPBACK, Link
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.sockets import SOL_PACKET, listen, packet_socket
from hhhd.ingest.live.tap import DETECTOR, Dimensions, Tap
from hhhd.native.live import _tap

MAX_MAP_BYTES = (1 << 29) - 1
"""Maps are limited because the kernel cannot swap them out."""

_SO_ATTACH_BPF, _IGNORE_OUTGOING = 50, 23
_LINK_SETS, _WAYS = 4096, 4
_INCOMING, _OUTGOING = 1, 2
_KEYED = ("plans", "lanes")
"""These maps have an entry for each item, and the others are one entry."""
_RESERVED_TYPE = 0xFFFF
GATE_WORDS, MISSED_WORD = 88, 81
"""The length of `struct gate`, and the place of its `missed`."""


class Unsuitable(Exception):  # noqa: N818
    """The settings ask for something that the program cannot do."""


def check_suitable(settings: CaptureSettings) -> None:
    if settings.filter:
        raise Unsuitable("it cannot apply a capture filter")
    if settings.decap:
        raise Unsuitable("it cannot look inside tunnels")
    if sys.byteorder != "little":
        raise Unsuitable("it is built for little-endian machines")


def _fits_socket(program: int) -> bool:
    """Try the program on a socket. It counts against net.core.optmem_max, unlike a tail call."""
    with packet_socket() as trial:
        try:
            trial.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, program)
        except OSError as error:
            if error.errno == errno.ENOMEM:
                return False
            raise
    return True


def _stages(symbols: dict[str, bpf.Symbol], sizes: Dimensions) -> list[bpf.ProgramStage]:
    """Choose the sections of tap.bpf.c that these detectors need, in the order that they run."""
    shared = ["enter", "dissect", "weigh", "total"] + ["classify"] * bool(sizes.pages)
    stages = [bpf.ProgramStage(section, symbols) for section in shared]
    detectors = [["watch", "count"] if each else ["count"] for each in sizes.has_networks]
    for position, sections in enumerate([*detectors, ["focus", "count"]]):
        detector = symbols["detectors"]._replace(offset=position * DETECTOR.size)
        stages += [
            bpf.ProgramStage(section, symbols | {"detector": detector}) for section in sections
        ]
    return stages


class EbpfTap(Tap):
    method = "ebpf"

    def __init__(self, settings: CaptureSettings) -> None:
        super().__init__(settings)
        self._symbols: dict[str, bpf.Symbol] = {}
        self._descriptors: list[int] = []
        self._sockets: dict[int, socket.socket] = {}
        self._links: dict[int, Sequence[Link]] = {}
        self._missed = 0

    def count_lanes(self) -> int:
        listing = Path("/sys/devices/system/cpu/present").read_text()
        return max(map(int, re.findall(r"\d+", listing))) + 1

    def allocate(self, role: str, item_size: int, count: int) -> mmap.mmap:
        if item_size * count > MAX_MAP_BYTES:
            raise Unsuitable("the detectors' counters, times the CPUs, take more than 512 MiB")
        is_keyed = role in _KEYED
        shape = (item_size, count) if is_keyed else (item_size * count, 1)
        array = self._keep(bpf.create_array(role, *shape))
        self._symbols[role] = bpf.Symbol(bpf.MAP if is_keyed else bpf.ADDRESS, array)
        self._symbols[f"{role}_count"] = bpf.Symbol(bpf.NUMBER, count)
        return mmap.mmap(array, item_size * count)

    def open(self, banks: _tap.NativeBanks, sizes: Dimensions) -> None:
        super().open(banks, sizes)
        gates = self.allocate("gates", 8 * GATE_WORDS, self.count_lanes())
        self._gates = memoryview(gates).cast("Q")
        self._link_table = np.frombuffer(self.allocate("links", 8 * _WAYS, _LINK_SETS), np.uint64)
        symbols = self._symbols | {
            name: bpf.Symbol(bpf.NUMBER, getattr(sizes, name))
            for name in ("pages", "room", "outcome_stride")
        }
        stages = _stages(symbols, sizes)
        elf = resources.files("hhhd.native.live").joinpath("tap.bpf.o").read_bytes()
        self.program = self._keep(bpf.load_socket_filter(elf, stages))
        if not _fits_socket(self.program):
            whole = self._keep(bpf.create_program_array("whole"))
            bpf.set_program(whole, self.program)
            delegate = bpf.ProgramStage("delegate", {"whole": bpf.Symbol(bpf.MAP, whole)})
            self.program = self._keep(bpf.load_socket_filter(elf, [delegate]))

    def attach(self, position: int, link: Link) -> None:
        if link is not EVERY_LINK:
            self.learn(position, [link])
        with contextlib.ExitStack() as undo:
            tap = undo.enter_context(packet_socket())
            tap.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_BPF, self.program)
            # This spares the kernel a clone of each packet that it sends.
            tap.setsockopt(SOL_PACKET, _IGNORE_OUTGOING, not self._directions(link) & _OUTGOING)
            listen(tap, link, self.settings.is_promiscuous)
            undo.pop_all()
        self._sockets[position] = tap

    def detach(self, position: int) -> None:
        self._sockets.pop(position).close()
        self.learn(position, [])

    def learn(self, position: int, links: Sequence[Link]) -> None:
        """Update the table of links in place. If a link's set is full, its packets count as
        dropped."""
        self._links[position] = links
        wanted = {self._entry(at, link) for at, each in self._links.items() for link in each}
        table = self._link_table
        present = set(table[table != 0].tolist())
        table[np.isin(table, np.array(list(present - wanted), np.uint64))] = 0
        for entry in wanted - present:
            ways = table.reshape(_LINK_SETS, _WAYS)[entry % _LINK_SETS]
            ways[np.flatnonzero(ways == 0)[:1]] = entry

    def settled(self) -> bool:
        return _tap.gates_passed(self._gates)

    def take_drops(self) -> dict[int, int]:
        before, self._missed = self._missed, self._gates[MISSED_WORD]
        return {0: self._missed - before} if self._missed > before else {}

    def close(self) -> None:
        while self._descriptors:
            os.close(self._descriptors.pop())

    def _keep(self, descriptor: int) -> int:
        self._descriptors.append(descriptor)
        return descriptor

    def _directions(self, link: Link) -> int:
        """Loopback shows each packet twice: as it leaves, and as it arrives."""
        both = _INCOMING if link.hardware == LOOPBACK else _INCOMING | _OUTGOING
        return {"in": _INCOMING, "out": _OUTGOING, "both": both}[
            link.direction or self.settings.direction
        ]

    def _entry(self, position: int, link: Link) -> int:
        """Return the link as a `union link` of tap.bpf.c."""
        layer = min(_tap.hardware_layer(link.hardware), _RESERVED_TYPE)
        return link.number | layer << 32 | position << 48 | self._directions(link) << 56
