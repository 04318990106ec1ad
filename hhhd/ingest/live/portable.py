"""Counts what scapy captures. It is slow, but needs nothing that only Linux has."""

import contextlib
import logging
import sys
import threading
import time
from typing import Any, NamedTuple

from hhhd.counting import SECOND
from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.filters import attach_filter, build_filter
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.settings import ANY, AUTO, CaptureSettings
from hhhd.ingest.live.sockets import take_drops
from hhhd.ingest.live.tap import Dimensions, Tap, start_thread
from hhhd.native.live import _tap

_WHOLE_FRAME = 1 << 18
_HEADERLESS = 0xFFFE
_POLL_SECONDS = 0.05
_BATCH = 1024  # This is more than a socket holds.
_LINUX = sys.platform == "linux"


class _ScapyReader(NamedTuple):
    listener: Any
    position: int
    link: Link
    stop: threading.Event


class ScapyTap(Tap):
    method = "scapy"

    def __init__(self, settings: CaptureSettings) -> None:
        super().__init__(settings)
        self._readers: dict[int, _ScapyReader] = {}
        self._threads: dict[int, threading.Thread] = {}
        self._reading = threading.Lock()

    def open(self, banks: _tap.NativeBanks, sizes: Dimensions) -> None:
        super().open(banks, sizes)
        if AUTO in self.settings.interfaces and not _LINUX:
            raise InputError(f"{AUTO!r} needs Linux; name each interface")
        if ANY in self.settings.interfaces:
            raise InputError(f"scapy cannot capture on {ANY!r}; name each interface")
        if self.settings.direction != "both" and not _LINUX:
            raise InputError("scapy can choose a direction only on Linux; use a filter")
        logging.getLogger("scapy").setLevel(logging.ERROR)
        try:
            import scapy.arch
            import scapy.layers.l2
        except ImportError:
            raise HhhdError("scapy is not installed; install hhhd with its `scapy` extra") from None
        self._scapy: Any = scapy

    def attach(self, position: int, link: Link) -> None:
        settings, conf = self.settings, self._scapy.config.conf
        program = _LINUX and build_filter(link, settings.direction, settings.filter, _WHOLE_FRAME)
        own_filter = None if _LINUX else settings.filter or None
        try:
            conf.ifaces.reload()
            listener = conf.L2listen(link.name, promisc=settings.is_promiscuous, filter=own_filter)
        except (self._scapy.error.Scapy_Exception, ValueError) as error:
            raise OSError(str(error)) from None
        reader = _ScapyReader(listener, position, link, threading.Event())
        try:
            if program:
                attach_filter(listener.ins, program)
            self._threads[position] = start_thread("scapy", self._follow, reader)
        except OSError:
            listener.close()
            raise
        self._readers[position] = reader

    def detach(self, position: int) -> None:
        reader = self._readers.pop(position)
        reader.stop.set()
        self._threads.pop(position).join()
        self._count_waiting(reader)
        with contextlib.suppress(OSError):
            reader.listener.close()

    def catch_up(self) -> None:
        for reader in self._readers.values():
            self._count_waiting(reader)

    def take_drops(self) -> dict[int, int]:
        readers = self._readers.items() if _LINUX else ()
        return {position: take_drops(reader.listener.ins) for position, reader in readers}

    def _follow(self, reader: _ScapyReader) -> None:
        listener, _, _, stop = reader
        while not stop.is_set():
            if listener.select([listener], _POLL_SECONDS) and not self._count_waiting(reader):
                stop.wait(_POLL_SECONDS)

    def _count_waiting(self, reader: _ScapyReader) -> bool:
        """Count the packets that are waiting. Return False if reading from the link failed."""
        listener, position, link, _ = reader
        is_sound = True
        with self._reading:
            for _ in range(_BATCH):
                if not listener.select([listener], 0):
                    break
                try:
                    self._count(position, link, *listener.recv_raw())
                except OSError:
                    is_sound = False
        return is_sound

    def _count(
        self, position: int, link: Link, layer: type, frame: bytes | None, seconds: float | None
    ) -> None:
        if not frame:
            return
        hardware = link.hardware
        if not _LINUX and layer is not self._scapy.layers.l2.Ether:
            hardware = _HEADERLESS
            frame = frame[4:] if layer is self._scapy.layers.l2.Loopback else frame
        self.banks.count(frame, hardware, int((seconds or time.time()) * SECOND), position)
