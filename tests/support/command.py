"""Run `hhhd` as a user would.

Importing it costs more than most runs do, so a run is forked from one process that has done the
imports. It still has its own process, streams, environment and signals. `HHHD` starts a new
interpreter, for tests of the start itself.
"""

import atexit
import contextlib
import functools
import gc
import importlib
import json
import os
import select
import signal
import socket
import subprocess
import sys
import tempfile

from tests.support.needs import PROJECT
from tests.support.network import Host

HHHD = [sys.executable, "-m", "hhhd"]

_PRELOADED = (
    "cli.main",
    "cli.baseline",
    "cli.exact",
    "cli.playback",
    "cli.replay",
    "cli.run",
    "cli.table",
    "config.schema",
    "daemon.main",
)
_LONGEST_REQUEST = 1 << 20


def hhhd(*arguments, status=0, stdin=b"", **options):
    """The finished process, with its output as text. It never shows a traceback.

    With `stdin`, or options for `subprocess.run`, it gets a new interpreter.
    """
    arguments = [*map(str, arguments)]
    if stdin or options:
        command = [*HHHD, *arguments]
        done = subprocess.run(command, input=stdin, capture_output=True, cwd=PROJECT, **options)
    else:
        done = _run_forked(arguments)
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def json_lines(*arguments, **options):
    return [json.loads(line) for line in hhhd(*arguments, "--json", **options).stdout.splitlines()]


def _run_forked(arguments):
    with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
        process = Forked(arguments, stdout.fileno(), stderr.fileno(), os.environ)
        try:
            process.wait()
        finally:
            process.kill()
        stdout.seek(0)
        stderr.seek(0)
        streams = stdout.read(), stderr.read()
    return subprocess.CompletedProcess(arguments, process.returncode, *streams)


class Forked:
    """A running `hhhd`, with those methods of `subprocess.Popen` that tests use."""

    def __init__(self, arguments, stdout, stderr, env, namespace=None):
        self.returncode = None
        self._news, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            request = json.dumps([arguments, dict(env), namespace]).encode()
            socket.send_fds(_parent(), [request], [theirs.fileno(), stdout, stderr])
        self.pid = int(self._news.recv(32))

    def poll(self, timeout=0):
        if self.returncode is None and select.select([self._news], [], [], timeout)[0]:
            with self._news:
                self.returncode = int(self._news.recv(32))
        return self.returncode

    def wait(self, timeout=None):
        if self.poll(timeout) is None:
            raise subprocess.TimeoutExpired("hhhd", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


@functools.cache
def _parent():
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    with theirs:
        command = [sys.executable, "-m", __name__]
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        # Python remembers whether its standard output can seek, and a child's may be a pipe.
        process = subprocess.Popen(command, stdin=theirs, stdout=theirs, cwd=PROJECT, env=env)
    atexit.register(process.wait)
    atexit.register(ours.close)
    return ours


def _serve():
    """Fork at each request. Only a child returns something: the place to run its command in."""
    requests, running = socket.socket(fileno=os.dup(0)), {}
    while True:
        for ready in select.select([requests, *running], [], [])[0]:
            if ready is not requests:
                pid, news = running.pop(ready)
                # Told first, the test never signals an id that has been given up.
                ending = os.waitid(os.P_PID, pid, os.WEXITED | os.WNOWAIT)
                sign = 1 if ending.si_code == os.CLD_EXITED else -1
                _tell(news, sign * ending.si_status)
                os.waitpid(pid, 0)
                _close(ready, news)
                continue
            request, descriptors, *_ = socket.recv_fds(requests, _LONGEST_REQUEST, 3)
            if not request:
                for pid, _ in running.values():
                    os.kill(pid, signal.SIGKILL)
                return None
            news, *streams = descriptors
            arguments, env, namespace = json.loads(request)
            if not (pid := os.fork()):
                requests.close()
                _close(news, *running, *(other for _, other in running.values()))
                _become(arguments, env, streams)
                return Host(namespace).entered() if namespace else contextlib.nullcontext()
            _close(*streams)
            _tell(news, pid)
            running[os.pidfd_open(pid)] = pid, news


def _become(arguments, env, streams):
    for number, stream in enumerate([os.open(os.devnull, os.O_RDONLY), *streams]):
        os.dup2(stream, number)
        os.close(stream)
    os.environ.clear()
    os.environ.update(env)
    sys.argv[1:] = arguments


def _tell(news, number):
    with contextlib.suppress(OSError):
        os.write(news, b"%d" % number)


def _close(*descriptors):
    for descriptor in descriptors:
        os.close(descriptor)


if __name__ == "__main__":
    for name in _PRELOADED:
        importlib.import_module(f"hhhd.{name}")
    gc.freeze()  # Or each child's first collection would copy every page.
    if place := _serve():
        with place:
            sys.modules["hhhd.cli.main"].main()
