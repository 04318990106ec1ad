"""The read-only HTTP listener: metrics and health here, and whatever is mounted on `app`."""

import asyncio
import errno
import logging
import os
import socket
from collections.abc import Awaitable, Callable

from aiohttp import web
from aiohttp.http import HttpProcessingError

from hhhd import httpd
from hhhd.errors import HhhdError, InputError
from hhhd.export.metrics import CONTENT_TYPE
from hhhd.units import format_endpoint

MAX_CONNECTIONS = 256
"""Past this the oldest is closed, so idle clients can neither use up files nor shut others out."""

_CURES = {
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
        self._server: asyncio.Server | None = None
        self.app = web.Application()
        self.app.router.add_get("/metrics", self._metrics)
        self.app.router.add_get("/healthz", _probe(why_unhealthy))
        self.app.router.add_get("/readyz", _probe(why_unready))
        self.routes: httpd.Routes = self.app  # type: ignore[assignment]
        self._runner = web.AppRunner(self.app, access_log=None, shutdown_timeout=0.1)
        self.url = ""

    def bind(self, host: str, port: int) -> None:
        """Take the port, so that a second daemon fails before it has touched anything."""
        try:
            family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        except (socket.gaierror, UnicodeError):
            raise InputError(
                f"cannot listen on {host}: no such host; {_CURES[errno.EADDRNOTAVAIL]}"
            ) from None
        try:
            self._socket = socket.create_server(address, family=family, dualstack_ipv6=host == "::")
        except OSError as error:
            code = error.errno or errno.EINVAL
            cure = _CURES.get(code, "choose another address with --listen")
            where, cause = format_endpoint((host, port)), os.strerror(code).lower()
            raise HhhdError(f"cannot listen on {where}: {cause}; {cure}") from None
        self.url = f"http://{format_endpoint(self._socket.getsockname()[:2])}"

    async def start(self) -> None:
        assert self._socket
        for path in self.routes:
            self.app.router.add_get(path, self._adapt)
        logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
        await self._runner.setup()
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(self._accept, sock=self._socket)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            await self._runner.cleanup()
        elif self._socket:
            self._socket.close()

    def _accept(self) -> asyncio.Protocol:
        server = self._runner.server
        assert server
        connections = [c for c in server.connections if c.transport]
        if len(connections) >= MAX_CONNECTIONS and (oldest := connections[0].transport):
            oldest.abort()
            connections[0].force_close()
        return server()

    async def _adapt(self, request: web.Request) -> web.Response:
        headers = {name.lower(): value for name, value in request.headers.items()}
        local = request.get_extra_info("sockname", ("",))[0]
        try:
            reply = await self.routes[request.path](httpd.Request(request.query, headers, local))
        except httpd.HttpError as error:
            reply = error.response
        headers = {"Content-Type": reply.content_type, **reply.headers}
        return web.Response(body=reply.body, status=reply.status, headers=headers)

    async def _metrics(self, _: web.Request) -> web.Response:
        # Scrapes that overlap share one rendering, so many cost no more than one.
        if self._rendering is None or self._rendering.done():
            self._rendering = asyncio.create_task(asyncio.to_thread(self._prepare_metrics()))
        body = await asyncio.shield(self._rendering)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})


def _probe(why_not: Callable[[], str]) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(_: web.Request) -> web.Response:
        reason = why_not()
        return web.Response(status=503 if reason else 200, text=f"{reason or 'ok'}\n")

    return handle


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A malformed request has had its 400, and earns no traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
