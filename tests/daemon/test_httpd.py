"""The HTTP server on loopback, with clients that are polite, slow or wrong."""

import asyncio
import socket
import threading
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest
import uvloop

from hhhd import httpd
from tests.support.servers import wait_until


async def echo(request):
    if "refuse" in request.query:
        raise httpd.HttpError(400, request.query["refuse"])
    return httpd.Response(f"{request.query['say']} {request.headers['host']}".encode())


async def huge(request):
    return httpd.Response(bytes(20_000_000))


@pytest.fixture
def server():
    loop, server = uvloop.new_event_loop(), httpd.HttpServer({"/echo": echo, "/huge": huge})
    listening = socket.create_server(("127.0.0.1", 0))
    server.address = listening.getsockname()
    loop.run_until_complete(server.start(listening))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    yield server
    asyncio.run_coroutine_threadsafe(server.stop(), loop).result()
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()


def connect(server, request=b""):
    client = socket.create_connection(server.address, 30)
    client.sendall(request)
    return client


def stuck_client(server):
    client = connect(server, b"GET /huge HTTP/1.1\r\nHost: a\r\n\r\n")
    assert client.recv(4) == b"HTTP"
    return client


def test_one_connection_carries_many_requests(server, caplog):
    with closing(HTTPConnection(*server.address, timeout=30)) as client:

        def ask(method, path, **headers):
            client.request(method, path, headers={"Host": "a"} | headers)
            reply = client.getresponse()
            return reply.status, reply.read()

        assert ask("GET", "/echo?say=a%2Fb") == (200, b"a/b a")
        assert ask("HEAD", "/echo?say=x") == (200, b"")
        assert ask("GET", "/echo?say=x", Upgrade="h2c") == (200, b"x a")
        assert ask("GET", "/echo?refuse=no") == (400, b"no\n")
        assert [ask(*each)[0] for each in (("GET", "/no"), ("POST", "/echo"))] == [404, 405]
        assert ask("GET", "/echo")[0] == 500
        assert len(ask("GET", "/huge")[1]) == 20_000_000
    assert "cannot answer a request for /echo" in caplog.text


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (b"GET /echo?say=x HTTP/1.0\r\nHost: a\r\n\r\n", b"200"),
        (b"POST /echo HTTP/1.1\r\nHost: a\r\nContent-Length: 1000000000\r\n\r\n", b"405"),
        (b"GET //[ HTTP/1.0\r\n\r\n", b"400"),
        (b"\x16\x03\x01 hello\r\n\r\n", b"400"),
        (b"HEAD /echo HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\nz\r\n", b"400"),
        (b"GET /" + b"a" * httpd.MAX_REQUEST_BYTES, b"431"),
    ],
    ids=["old", "body", "url", "tls", "chunk", "long"],
)
def test_some_requests_are_the_last_of_their_connection(server, caplog, request_, status):
    with connect(server, request_) as client, client.makefile("rb") as reply:
        assert reply.read().split()[1] == status
    assert not caplog.text


def test_stuck_clients_are_cut_off_and_shut_no_one_out(server, monkeypatch):
    monkeypatch.setattr(httpd, "MAX_REPLIES", 3)
    with ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(stuck_client(server))
        wait_until(lambda: len(server.clients) == 3, "the oldest to be cut off")


def test_a_reply_that_is_not_read_in_time_is_dropped(server, monkeypatch):
    monkeypatch.setattr(httpd, "MAX_SEND_SECONDS", 0.1)
    with stuck_client(server):
        wait_until(lambda: not server.clients, "the client to be cut off")
