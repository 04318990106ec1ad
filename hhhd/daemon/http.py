"""The port given by `--listen`: metrics and health, and whatever is added to `routes`."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable
from http import HTTPStatus

from hhhd.errors import HhhdError, InputError
from hhhd.export.metrics import CONTENT_TYPE
from hhhd.httpd import Handler, HttpRequest, HttpServer, Response, Routes
from hhhd.units import format_endpoint

_REMEDIES = {
    errno.EADDRINUSE: "stop the program that has it, or choose another port with --listen",
    errno.EACCES: "choose a port above 1023 with --listen",
    errno.EADDRNOTAVAIL: "give --listen an address of this machine",
}


class Listener:
    def __init__(
        self,
        prepare_metrics: Callable[[], Callable[[], bytes]],
        why_unhealthy: Callable[[], str],
        why_unready: Callable[[], str],
    ) -> None:
        """`prepare_metrics` gives a function that another thread may call to render them."""
        self._prepare_metrics = prepare_metrics
        self._rendering: asyncio.Task[bytes] | None = None
        self._socket: socket.socket | None = None
        self.routes: Routes = {
            "/metrics": self._metrics,
            "/healthz": _probe(why_unhealthy),
            "/readyz": _probe(why_unready),
        }
        self._server = HttpServer(self.routes)
        self.url = ""

    def bind(self, host: str, port: int) -> None:
        """Take the port, so that a second daemon fails before it has touched anything."""
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        except (socket.gaierror, UnicodeError):
            raise InputError(
                f"cannot listen on {host}: no such host; {_REMEDIES[errno.EADDRNOTAVAIL]}"
            ) from None
        try:
            self._socket = socket.create_server(address, family=family, dualstack_ipv6=host == "::")
        except OSError as error:
            code = error.errno or errno.EINVAL
            remedy = _REMEDIES.get(code, "choose another address with --listen")
            where, cause = format_endpoint((host, port)), os.strerror(code).lower()
            raise HhhdError(f"cannot listen on {where}: {cause}; {remedy}") from None
        self.url = f"http://{format_endpoint(self._socket.getsockname()[:2])}"

    async def start(self) -> None:
        assert self._socket
        await self._server.start(self._socket)

    async def stop(self) -> None:
        await self._server.stop()
        if self._socket:
            self._socket.close()

    async def _metrics(self, _: HttpRequest) -> Response:
        # Scrapes that overlap share one rendering, so many cost no more than one.
        if self._rendering is None or self._rendering.done():
            self._rendering = asyncio.create_task(asyncio.to_thread(self._prepare_metrics()))
        return Response(await asyncio.shield(self._rendering), CONTENT_TYPE)


def _probe(why_not: Callable[[], str]) -> Handler:
    async def handle(_: HttpRequest) -> Response:
        if reason := why_not():
            body = f"{reason}\n".encode(errors="backslashreplace")
            return Response(body, status=HTTPStatus.SERVICE_UNAVAILABLE)
        return Response(b"ok\n")

    return handle
