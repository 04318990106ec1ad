"""What an operator can say about a cluster. Durations are nanoseconds.

A bad value raises ValueError, with a message that never repeats a secret.
"""

import re
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Annotated, NamedTuple
from urllib.parse import unquote, urlsplit

from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.export.settings import Secret, TlsSettings
from hhhd.values import Key, Value, count, duration

_NAME = re.compile(r"[\w-]{1,64}", re.ASCII)
_DEFAULT_PORT = 4222


def require_libraries() -> None:
    if not all(map(find_spec, ("nats", "nkeys", "msgspec"))):
        raise InputError("sensors need the extra for NATS: pip install 'hhhd[nats]'")


def is_name(text: str) -> bool:
    """Whether the text can stand as one token of a subject."""
    return _NAME.fullmatch(text) is not None


def parse_name(text: str) -> str:
    if not is_name(text):
        raise ValueError("a name is 1 to 64 letters, digits, hyphens and underscores")
    return text


class Server(NamedTuple):
    host: str
    port: int
    is_tls: bool = False
    user: str = ""
    """A user with no password is a token."""
    password: Secret | None = None

    @classmethod
    def parse(cls, url: Secret) -> "Server":
        try:
            parts = urlsplit(url.reveal())
            host, port = parts.hostname or "", parts.port
            is_bare = not (parts.path.strip("/") or parts.query or parts.fragment)
            valid = host.encode("idna") and port != 0 and is_bare
        except ValueError:
            valid = False  # The parser's own message quotes the URL.
        if not valid or parts.scheme not in ("nats", "tls"):
            raise ValueError("the URL must look like nats://host:port or tls://host:port")
        password = Secret(unquote(parts.password)) if parts.password else None
        user = unquote(parts.username or "")
        return cls(host, port or _DEFAULT_PORT, parts.scheme == "tls", user, password)

    def __str__(self) -> str:
        """The part of the URL that is safe to show."""
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'tls' if self.is_tls else 'nats'}://{host}:{self.port}"


def _show_server(url: Secret) -> str:
    server = Server.parse(url)
    return f"{server} <rest hidden>" if server.user else str(server)


@dataclass(frozen=True, slots=True)
class ClusterSettings:
    servers: tuple[Annotated[Secret, Key(show=_show_server)], ...] = ()
    """The URLs of NATS servers. With none, there is no cluster."""
    name: Annotated[str, Value(parse_name)] = "default"
    """The name keeps clusters apart that share their servers."""
    username: str | None = None
    """This and `password` win over those in a URL."""
    password: Secret | None = None
    credentials: Secret | None = None
    """The text of a .creds file, or an NKey's seed."""
    tls: TlsSettings = field(default_factory=TlsSettings)
    max_delay: Annotated[int, duration(SECOND // 10, 10 * SECOND)] = SECOND
    """The longest that the detector waits for a packet sensor."""
    max_skew: Annotated[int, duration(SECOND // 1000, 10 * SECOND)] = SECOND // 200
    forget_after: Annotated[int, duration(SECOND)] = 300 * SECOND
    """For how long a missing sensor keeps alerts from clearing."""
    replicas: Annotated[int, count(1, 5)] | None = None
    """How many copies a new stream has. None means three, or one on a lone server."""

    def __post_init__(self) -> None:
        schemes = {Server.parse(url).is_tls for url in self.servers}
        if len(schemes) > 1:
            raise ValueError("either every URL begins with tls://, or none does")
        if False in schemes and self.tls != TlsSettings():
            raise ValueError("certificates are used only with tls://")
        if self.credentials and (self.username or self.password):
            raise ValueError("credentials take the place of a username and a password")
