"""Keeps other sites' scripts from reading a daemon on loopback through a name that they control."""

import ipaddress
import re
from collections.abc import Callable
from functools import partial

from hhhd.httpd import Handler, HttpError, HttpRequest, Response

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[^:\[\]]+?)\.?)(?::\d*)?")
_EVERYWHERE = ("", "0.0.0.0", "::")


def host_guard(listen_host: str) -> Callable[[Handler], Handler]:
    """While the listener is on loopback, the Host header must name this machine."""
    names = {"localhost", listen_host.lower().rstrip(".")}

    def is_ours(header: str) -> bool:
        match = _HOST.fullmatch(header.lower())
        host = (match["ipv6"] or match["name"]) if match else ""
        return host in names or _is_loopback(host)

    async def guarded(handler: Handler, request: HttpRequest) -> Response:
        # A browser always sends the header, so a request without one does not come from a page.
        header = request.headers.get("host")
        is_foreign = header is not None and not is_ours(header)
        is_on_loopback = not request.local_address or _is_loopback(request.local_address)
        if is_foreign and is_on_loopback and listen_host not in _EVERYWHERE:
            raise HttpError(
                403,
                "hhhd listens on loopback and answers only to localhost. "
                "Have the proxy send that as the Host header.",
            )
        return await handler(request)

    return lambda handler: partial(guarded, handler)


def _is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
