"""Posts to a URL."""

import asyncio
import base64
import re
import ssl
import time
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import parse_qs, unquote, urlsplit

import aiohttp

from hhhd import __version__
from hhhd.counting import SECOND
from hhhd.export.delivery.failures import RefusedError, UnavailableError, explain
from hhhd.export.hooks.reply import reason, retry_after
from hhhd.export.settings import WebhookSettings

# These blame the event. Any other status blames the receiver or the settings, which can mend.
_REFUSALS = frozenset(
    {
        HTTPStatus.BAD_REQUEST,
        HTTPStatus.CONFLICT,
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
        HTTPStatus.UNPROCESSABLE_ENTITY,
    }
)
_HEADERS = {"Content-Type": "application/json", "User-Agent": f"hhhd/{__version__}"}
_IDLE_SECONDS = 0.5
"""A connection serves a burst of events, and is given up before a server would find it stale."""
_REASON_BYTES, _REASON_SECONDS = 4096, 1.0
_SHORTEST_SECRET = 6
"""Hiding shorter parts of a URL, such as `api`, would only garble a reason."""


class Webhook:
    def __init__(self) -> None:
        self._session: aiohttp.ClientSession | None = None

    async def post(self, settings: WebhookSettings, tls: ssl.SSLContext | None, body: str) -> str:
        """Gives the answer in words. Raises `RefusedError` or `UnavailableError`."""
        self._session = self._session or aiohttp.ClientSession(
            headers=_HEADERS,
            connector=aiohttp.TCPConnector(keepalive_timeout=_IDLE_SECONDS),
            cookie_jar=aiohttp.DummyCookieJar(),
        )
        try:
            async with self._session.post(
                settings.endpoint,
                params=_parameters(settings),
                proxy=settings.proxy.reveal() if settings.proxy else None,
                data=body.encode(),
                headers=[(name, value.reveal()) for name, value in settings.headers],
                allow_redirects=False,
                ssl=tls or True,
                timeout=aiohttp.ClientTimeout(total=settings.timeout / SECOND),
            ) as response:
                answer = f"{settings.address} answered {response.status}"
                if 200 <= response.status < 300:
                    return answer
                said = await _start_of_body(response)
        except aiohttp.ClientHttpProxyError as error:
            raise UnavailableError(
                f"{settings.address}: its proxy answered {error.status}"
            ) from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # aiohttp's own messages quote the URL.
            cause = error if isinstance(error, TimeoutError) else error.__cause__ or error
            is_proxy = isinstance(error, aiohttp.ClientProxyConnectionError)
            peer = f"the proxy for {settings.address}" if is_proxy else settings.address
            raise UnavailableError(f"{peer}: {explain(cause)}") from None
        if 300 <= response.status < 400:
            raise UnavailableError(f"{answer}, and redirects are not followed: set the final URL")
        if why := reason(said, _secrets(settings)):
            answer += f": {why}"
        failure = RefusedError if response.status in _REFUSALS else UnavailableError
        raise failure(answer, retry_after(response.headers.get("Retry-After"), said, time.time()))

    async def close(self) -> None:
        session, self._session = self._session, None
        if session:
            await session.close()


def _parameters(settings: WebhookSettings) -> dict[str, str]:
    """Unless it is asked to wait, Discord answers 204 even for a message that it then loses."""
    if settings.format == "discord" and "wait" not in parse_qs(urlsplit(settings.endpoint).query):
        return {"wait": "true"}
    return {}


async def _start_of_body(response: aiohttp.ClientResponse) -> bytes:
    body = b""
    with suppress(aiohttp.ClientError, OSError):
        async with asyncio.timeout(_REASON_SECONDS):
            while more := await response.content.read(_REASON_BYTES - len(body)):
                body += more
    return body


def _secrets(settings: WebhookSettings) -> set[str]:
    """All that a receiver or a proxy could give away by quoting our request."""
    urls = [urlsplit(url.reveal()) for url in (settings.url, settings.proxy) if url]
    texts = [value.reveal() for _, value in settings.headers]
    for url in urls:
        login = unquote(url.netloc.rpartition("@")[0])
        encoded = base64.b64encode(login.encode(errors="replace")).decode()
        texts += [url.path, url.query, login, encoded]
    words = {word for text in texts for word in re.split(r"[\s/&=:]", text)}
    words |= set(map(unquote, words))
    passwords = {unquote(url.password or "") for url in urls}
    return {word for word in words if len(word) >= _SHORTEST_SECRET} | passwords
