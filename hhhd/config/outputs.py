"""The `outputs` section, and the secrets in it."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, get_args

from hhhd.config.kinds import (
    NETWORK,
    PATH,
    SHORTEST_PREFIXES,
    SWITCH,
    TEXT,
    Entry,
    ListOf,
    Pairs,
    Section,
    choice,
    count,
    duration,
)
from hhhd.config.text import read_text
from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.export.settings import (
    MAX_BATCH,
    MAX_OUTBOX,
    MAX_SERIES,
    UNGUARDED,
    CommandSettings,
    Filter,
    Format,
    HookSettings,
    MqttSettings,
    OutputSettings,
    Secret,
    Subject,
    TlsSettings,
    WebhookSettings,
)

MAX_SECRET_BYTES = 65_536


class _SecretText:
    """The text itself, {file: PATH} or {env: NAME}."""

    def read(self, entry: Entry) -> Secret:
        if not isinstance(entry.node.value, dict):
            return Secret(entry.text())
        match list(entry.children().items()):
            case [("file", source)]:
                text = self._from_file(source)
            case [("env", source)]:
                text = os.environ.get(TEXT.read(source), "")
            case _:
                raise entry.error("expected text in quotes, {file: PATH} or {env: NAME}")
        if not text:
            raise source.error(f"{source.text()} is not set, or is empty")
        if any("\ud800" <= character <= "\udfff" for character in text):
            raise source.error(f"{source.text()} does not hold UTF-8 text")
        return Secret(text)

    def _from_file(self, entry: Entry) -> str:
        path = PATH.read(entry)
        if credentials := os.environ.get("CREDENTIALS_DIRECTORY"):
            credential = Path(credentials, entry.text())
            path = credential if os.path.exists(credential) else path
        try:
            return read_text(path, MAX_SECRET_BYTES).rstrip("\n")
        except InputError as error:
            raise entry.error(str(error)) from None

    def show(self, value: Secret) -> str:
        return repr(value)


SECRET = _SecretText()
_EVENTS = choice(*get_args(Subject))
TLS = Section(
    TlsSettings, {"ca_file": PATH, "cert_file": PATH, "key_file": PATH, "key_password": SECRET}
)


class _Service(Section):
    """Of a URL only the scheme, host and port are shown: any other part may be a secret."""

    def show(self, value: MqttSettings | WebhookSettings) -> dict[str, Any]:
        is_whole = value.address == value.url.reveal()
        return super().show(value) | {"url": value.address + ("" if is_whole else " <rest hidden>")}


_MQTT = _Service(
    MqttSettings,
    {
        "url": SECRET,
        "username": TEXT,
        "password": SECRET,
        "tls": TLS,
        "events": _EVENTS,
        "mitigations": SWITCH,
    },
    required=("url",),
)


def _filter(**given: Any) -> Filter:
    # A hook that would hear even of 0.0.0.0/0 and ::/0 cannot be one that blocks.
    hears_all = given.get("min_prefix") == given.get("min_prefix6") == 0
    return replace(Filter() if given.get("acts", not hears_all) else UNGUARDED, **given)


_FILTER = Section(
    _filter,
    {
        "events": _EVENTS,
        "updates": SWITCH,
        "detectors": ListOf(TEXT),
        "networks": ListOf(NETWORK),
        **SHORTEST_PREFIXES,
        "never_touch": ListOf(NETWORK),
        "max_active": count(1),
        "mitigations": SWITCH,
        "acts": SWITCH,
    },
)
_TIMEOUT = duration(SECOND // 1000, 3600 * SECOND)
_FORMAT = choice(*get_args(Format))
_WEBHOOK = _Service(
    WebhookSettings,
    {
        "url": SECRET,
        "headers": Pairs(SECRET),
        "tls": TLS,
        "timeout": _TIMEOUT,
        "format": _FORMAT,
        "chat_id": TEXT,
        "proxy": SECRET,
        "filter": _FILTER,
    },
    required=("url",),
)


_for_people = partial(_filter, events="incidents", acts=False)
_MESSAGES = replace(_WEBHOOK, keys={**_WEBHOOK.keys, "filter": replace(_FILTER, build=_for_people)})


class _Arguments(ListOf):
    def read(self, entry: Entry) -> tuple[str, ...]:
        if isinstance(entry.node.value, str) and " " in entry.node.value:
            raise entry.error("no shell splits it into words: write [program, argument, ...]")
        return super().read(entry)


_COMMAND = Section(
    CommandSettings,
    {
        "command": _Arguments(TEXT),
        "env": Pairs(SECRET),
        "timeout": _TIMEOUT,
        "batch": count(1, MAX_BATCH),
        "filter": _FILTER,
    },
    required=("command",),
)


class _Hooks:
    def read(self, entry: Entry) -> tuple[HookSettings, ...]:
        return tuple(self._hook(name, hook) for name, hook in entry.named().items())

    def _hook(self, name: str, entry: Entry) -> Any:
        keys = entry.children()
        if ("url" in keys) == ("command" in keys):
            raise entry.error("a hook has either a 'url' or a 'command'")
        if "command" in keys:
            return _COMMAND.read(entry, name=name)
        if "format" in keys and _FORMAT.read(keys["format"]) != "json":
            return _MESSAGES.read(entry, name=name, filter=_for_people())
        return _WEBHOOK.read(entry, name=name)

    def show(self, value: tuple[HookSettings, ...]) -> dict[str, Any]:
        return {
            hook.name: (_WEBHOOK if isinstance(hook, WebhookSettings) else _COMMAND).show(hook)
            for hook in value
        }


OUTPUTS = Section(
    OutputSettings,
    {
        "mqtt": _MQTT,
        "hooks": _Hooks(),
        "outbox": count(1, MAX_OUTBOX),
        "max_series": count(0, MAX_SERIES),
        "page": TEXT,
    },
)
