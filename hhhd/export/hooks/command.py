"""Runs a program, with no shell, with events on its standard input."""

import asyncio
import contextlib
import logging
import os
import select
import signal
import subprocess
import threading
import time
from collections.abc import Iterator, Sequence
from typing import IO

from hhhd.counting import SECOND
from hhhd.export.delivery.failures import RefusedError, UnavailableError, explain
from hhhd.export.delivery.waiting import in_own_thread
from hhhd.export.hooks.reply import MAX_QUOTED_CHARACTERS, without_secrets
from hhhd.export.notice import Notice
from hhhd.export.settings import CommandSettings

_KEPT_BYTES = 65_536
_PAUSE_MILLISECONDS = 20
# The rest of the daemon's environment may hold secrets, and the means to speak for it to systemd.
_INHERITED = ("PATH", "HOME", "LANG", "TZ")

log = logging.getLogger(__name__)


async def run_command(settings: CommandSettings, *notices: Notice) -> str:
    """Gives the outcome in words. Raises `RefusedError` or `UnavailableError`."""
    # It uses a thread, because uvloop's subprocesses stop the loop while the whole daemon forks.
    abandon = threading.Event()
    running = in_own_thread(_run, settings, notices, abandon)
    try:
        await asyncio.wait([running])
    except asyncio.CancelledError:
        abandon.set()
        await asyncio.wait([running])
        raise
    try:
        status, output = running.result()
    except OSError as error:
        raise UnavailableError(f"cannot run {settings.command[0]}: {explain(error)}") from None
    secrets = (value.reveal() for _, value in settings.env)
    text = without_secrets(output, secrets)[-MAX_QUOTED_CHARACTERS:]
    said = f", and said {text!r}" if text else ""
    if status is None:
        raise UnavailableError(f"the command was ended after {settings.timeout / SECOND:g} s{said}")
    if status < 0:
        raise RefusedError(f"the command died of signal {-status}{said}")
    outcome = f"the command exited with status {status}{said}"
    if status:
        raise (UnavailableError if status == os.EX_TEMPFAIL else RefusedError)(outcome)
    if text:
        log.info("output %s said %r", settings.name, text)
    return outcome


def _run(
    settings: CommandSettings, notices: Sequence[Notice], abandon: threading.Event
) -> tuple[int | None, bytes]:
    """The exit status, or None if it had to be killed, and the end of what it printed."""
    process = subprocess.Popen(
        settings.command,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=_environment(settings, notices[0]),
        start_new_session=True,
    )
    assert process.stdin
    assert process.stdout
    deadline = time.monotonic() + settings.timeout / SECOND
    unsent, output = "".join(f"{notice.text}\n" for notice in notices).encode(), b""
    with process.stdin, process.stdout, _exit_of(process) as changes:
        os.set_blocking(process.stdin.fileno(), False)
        os.set_blocking(process.stdout.fileno(), False)
        changes.register(process.stdout, select.POLLIN)
        # `communicate` would keep all output, and wait for children that share the pipe.
        while time.monotonic() < deadline and not abandon.is_set():
            status = process.poll()
            unsent = unsent and _feed(process.stdin, unsent)
            printed = process.stdout.read(_KEPT_BYTES)
            output = (output + (printed or b""))[-_KEPT_BYTES:]
            if status is not None:
                return status, output
            if printed == b"":  # A closed pipe would wake every poll.
                with contextlib.suppress(KeyError):
                    changes.unregister(process.stdout)
            changes.poll(1 if unsent else _PAUSE_MILLISECONDS)
        with contextlib.suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGKILL)
            process.wait(1)
        return None, output


@contextlib.contextmanager
def _exit_of(process: subprocess.Popen[bytes]) -> Iterator["select.poll"]:
    """A poll that wakes when the process exits. Where a sandbox forbids that, it only times out."""
    changes = select.poll()
    with contextlib.ExitStack() as closing:
        with contextlib.suppress(OSError):
            changes.register(descriptor := os.pidfd_open(process.pid), select.POLLIN)
            closing.callback(os.close, descriptor)
        yield changes


def _feed(pipe: IO[bytes], unsent: bytes) -> bytes:
    """Write what fits and give the rest. A program need not read its input."""
    try:
        unsent = unsent[pipe.write(unsent) or 0 :]
    except BrokenPipeError:
        unsent = b""
    if not unsent:
        pipe.close()
    return unsent


def _environment(settings: CommandSettings, notice: Notice) -> dict[str, str]:
    about_event = {
        "HHHD_EVENT": notice.event,
        "HHHD_ID": notice.id,
        "HHHD_DETECTOR": notice.detector,
        "HHHD_PREFIX": str(notice.prefix),
    }
    return {
        **{name: os.environ[name] for name in _INHERITED if name in os.environ},
        **{name: value.reveal() for name, value in settings.env},
        **(about_event if settings.batch == 1 else {}),
    }
