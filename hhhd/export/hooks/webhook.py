"""Posts to a URL."""

import asyncio
import base64
import re
import ssl
import time
from contextlib import suppress
from http import HTTPStatus
from urllib.parse import unquote, urlsplit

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
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # aiohttp's own messages quote the URL.
            cause = error if isinstance(error, TimeoutError) else error.__cause__ or error
            raise UnavailableError(f"{settings.address}: {explain(cause)}") from None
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


async def _start_of_body(response: aiohttp.ClientResponse) -> bytes:
    body = b""
    with suppress(aiohttp.ClientError, OSError):
        async with asyncio.timeout(_REASON_SECONDS):
            while more := await response.content.read(_REASON_BYTES - len(body)):
                body += more
    return body


def _secrets(settings: WebhookSettings) -> set[str]:
    """All that a receiver which quotes our request could give away."""
    url = urlsplit(settings.url.reveal())
    login = unquote(url.netloc.rpartition("@")[0])
    texts = [url.path, url.query, login, base64.b64encode(login.encode(errors="replace")).decode()]
    texts += [value.reveal() for _, value in settings.headers]
    words = {word for text in texts for word in re.split(r"[\s/&=:]", text)}
    words |= set(map(unquote, words))
    return {word for word in words if len(word) >= _SHORTEST_SECRET} | {unquote(url.password or "")}
