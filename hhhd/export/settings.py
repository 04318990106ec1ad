"""What an operator can say about outputs and about what is kept. Durations are nanoseconds.

A bad value raises ValueError, with a message that never repeats a secret.
"""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import SplitResult, parse_qs, unquote, unquote_to_bytes, urlsplit

from hhhd.counting import SECOND
from hhhd.values import (
    DAY,
    HOUR,
    NOT_A_KEY,
    Key,
    Length4,
    Length6,
    Networks,
    NetworksOrAll,
    count,
    duration,
    size,
)

MAX_HOOKS = 32
MIN_QUOTA = 1 << 20
MQTT_NAME = "mqtt"
"""The broker's name among the outputs, which no hook may take."""

_MQTT_FIELD_BYTES = 65_535
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_PAGE = re.compile(r"https?://[\w.:/%~\[\]-]{1,200}", re.ASCII)
_VARIABLE_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)

Subject = Literal["prefixes", "incidents", "all"]
Format = Literal["json", "slack", "discord", "telegram", "alertmanager"]


class Secret:
    """Text that shows itself only when asked by name."""

    __slots__ = ("_value",)

    def __init__(self, value: str) -> None:
        self._value = value

    def reveal(self) -> str:
        return self._value

    def __repr__(self) -> str:
        return "<hidden>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and self._value == other._value

    def __hash__(self) -> int:
        return hash(self._value)


def _show_url(url: Secret) -> str:
    """Only the scheme, the host and the port are shown, since any other part may be a secret."""
    origin = _origin(url)
    return origin if origin == url.reveal() else f"{origin} <rest hidden>"


Url = Annotated[Secret, Key(show=_show_url)]
Timeout = Annotated[int, duration(SECOND // 1000, HOUR)]


@dataclass(frozen=True, slots=True)
class TlsSettings:
    ca_file: Path | None = None
    """These authorities are trusted in place of the system's."""
    cert_file: Path | None = None
    key_file: Path | None = None
    """This is needed unless `cert_file` holds the key too."""
    key_password: Secret | None = None

    def __post_init__(self) -> None:
        if (self.key_file or self.key_password) and not self.cert_file:
            raise ValueError("a client key needs its certificate: set cert_file")


@dataclass(frozen=True, slots=True)
class Filter:
    """What a hook hears of. Whatever it hears begin, it also hears end."""

    events: Subject = "prefixes"
    updates: bool = True
    detectors: tuple[str, ...] = ()
    """An empty list allows all."""
    networks: NetworksOrAll = ()
    """The hook hears only of prefixes inside these."""
    min_prefix: Length4 = 16
    min_prefix6: Length6 = 32
    never_touch: Networks = ()
    """The hook hears of no prefix that overlaps one of these."""
    max_active: Annotated[int, count(1)] = 100
    """How many alerts the hook may have heard begin and not yet end."""
    mitigations: bool = False
    acts: bool = True
    """A hook that may block what it hears of is told nothing that is off limits or unsure."""


UNGUARDED = Filter(min_prefix=0, min_prefix6=0, max_active=2**53, acts=False)
"""The defaults of an output that only passes the news on."""


@dataclass(frozen=True, slots=True)
class MqttSettings:
    url: Url
    """mqtt://[user[:password]@]host[:port], or mqtts://."""
    instance: Annotated[str, NOT_A_KEY] = ""
    """The second level of every topic. If it is empty, the host's name is used."""
    username: str | None = None
    """This and `password` win over those in the URL."""
    password: Secret | None = None
    tls: TlsSettings = TlsSettings()
    events: Subject = "all"
    mitigations: bool = False

    def __post_init__(self) -> None:
        url = _split(self.url, "mqtt", self.tls)
        if url.path.strip("/") or url.query or url.fragment:
            raise ValueError(
                "a broker's URL ends with its host or port; "
                "in a password, write / ? # as %2F %3F %23"
            )
        if (self.password or url.password) and not (self.username or url.username):
            raise ValueError("MQTT sends a password only with a user name: set username")
        user, password = self.login
        if not user.isprintable():
            raise ValueError("a user name is printable text")
        if max(len(user.encode()), len(password)) > _MQTT_FIELD_BYTES:
            raise ValueError(f"a user name or a password is at most {_MQTT_FIELD_BYTES:,} bytes")

    @property
    def login(self) -> tuple[str, bytes]:
        """The user name and the password, which to MQTT is any bytes. Either may be empty."""
        url = urlsplit(self.url.reveal())
        user = self.username or unquote(url.username or "")
        if self.password:
            return user, self.password.reveal().encode()
        return user, unquote_to_bytes(os.fsencode(url.password or ""))

    @property
    def address(self) -> str:
        """The part of the URL that is safe to show."""
        return _origin(self.url)

    @property
    def filter(self) -> Filter:
        return replace(UNGUARDED, events=self.events, mitigations=self.mitigations)


@dataclass(frozen=True, slots=True)
class WebhookSettings:
    name: Annotated[str, NOT_A_KEY]
    url: Url
    headers: tuple[tuple[str, Secret], ...] = ()
    tls: TlsSettings = TlsSettings()
    timeout: Timeout = 10 * SECOND
    format: Format = "json"
    """Every format but `json` is for people."""
    chat_id: str | None = None
    proxy: Url | None = None
    """The URL of an HTTP proxy: http://[user:password@]host:port."""
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        url = _split(self.url, "http", self.tls)
        if self.proxy:
            _split(self.proxy, "http", TlsSettings())
        if self.format == "telegram" and not self.chat:
            raise ValueError("Telegram must be told which chat to write to: set chat_id")
        if self.format != "telegram" and self.chat_id:
            raise ValueError("chat_id is used only with `format: telegram`")
        if self.format != "json" and self.filter.events == "prefixes":
            raise ValueError("a message for people is about an incident: leave filter.events out")
        for name, value in self.headers:
            if not _HEADER_NAME.fullmatch(name):
                raise ValueError("a header's name is one word, such as Authorization")
            if not value.reveal().isprintable():
                raise ValueError(f"the header {name} holds a line break or control character")
            if name.lower() == "authorization" and url.username is not None:
                raise ValueError("give a user in the URL or an Authorization header, not both")

    @property
    def endpoint(self) -> str:
        """The URL to post to, which may hold secrets."""
        url = self.url.reveal()
        if self.format == "alertmanager" and not (parts := urlsplit(url)).path.strip("/"):
            return parts._replace(path="/api/v2/alerts").geturl()
        return url

    @property
    def chat(self) -> str:
        """The id of the Telegram chat, which may also be given in the URL."""
        return self.chat_id or parse_qs(urlsplit(self.url.reveal()).query).get("chat_id", [""])[0]

    @property
    def address(self) -> str:
        """The part of the URL that is safe to show."""
        return _origin(self.url)


@dataclass(frozen=True, slots=True)
class CommandSettings:
    name: Annotated[str, NOT_A_KEY]
    command: tuple[str, ...]
    """The program and its arguments, which any local user can see: secrets go in `env`."""
    env: tuple[tuple[str, Secret], ...] = ()
    timeout: Timeout = 10 * SECOND
    batch: Annotated[int, count(1, 1000)] = 1
    """The most events for one run, since starting a program takes a millisecond or more."""
    filter: Filter = Filter()

    def __post_init__(self) -> None:
        if not self.command or not self.command[0]:
            raise ValueError("a command needs a program to run")
        if not all(_VARIABLE_NAME.fullmatch(name) for name, _ in self.env):
            raise ValueError("a variable's name is letters, digits and _")
        if any("\0" in text for text in (*self.command, *(v.reveal() for _, v in self.env))):
            raise ValueError("an argument or a variable cannot hold a NUL character")


HookSettings = WebhookSettings | CommandSettings


@dataclass(frozen=True, slots=True)
class OutputSettings:
    mqtt: MqttSettings | None = None
    hooks: tuple[HookSettings, ...] = ()
    outbox: Annotated[int, count(1, 100_000)] = 10_000
    """How many undelivered events each output keeps."""
    max_series: Annotated[int, count(0, 100_000)] = 4096
    """The cap on Prometheus series that name a prefix, and again on those that name an exporter."""
    page: str | None = None
    """The URL at which people reach the page, if it is not the one that the daemon listens on."""

    def __post_init__(self) -> None:
        if self.page is not None and not _PAGE.fullmatch(self.page):
            raise ValueError("page must be a short URL such as https://hhhd.example.net")
        names = [MQTT_NAME, *(hook.name for hook in self.hooks)]
        if len(self.hooks) > MAX_HOOKS:
            raise ValueError(f"there can be at most {MAX_HOOKS} hooks")
        if len(set(names)) < len(names):
            raise ValueError(f"each hook needs a name of its own, other than {MQTT_NAME!r}")


@dataclass(frozen=True, slots=True)
class ArchiveSettings:
    """Where sampled headers are saved, as one pcap for each sample."""

    directory: Path
    quota: Annotated[int, size(MIN_QUOTA)] = 64 << 20
    """The oldest samples are deleted to stay within this size."""


@dataclass(frozen=True, slots=True)
class HistorySettings:
    """A closed incident is forgotten as soon as either limit is passed."""

    retention: Annotated[int, duration(SECOND)] = 30 * DAY
    incidents: Annotated[int, count(0, 10_000)] = 1000


def _split(url: Secret, plain_scheme: str, tls: TlsSettings) -> SplitResult:
    form = f"the URL must look like {plain_scheme}://host:port or {plain_scheme}s://host:port"
    try:
        parts = urlsplit(url.reveal())
        host = (parts.hostname or "").encode("idna")
        valid = host and parts.port != 0 and parts.scheme in (plain_scheme, f"{plain_scheme}s")
    except ValueError:
        valid = False  # The parser's own message quotes the URL.
    if not valid:
        raise ValueError(form)
    if parts.scheme == plain_scheme and tls != TlsSettings():
        raise ValueError(f"certificates are used only with {plain_scheme}s://")
    return parts


def _origin(url: Secret) -> str:
    parts = urlsplit(url.reveal())
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"
