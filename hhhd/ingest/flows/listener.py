"""UDP sockets, and the thread that empties them."""

import contextlib
import errno
import socket
import sys
import threading
from collections.abc import Sequence

from hhhd.errors import HhhdError, InputError
from hhhd.native.flow._inbox import Inbox

MAX_SOCKETS = 64
_SOCKET_BUFFER = 8 << 20
_SO_RCVBUFFORCE = 33
_REMEDIES = {
    errno.EADDRINUSE: "stop the other collector, or choose another port",
    errno.EADDRNOTAVAIL: "give an address of this host, or 0.0.0.0 for all of them",
    errno.EACCES: "choose a port above 1023",
}


def endpoint_text(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class UdpListener:
    def __init__(self, endpoints: Sequence[tuple[str, int]]) -> None:
        self.bound: list[tuple[str, int]] = []
        self._endpoints = endpoints
        self._inbox = Inbox()
        self._resources = contextlib.ExitStack()

    def open(self) -> None:
        with contextlib.ExitStack() as resources:
            addresses = list(dict.fromkeys(each for e in self._endpoints for each in _resolve(*e)))
            if len(addresses) > MAX_SOCKETS:
                raise InputError(f"cannot collect on more than {MAX_SOCKETS} addresses")
            ipv4_ports = {port for host, port in addresses if ":" not in host}
            sockets = [
                resources.enter_context(_bind(host, port, takes_ipv4=port not in ipv4_ports))
                for host, port in addresses
            ]
            self.bound = [each.getsockname()[:2] for each in sockets]
            stop, stopped = map(resources.enter_context, socket.socketpair())
            thread = threading.Thread(
                target=self._inbox.fill, args=([stopped, *sockets],), name="flows", daemon=True
            )
            thread.start()
            resources.callback(thread.join)
            resources.callback(stop.send, b"\0")
            self._resources = resources.pop_all()

    def take(self, now: int) -> tuple[list[tuple[int, str, int, bytes]], int]:
        """Returns each new datagram's arrival, sender, port and payload, and the number lost."""
        return self._inbox.take(now)

    def close(self) -> None:
        self._resources.close()


def _resolve(host: str, port: int) -> list[tuple[str, int]]:
    """A name such as `localhost` stands for its first address of each family."""
    try:
        found = socket.getaddrinfo(host or None, port, 0, socket.SOCK_DGRAM, 0, socket.AI_PASSIVE)
    except (OSError, UnicodeError) as error:
        raise InputError(f"cannot collect on {endpoint_text(host, port)}: {error}") from error
    firsts = {family: address for family, _, _, _, address in reversed(found)}
    numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
    return [(socket.getnameinfo(each, numeric)[0], port) for each in firsts.values()]


def _bind(host: str, port: int, *, takes_ipv4: bool) -> socket.socket:
    """`[::]` receives over both families, unless IPv4 has a socket of its own."""
    with contextlib.ExitStack() as on_failure:
        try:
            family, *_, address = socket.getaddrinfo(host, port, 0, socket.SOCK_DGRAM)[0]
            receiver = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            if family == socket.AF_INET6:
                receiver.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not takes_ipv4)
            _enlarge(receiver)
            receiver.bind(address)
        except OSError as error:
            remedy = f"; {_REMEDIES[error.errno]}" if error.errno in _REMEDIES else ""
            where = endpoint_text(host, port)
            raise HhhdError(f"cannot collect on {where}: {error.strerror}{remedy}") from error
        on_failure.pop_all()
    return receiver


def _enlarge(receiver: socket.socket) -> None:
    """Ask for a large receive buffer. Linux goes past rmem_max only with CAP_NET_ADMIN."""
    for option in (socket.SO_RCVBUF, *[_SO_RCVBUFFORCE] * (sys.platform == "linux")):
        with contextlib.suppress(OSError):
            receiver.setsockopt(socket.SOL_SOCKET, option, _SOCKET_BUFFER)
