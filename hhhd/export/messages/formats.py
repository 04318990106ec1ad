"""The body that each kind of receiver takes. In none can a name act as markup or a mention."""

import html
import json
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from hhhd.counting import SECOND
from hhhd.detect.events import rfc3339
from hhhd.export.messages import wording
from hhhd.export.messages.floods import Body, Flood, News
from hhhd.export.settings import WebhookSettings
from hhhd.export.site import Site
from hhhd.prefix import Prefix
from hhhd.units import printable

DIGEST_LINES = 8
ALERT_LIFETIME = 180 * SECOND
"""Alertmanager resolves an alert by itself if it is not renewed for this long."""

_LINE_CHARACTERS = 600
_VERBS = {"began": "began", "passed": "came and went", "ended": "ended", "acted": "mitigation"}


class _Chat(NamedTuple):
    limit: int
    """In UTF-16 code units, the strictest of the ways in which services count."""
    escape: Callable[[str], str]
    body: Callable[[str, WebhookSettings], Body]


_SUPPRESS_EMBEDS = 1 << 2
_CHATS = {
    "slack": _Chat(
        4000,
        lambda text: html.escape(text, quote=False),
        lambda text, _: {"text": text, "mrkdwn": False, "unfurl_links": False},
    ),
    "discord": _Chat(
        2000,
        lambda text: re.sub(r"[\\*_~`|\[\]<>#]", r"\\\g<0>", text),
        lambda text, _: {
            "content": text,
            "allowed_mentions": {"parse": []},
            "flags": _SUPPRESS_EMBEDS,
        },
    ),
    # With no parse_mode, nothing is markup.
    "telegram": _Chat(
        4096,
        str,
        lambda text, hook: {"chat_id": hook.chat, "text": text, "disable_web_page_preview": True},
    ),
}


def render(news: News, hook: WebhookSettings, site: Site, page: str, now: int) -> str | None:
    """The request's body, or None if there is nothing to say."""
    if hook.format == "alertmanager":
        floods = [*news.floods.values(), *(f for _, f in news.changes if not f.is_open)]
        return json.dumps([_alert(flood, site, page, now) for flood in floods]) if floods else None
    chat = _CHATS[hook.format]
    text = _message(_lines(news, hook, site, page), chat, site, page)
    return json.dumps(chat.body(text, hook)) if text else None


def inert(text: str) -> str:
    """One line, in which a space of no width breaks up whatever could be a mention or a link.

    Escaping is not enough: Telegram and Slack's look-alikes find mentions in plain text, and
    Alertmanager hands text on to any service.
    """
    line = printable(text)[:_LINE_CHARACTERS]
    return re.sub(r"[@<]|:(?=//)|\](?=\()", "\\g<0>\N{ZERO WIDTH SPACE}", line)


class _Line(NamedTuple):
    kind: str
    text: str
    link: str


def _lines(news: News, hook: WebhookSettings, site: Site, page: str) -> list[_Line]:
    lines = [
        _Line(kind, _describe(flood, site, was_told=kind != "passed"), _link(flood, page))
        for kind, flood in news.changes
        if kind != "merged"
    ]
    if hook.filter.mitigations:
        told = {action for _, flood in news.changes for action in flood.actions}
        actions = (action for action in news.actions if action["id"] not in told)
        lines += [_Line("acted", wording.acted(action, site.names), page) for action in actions]
    return sorted(lines, key=lambda line: list(_VERBS).index(line.kind))


def _message(lines: list[_Line], chat: _Chat, site: Site, page: str) -> str:
    def safe(text: str) -> str:
        return chat.escape(inert(text))

    if len(lines) < 2:
        return "".join(f"{safe(f'{site.name}: {each.text}')} {each.link}".strip() for each in lines)
    counts = Counter(line.kind for line in lines)
    tally = ", ".join(f"{count} {_VERBS[kind]}" for kind, count in counts.items())
    head = f"{safe(f'{site.name}: {len(lines)} alerts: {tally}.')} {page}".strip()
    for shown in range(min(len(lines), DIGEST_LINES), -1, -1):
        rest = [f"And {len(lines) - shown} more."] if lines[shown:] else []
        text = "\n".join([head, *(safe(line.text) for line in lines[:shown]), *rest])
        if len(text.encode("utf-16-le")) // 2 <= chat.limit:
            break
    return text


def _alert(flood: Flood, site: Site, page: str, now: int) -> Body:
    first = flood.first
    # Labels are the alert's identity, so they hold only what cannot change.
    labels = {key: first[key] for key in ("detector", "prefix")} | {"incident": first["id"]}
    labels |= {"alertname": "HhhdFlood", "instance": site.name, "severity": "warning"}
    annotations = {
        "summary": _describe(flood, site, was_told=True),
        "name": site.names.of(Prefix.parse(flood.lead.body["prefix"])),
    }
    end = rfc3339(now + ALERT_LIFETIME) if flood.is_open else flood.latest["time"]
    return {
        "labels": {key: inert(text) for key, text in labels.items()},
        "annotations": {key: inert(text) for key, text in annotations.items() if text},
        # Packets have a clock of their own, and an alert resolves only once its end is past.
        "startsAt": min(first["opened_at"], end, rfc3339(now)),
        "endsAt": end if flood.is_open else min(end, rfc3339(now)),
        **({"generatorURL": _link(flood, page)} if page else {}),
    }


def _describe(flood: Flood, site: Site, *, was_told: bool) -> str:
    if flood.is_open:
        return wording.began(flood, site.names)
    return wording.ended(flood, site.names, was_told=was_told)


def _link(flood: Flood, page: str) -> str:
    return page and f"{page.rstrip('/')}/#{flood.lead.body['id']}"
