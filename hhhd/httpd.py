"""A read-only HTTP server at a bounded cost, however many clients come and however slow they are.

It is built on h11, because importing aiohttp adds a fifth to the memory of a quiet daemon.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import parse_qsl, unquote, urlsplit
from wsgiref.handlers import format_date_time

import h11

MAX_CONNECTIONS = 256
"""Past this the oldest is closed, so idle clients can neither use up files nor shut others out."""
MAX_REPLIES = 16
"""This many replies may wait for their readers. The next cuts off the one that began first."""
MAX_SEND_SECONDS = 20.0
MAX_REQUEST_BYTES = 64 << 10

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class HttpRequest:
    query: Mapping[str, str]
    headers: Mapping[str, str]
    """The names are in lower case."""
    local_address: str
    """The address of this machine to which the client connected."""


@dataclass(frozen=True, slots=True)
class Response:
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = HTTPStatus.OK
    headers: Mapping[str, str] = field(default_factory=dict)


class HttpError(Exception):
    """A handler raises this to answer with a status and one line of text."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.response = Response(f"{text}\n".encode(errors="replace"), status=status)


Handler = Callable[[HttpRequest], Awaitable[Response]]
Routes = dict[str, Handler]
"""The handler of GET and HEAD for each path."""


class HttpServer:
    def __init__(self, routes: Routes) -> None:
        self.clients: list[asyncio.Task[None]] = []
        """One task serves each connection. The oldest comes first."""
        self._routes = routes
        self._sending: list[asyncio.WriteTransport] = []
        self._server: asyncio.Server | None = None

    async def start(self, listening: socket.socket) -> None:
        self._server = await asyncio.start_server(self._accept, sock=listening)

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        for client in self.clients:
            client.cancel()
        await asyncio.gather(*self.clients, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def close(client: asyncio.Task[None]) -> None:
            writer.transport.abort()
            with suppress(ValueError):
                self.clients.remove(client)

        if len(self.clients) >= MAX_CONNECTIONS:
            self.clients.pop(0).cancel()
        # With no allowance, `drain` returns only when the kernel has the whole reply.
        writer.transport.set_write_buffer_limits(0)
        self.clients.append(asyncio.create_task(self._serve(reader, writer)))
        self.clients[-1].add_done_callback(close)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = h11.Connection(h11.SERVER, MAX_REQUEST_BYTES)
        local_address, *_ = writer.get_extra_info("sockname") or ("",)
        with suppress(OSError):
            try:
                while request := await _next_request(connection, reader):
                    # No route takes a body, so a request that has one is the connection's last.
                    connection.next_event()
                    response = await self._answer(request, local_address)
                    await self._send(writer, _encode(connection, response, request.method))
                    if set(connection.states.values()) != {h11.DONE}:
                        return
                    connection.start_next_cycle()
                    await asyncio.sleep(0)  # Pipelined requests must not hold up detection.
            except h11.RemoteProtocolError as error:
                refusal = Response(b"", status=error.error_status_hint)
                await self._send(writer, _encode(connection, refusal, b"HEAD"))

    async def _answer(self, request: h11.Request, local_address: str) -> Response:
        try:
            target = urlsplit(request.target.decode("latin-1"))
        except ValueError:
            return Response(b"this is not a valid URL\n", status=HTTPStatus.BAD_REQUEST)
        if (handler := self._routes.get(unquote(target.path))) is None:
            return Response(b"there is no such page\n", status=HTTPStatus.NOT_FOUND)
        if request.method not in (b"GET", b"HEAD"):
            status, allowed = HTTPStatus.METHOD_NOT_ALLOWED, {"Allow": "GET, HEAD"}
            return Response(b"this server is read-only\n", status=status, headers=allowed)
        query = dict(parse_qsl(target.query, keep_blank_values=True))
        headers = {name.decode(): value.decode("latin-1") for name, value in request.headers}
        try:
            return await handler(HttpRequest(query, headers, local_address))
        except HttpError as error:
            return error.response
        except Exception:
            log.exception("cannot answer a request for %s", target.path)
            return Response(b"see the log\n", status=HTTPStatus.INTERNAL_SERVER_ERROR)

    async def _send(self, writer: asyncio.StreamWriter, reply: list[bytes]) -> None:
        if writer.is_closing():
            raise ConnectionResetError
        if len(self._sending) >= MAX_REPLIES:
            self._sending.pop(0).abort()
        self._sending.append(writer.transport)
        try:
            writer.writelines(reply)
            async with asyncio.timeout(MAX_SEND_SECONDS):
                await writer.drain()
        finally:
            with suppress(ValueError):
                self._sending.remove(writer.transport)


async def _next_request(
    connection: h11.Connection, reader: asyncio.StreamReader
) -> h11.Request | None:
    """Returns None when the client has closed the connection."""
    while (event := connection.next_event()) is h11.NEED_DATA:
        connection.receive_data(await reader.read(MAX_REQUEST_BYTES))
    return event if isinstance(event, h11.Request) else None


def _encode(connection: h11.Connection, response: Response, method: bytes) -> list[bytes]:
    headers = {
        "Content-Type": response.content_type,
        "Content-Length": str(len(response.body)),
        "Date": format_date_time(time.time()),
        **response.headers,
    }
    status = HTTPStatus(response.status)
    events: list[h11.Event] = [
        h11.Response(status_code=status.value, reason=status.phrase, headers=[*headers.items()])
    ]
    if method != b"HEAD":
        events.append(h11.Data(response.body))
    events.append(h11.EndOfMessage())
    return [part for event in events for part in connection.send_with_data_passthrough(event) or ()]
