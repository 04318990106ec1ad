"""The live page and its JSON API. Nothing costly happens until a browser asks."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from hhhd.counting import SECOND, Interval
from hhhd.detect.events import SCHEMA, Event
from hhhd.detect.incidents.events import Incident
from hhhd.detect.status import Traffic
from hhhd.export.settings import HistorySettings
from hhhd.export.snapshot import Snapshot
from hhhd.export.store import Store
from hhhd.export.web.curves import MAX_FOLLOWED, Curves
from hhhd.export.web.document import document, policy
from hhhd.export.web.guard import host_guard
from hhhd.export.web.history import History
from hhhd.export.web.picture import names_in, past_floods, picture
from hhhd.export.web.replies import Body, SharedReply
from hhhd.export.web.timeline import Timeline
from hhhd.httpd import HttpError, Request, Response, Routes

MAX_HISTORY_PAGE = 100

_HISTORY_IN_VIEW = 25
_ACTIONS_IN_VIEW = 50
_SAMPLE_SECONDS = 1
_TIDY_SECONDS = 60
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Vary": "Accept-Encoding",
    "X-Content-Type-Options": "nosniff",
}


class Page:
    """Call it on the event loop's thread."""

    def __init__(
        self,
        snapshot: Callable[[], Snapshot],
        traffic: Callable[[], Mapping[str, Sequence[Traffic]]],
        store: Store,
        history: HistorySettings,
    ) -> None:
        self.history = History(store, history)
        self.open_incidents: Callable[[int], Sequence[Incident]] = lambda most: ()
        """At least so many of the heaviest, with their rates."""
        self._snapshot = snapshot
        self._traffic = traffic
        self._timelines: dict[str, Timeline] = {}
        self.curves = Curves(MAX_FOLLOWED + _HISTORY_IN_VIEW)
        self._sampled_at = self._tidied_at = -math.inf
        self._status = SharedReply(lambda: snapshot().as_json)
        self._view = SharedReply(self._prepare_view)

    def mount(self, routes: Routes, listen_host: str) -> None:
        guard = host_guard(listen_host)
        routes["/"] = guard(self._get_page)
        routes["/api/v1/status"] = guard(self._get_status)
        routes["/api/v1/view"] = guard(self._get_view)
        routes["/api/v1/history"] = guard(self._get_history)

    def observe(self, interval: Interval, detectors: Sequence[str], events: list[Event]) -> None:
        for name, counts in zip(detectors, interval.counts, strict=True):
            if name not in self._timelines:
                self._timelines[name] = Timeline(SECOND, whole=False)
            self._timelines[name].add(interval, counts)
        if events:
            self.history.record(events)
        # Flows trail packets, so neither clock will do for both.
        if (now := time.monotonic()) - self._sampled_at >= _SAMPLE_SECONDS:
            self._sampled_at = now
            self.curves.sample(time.time_ns(), self.open_incidents(MAX_FOLLOWED))
        if now - self._tidied_at > _TIDY_SECONDS:
            self._tidied_at = now
            self.history.expire(interval.end + interval.epoch)

    @cached_property
    def _page(self) -> Body:
        return Body.of("text/html", document())

    async def _get_page(self, request: Request) -> Response:
        headers = {"Content-Security-Policy": f"{policy(live=True)}; frame-ancestors 'none'"}
        return _reply(request, self._page, **headers)

    async def _get_status(self, request: Request) -> Response:
        return _reply(request, await self._status.get())

    async def _get_view(self, request: Request) -> Response:
        return _reply(request, await self._view.get())

    async def _get_history(self, request: Request) -> Response:
        limit = _number(request, "limit", MAX_HISTORY_PAGE, most=MAX_HISTORY_PAGE)
        offset = _number(request, "offset", 0, most=1_000_000)
        incidents, actions = self.history.incidents, self.history.actions
        reply = {
            "schema": SCHEMA,
            "total": len(incidents),
            "incidents": incidents.newest(limit, offset),
        }
        if actions:
            reply |= {"actions_total": len(actions), "actions": actions.newest(limit, offset)}
        return _reply(request, Body.of_json(reply))

    def _prepare_view(self) -> Callable[[], dict[str, Any]]:
        snapshot, traffic = self._snapshot(), self._traffic()
        sides = {status.settings.name: status.settings.by for status in snapshot.detectors}
        self._timelines = {name: line for name, line in self._timelines.items() if name in sides}
        history = self.history.incidents.newest(_HISTORY_IN_VIEW)
        ids = [incident.id for incident in snapshot.incidents] + [past["id"] for past in history]
        ready = {
            "timelines": {name: line.as_json() for name, line in self._timelines.items()},
            "curves": self.curves.as_json(ids),
            "history": history,
            "history_total": len(self.history.incidents),
            "actions": self.history.actions.newest(_ACTIONS_IN_VIEW),
        }

        def build() -> dict[str, Any]:
            detectors = [picture(s, traffic.get(s.settings.name, ())) for s in snapshot.detectors]
            bare = tuple(replace(s, hitters=()) for s in snapshot.detectors)
            status = replace(snapshot, detectors=bare).as_json()
            return (
                status
                | ready
                | {
                    "detectors": detectors,
                    "past_floods": past_floods(history, sides),
                    "names": names_in(status["incidents"] + history, detectors, snapshot.names),
                }
            )

        return build


def _reply(request: Request, body: Body, **headers: str) -> Response:
    content = body.plain
    if "gzip" in request.headers.get("accept-encoding", ""):
        content, headers["Content-Encoding"] = body.gzipped, "gzip"
    return Response(content, f"{body.content_type}; charset=utf-8", headers=_HEADERS | headers)


def _number(request: Request, name: str, default: int, *, most: int) -> int:
    text = request.query.get(name, str(default))
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) <= most):
        raise HttpError(400, f"{name} must be a whole number from 0 to {most}")
    return int(text)
