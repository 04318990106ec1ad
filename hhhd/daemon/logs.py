"""The log on standard error. It is rate-limited, suits journald, and never blocks its caller."""

import logging
import os
import queue
import threading
import time
from dataclasses import dataclass

from hhhd.daemon.streams import write_all
from hhhd.detect.events import rfc3339
from hhhd.units import printable

MAX_WAITING_LINES = 1000
BURST = 20
"""How many lines one statement may log in `BURST_SECONDS`."""
BURST_SECONDS = 60

_STDERR = 2
_FLUSH_SECONDS = 0.5
_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4, logging.INFO: 6}


@dataclass(slots=True)
class _Burst:
    began: float
    lines: int = 0


class RateLimit:
    def __init__(self) -> None:
        self._bursts: dict[tuple[str, int], _Burst] = {}

    def admit(self, record: logging.LogRecord, now: float) -> str | None:
        """Returns text to add to the record's message, or None if the record is to be left out."""
        burst = self._bursts.setdefault((record.pathname, record.lineno), _Burst(now))
        left_out = 0
        if now - burst.began >= BURST_SECONDS:
            left_out = burst.lines - BURST
            burst.began, burst.lines = now, 0
        burst.lines += 1
        if burst.lines > BURST:
            return None
        if burst.lines == BURST:
            return " (more like this will be left out for a while)"
        return f" ({left_out} like this were left out)" if left_out > 0 else ""


class Log(logging.Handler):
    """Takes over the root logger for as long as it is entered."""

    def __init__(self) -> None:
        super().__init__()
        self.unwritten = 0
        self._limit = RateLimit()
        self._lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._to_journal = _is_journal(_STDERR)

    def __enter__(self) -> "Log":
        self._writer.start()
        self._displaced, logging.root.handlers = logging.root.handlers, [self]
        logging.getLogger("hhhd").setLevel(logging.INFO)
        logging.captureWarnings(True)
        return self

    def __exit__(self, *_: object) -> None:
        logging.root.handlers = self._displaced
        self._lines.put(None)
        self._writer.join(_FLUSH_SECONDS)

    def emit(self, record: logging.LogRecord) -> None:
        note = self._limit.admit(record, time.monotonic())
        if note is None:
            return
        if self._lines.qsize() >= MAX_WAITING_LINES:
            self.unwritten += 1
            return
        if self._to_journal:
            head = f"<{_PRIORITIES.get(record.levelno, 7)}>"
        else:
            head = f"{rfc3339(time.time_ns())} {record.levelname.lower()}: "
        lines = [record.getMessage() + note]
        if record.exc_info:
            lines += logging.Formatter().formatException(record.exc_info).splitlines()
        self._lines.put("".join(f"{head}{printable(line)}\n" for line in lines))

    def _write(self) -> None:
        while (text := self._lines.get()) is not None:
            try:
                write_all(_STDERR, text)
            except OSError:
                self.unwritten += 1


def _is_journal(descriptor: int) -> bool:
    """The variable alone is not enough, since a process with redirected output inherits it too."""
    try:
        stream = os.fstat(descriptor)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
