"""What systemd is told, by the protocol of sd_notify(3)."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import Callable
from pathlib import Path

from hhhd.units import printable

_CHECKS_IN_A_PERIOD = 4
_STATUS_CHARACTERS = 500
"""systemd ignores the whole of a message that passes 4,096 bytes or holds a NUL."""

log = logging.getLogger(__name__)


class Notifier:
    """Says nothing unless a service manager has asked to be told."""

    def __init__(self, address: str = "", watchdog_seconds: float = 0, runtime: str = "") -> None:
        self._runtime = runtime
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._watchdog_seconds = watchdog_seconds

    @classmethod
    def claim(cls) -> "Notifier":
        """Take the manager's variables out of the environment, so that no hook inherits them."""
        address = os.environ.pop("NOTIFY_SOCKET", "")
        microseconds = os.environ.pop("WATCHDOG_USEC", "")
        is_for_us = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        if not address.startswith(("/", "@")):
            return cls()
        seconds = int(microseconds) / 1e6 if is_for_us and microseconds.isdecimal() else 0
        return cls(address, seconds, os.environ.get("RUNTIME_DIRECTORY", "").partition(":")[0])

    def ready(self, status: str) -> None:
        """Call this at the end of the start and of every reload, even one that failed."""
        line = printable(" ".join(status.split()))
        self._send("READY=1", f"STATUS={line[:_STATUS_CHARACTERS]}")

    def reloading(self) -> None:
        self._send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def answer_reload(self, problem: str) -> None:
        """The protocol cannot say that a reload failed, so the unit's ExecReload reads a file."""
        if self._runtime:
            draft = Path(self._runtime, "reload.new")
            try:
                draft.write_text(printable(problem))
                draft.replace(draft.with_name("reload"))
            except OSError as error:
                log.warning("cannot answer the reload in %s: %s", self._runtime, error.strerror)

    def stopping(self) -> None:
        self._send("STOPPING=1")

    async def feed_watchdog(self, is_alive: Callable[[], bool]) -> None:
        while self._watchdog_seconds:
            if is_alive():
                self._send("WATCHDOG=1")
            await asyncio.sleep(self._watchdog_seconds / _CHECKS_IN_A_PERIOD)

    def _send(self, *assignments: str) -> None:
        if not self._address:
            return
        try:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                # A manager that is behind gets a moment, since a lost READY fails the start.
                manager.settimeout(0 if assignments == ("WATCHDOG=1",) else 0.25)
                manager.connect(self._address)
                manager.send("\n".join(assignments).encode())
        except OSError as error:
            log.warning("cannot send %s to the service manager: %s", assignments[0], error)
