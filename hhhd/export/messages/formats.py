"""The body that each kind of receiver takes. In none can a name act as markup or a mention."""

import html
import json
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from hhhd.counting import SECOND
from hhhd.detect.events import rfc3339
from hhhd.export.alerts import FloodEvent
from hhhd.export.messages.news import News, at_present
from hhhd.export.notice import Notice
from hhhd.export.settings import WebhookSettings
from hhhd.export.site import Site
from hhhd.flood import Flood
from hhhd.units import printable
from hhhd.wording import floods as wording

DIGEST_LINES = 8
ALERT_LIFETIME = 180 * SECOND
"""Alertmanager resolves an alert by itself if it is not renewed for this long."""
TEST_EVENT = "flood_test"

_LINE_CHARACTERS = 850
_VERBS = {
    "began": "began",
    "changed": "changed",
    "passed": "came and went",
    "ended": "ended",
    "acted": "mitigation",
}


class _Chat(NamedTuple):
    limit: int
    """In UTF-16 code units, the strictest of the ways in which services count."""
    escape: Callable[[str], str]
    body: Callable[[str, WebhookSettings], dict[str, Any]]


_SUPPRESS_EMBEDS = 1 << 2
_CHATS = {
    "slack": _Chat(
        4000,
        lambda text: html.escape(text, quote=False),
        lambda text, _: {"text": text, "mrkdwn": False, "unfurl_links": False},
    ),
    "discord": _Chat(
        2000,
        # Without its colons escaped, the :100: of an IPv6 prefix becomes an emoji.
        lambda text: re.sub(r"[\\*_~`|\[\]<>#]|:(?=\S)", r"\\\g<0>", text),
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


def chat_body(
    news: News, open_floods: Mapping[str, Flood], hook: WebhookSettings, site: Site
) -> str:
    lines = []
    told: set[str] = set()
    for turn, event in news.turns:
        if turn != "merged":
            present = at_present(event, open_floods)
            lines.append(_Line(turn, _describe(turn, present, site), _link(event, site)))
            # A line about a flood already says how its rules stand, unless it tells of the end.
            if not event.reason:
                told |= {rule.mitigation.id for rule in present.flood.rules}
    for action in news.actions:
        if action.id not in told:
            lines.append(_Line("acted", _describe_action(action, site), site.page))
    lines.sort(key=lambda line: list(_VERBS).index(line.kind))
    chat = _CHATS[hook.format]
    return json.dumps(chat.body(_message(lines, chat, site), hook))


def alertmanager_body(events: Iterable[FloodEvent], site: Site, now: int) -> str:
    return json.dumps([_alert(event, site, now) for event in events])


def inert(text: str) -> str:
    """One line, in which a space of no width breaks up whatever could be a mention or a link.

    Escaping is not enough: Telegram and Slack's look-alikes find mentions in plain text, and
    Alertmanager hands text on to any service.
    """
    line = printable(text)[:_LINE_CHARACTERS]
    return re.sub(r"@|<(?![\d ])|:(?=//)|\](?=\()", "\\g<0>\N{ZERO WIDTH SPACE}", line)


class _Line(NamedTuple):
    kind: str
    text: str
    link: str


def _message(lines: list[_Line], chat: _Chat, site: Site) -> str:
    def safe(text: str) -> str:
        return chat.escape(inert(text))

    if len(lines) < 2:
        return "".join(f"{safe(f'{site.name}: {each.text}')} {each.link}".strip() for each in lines)
    counts = Counter(line.kind for line in lines)
    tally = ", ".join(f"{count} {_VERBS[kind]}" for kind, count in counts.items())
    head = f"{safe(f'{site.name}: {len(lines)} alerts: {tally}.')} {site.page}".strip()
    for shown in range(min(len(lines), DIGEST_LINES), -1, -1):
        rest = [f"And {len(lines) - shown} more."] if lines[shown:] else []
        text = "\n".join([head, *(safe(line.text) for line in lines[:shown]), *rest])
        if len(text.encode("utf-16-le")) // 2 <= chat.limit:
            break
    return text


def _alert(event: FloodEvent, site: Site, now: int) -> dict[str, Any]:
    flood = event.flood
    # Labels are the alert's identity, so they hold only what not even a takeover changes.
    labels = {
        "alertname": "HhhdFlood",
        "severity": "warning",
        "instance": event.instance,
        "incident": flood.id,
        "detector": flood.first_detector,
        "prefix": str(flood.first_prefix),
    }
    annotations = {
        "summary": _describe("ended" if event.reason else "began", event, site),
        "name": site.names.of(flood.prefix),
        "verdict": flood.signature.verdict.kind if flood.signature else "",
    }
    # Packets have a clock of their own, and an alert resolves only once its end is past.
    end = min(event.time, now) if event.reason else now + ALERT_LIFETIME
    return {
        "labels": {key: inert(text) for key, text in labels.items()},
        "annotations": {key: inert(text) for key, text in annotations.items() if text},
        "startsAt": rfc3339(min(flood.began_at, end, now)),
        "endsAt": rfc3339(end),
        **({"generatorURL": _link(event, site)} if site.page else {}),
    }


def _describe(turn: str, event: FloodEvent, site: Site) -> str:
    flood, names = event.flood, site.names
    if event.reason:
        was_told = turn != "passed"
        return wording.describe_end(flood, names, event.time, event.reason, was_told=was_told)
    if turn == "changed":
        return wording.describe_rule_change(flood, names)
    if event.event == TEST_EVENT:
        return wording.describe_beginning(flood, names, "Test alert: heavy traffic")
    return wording.describe_beginning(flood, names)


def _describe_action(action: Notice, site: Site) -> str:
    return wording.sentences(f"{site.names.label(action.prefix)}: {action.body()['text']}")


def _link(event: FloodEvent, site: Site) -> str:
    return site.page and f"{site.page.rstrip('/')}/#{event.id}"
