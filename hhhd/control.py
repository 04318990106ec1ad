"""The Unix sockets through which commands reach a daemon, with one line of JSON each way.

Each capability that takes commands has its own socket, which is named PID.SUBJECT unless the
config names it. Only root and the daemon's own user can open one.
"""

import asyncio
import contextlib
import json
import os
import pwd
import socket
import stat
import struct
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any

from hhhd.errors import HhhdError, InputError

Message = dict[str, Any]
Handler = Callable[[Message, str], Awaitable[Message]]
"""Takes a request and the name of the user who sent it. It may raise an `HhhdError`."""

_TIMEOUT_SECONDS = 10
_CREDENTIALS = struct.Struct("iII")


def _folders() -> Iterator[Path]:
    """The folders in which a daemon may put its sockets, the best first."""
    if given := os.environ.get("RUNTIME_DIRECTORY"):
        yield Path(given.partition(":")[0])
        return
    yield Path("/run/hhhd")
    if session := os.environ.get("XDG_RUNTIME_DIR"):
        yield Path(session, "hhhd")
    shared = Path(tempfile.gettempdir(), f"hhhd-{os.geteuid()}")
    with contextlib.suppress(OSError):
        shared.mkdir(0o700, exist_ok=True)
        if shared.lstat().st_uid == os.geteuid():
            yield shared


def _is_abandoned(path: Path) -> bool:
    """Whether this is a socket whose daemon has gone."""
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return stat.S_ISSOCK(path.lstat().st_mode)
        except OSError:
            pass
    return False


def _default_path(subject: str) -> Path:
    for folder in _folders():
        with contextlib.suppress(OSError):
            folder.mkdir(0o700, exist_ok=True)
            if os.access(folder, os.W_OK):
                for left_over in filter(_is_abandoned, folder.glob(f"*.{subject}")):
                    left_over.unlink()
                return folder / f"{os.getpid()}.{subject}"
    raise InputError("there is no folder for a control socket: set RUNTIME_DIRECTORY")


class ControlServer:
    def __init__(self, path: Path | None, subject: str, handler: Handler) -> None:
        """Binds the socket at once. Raises an `InputError` if that fails."""
        self.path = path or _default_path(subject)
        self._handler = handler
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            if _is_abandoned(self.path):
                self.path.unlink()
            # The mode is set before the name exists, so the socket is never open to others.
            os.fchmod(self._socket.fileno(), 0o600)
            self._socket.bind(str(self.path))
            self._socket.listen()
        except OSError as error:
            self._socket.close()
            cause = (error.strerror or str(error)).lower()
            raise InputError(f"cannot make the control socket {self.path}: {cause}") from None

    async def serve(self) -> None:
        server = await asyncio.start_unix_server(self._answer, sock=self._socket.dup())
        with contextlib.closing(server):
            await asyncio.Future()

    def close(self) -> None:
        self.path.unlink(missing_ok=True)
        self._socket.close()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            async with asyncio.timeout(_TIMEOUT_SECONDS):
                try:
                    if not (line := await reader.readline()):
                        return
                    request = json.loads(line)
                    reply = await self._handler(request, _user(writer.get_extra_info("socket")))
                except HhhdError as error:
                    reply = {"error": str(error), "status": error.exit_status}
                except ValueError as error:
                    reply = {"error": str(error), "status": 2}
                except (TypeError, AttributeError, RecursionError):
                    reply = {"error": "the request is malformed", "status": 2}
                writer.write(json.dumps(reply).encode() + b"\n")
                await writer.drain()


def _user(connection: socket.socket) -> str:
    credentials = connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    _, uid, _ = _CREDENTIALS.unpack(credentials)
    try:
        return pwd.getpwuid(uid).pw_name
    except KeyError:
        return f"user {uid}"


def find_socket(subject: str) -> Path:
    """The socket of the one daemon that is running. Raises an `HhhdError` otherwise."""
    paths = (path for folder in _folders() for path in folder.glob(f"*.{subject}"))
    found = [path for path in paths if not _is_abandoned(path)]
    if not found:
        raise HhhdError(
            f"found no daemon with `{subject}` in its settings: run this as root or as the "
            "daemon's user, or give --socket"
        )
    if len(found) > 1:
        choices = ", ".join(sorted(map(str, found)))
        raise InputError(f"several daemons are running: give --socket with one of {choices}")
    return found[0]


def ask(path: Path, request: Message) -> Message:
    try:
        with socket.socket(socket.AF_UNIX) as daemon:
            daemon.settimeout(_TIMEOUT_SECONDS)
            daemon.connect(str(path))
            daemon.sendall(json.dumps(request).encode() + b"\n")
            with daemon.makefile("rb") as replies:
                reply: Message = json.loads(replies.readline())
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise HhhdError(f"no daemon answers at {path} ({cause})") from None
    except ValueError:
        raise HhhdError(f"what answers at {path} is not hhhd, or is stopping") from None
    if "error" in reply:
        raise (InputError if reply["status"] == 2 else HhhdError)(reply["error"])
    return reply
