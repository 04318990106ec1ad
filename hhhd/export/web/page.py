"""The live page and its JSON API. Nothing costly happens until a browser asks."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from hhhd.counting import SECOND, Interval
from hhhd.detect.incidents.events import Incident
from hhhd.detect.status import Traffic
from hhhd.export.history import History
from hhhd.export.snapshot import Snapshot
from hhhd.export.web.curves import MAX_FOLLOWED, Curves
from hhhd.export.web.document import document, policy
from hhhd.export.web.floods import flood_in_full
from hhhd.export.web.guard import host_guard
from hhhd.export.web.picture import names_in, picture
from hhhd.export.web.replies import Body, SharedReply
from hhhd.export.web.timeline import Timeline
from hhhd.httpd import HttpError, HttpRequest, Response, Routes

_HISTORY_IN_VIEW = 25
_ACTIONS_IN_VIEW = 50
_SAMPLE_SECONDS = 1
_HEADERS = {
    "Cache-Control": "no-store",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "Vary": "Accept-Encoding",
    "X-Content-Type-Options": "nosniff",
}


class Page:
    """Its methods must be called on the event loop's thread."""

    def __init__(
        self,
        snapshot: Callable[[], Snapshot],
        traffic: Callable[[], Mapping[str, Sequence[Traffic]]],
        history: History,
    ) -> None:
        self.history = history
        self.open_incidents: Callable[[int], Sequence[Incident]] = lambda most: ()
        """Gives at least so many of the heaviest incidents, with their rates."""
        self._snapshot = snapshot
        self._traffic = traffic
        self._timelines: dict[str, Timeline] = {}
        self.curves = Curves(MAX_FOLLOWED + 2 * _HISTORY_IN_VIEW)
        self._sampled_at = -math.inf
        self._status = SharedReply(lambda: snapshot().as_json)
        self._view = SharedReply(self._prepare_view)

    def mount(self, routes: Routes, listen_host: str) -> None:
        guard = host_guard(listen_host)
        routes["/"] = guard(self._get_page)
        routes["/api/v1/status"] = guard(self._get_status)
        routes["/api/v1/view"] = guard(self._get_view)
        routes["/api/v1/history"] = guard(self._get_history)

    def observe(self, interval: Interval, detectors: Sequence[str]) -> None:
        for name, counts in zip(detectors, interval.counts, strict=True):
            if name not in self._timelines:
                self._timelines[name] = Timeline(SECOND, whole=False)
            self._timelines[name].add(interval, counts)
        # Flows trail packets, so neither clock will do for both.
        if (now := time.monotonic()) - self._sampled_at >= _SAMPLE_SECONDS:
            self._sampled_at = now
            self.curves.sample(time.time_ns(), self.open_incidents(MAX_FOLLOWED))

    @cached_property
    def _page(self) -> Body:
        return Body.of("text/html", document())

    async def _get_page(self, request: HttpRequest) -> Response:
        headers = {"Content-Security-Policy": f"{policy(live=True)}; frame-ancestors 'none'"}
        return _reply(request, self._page, **headers)

    async def _get_status(self, request: HttpRequest) -> Response:
        return _reply(request, await self._status.get())

    async def _get_view(self, request: HttpRequest) -> Response:
        return _reply(request, await self._view.get())

    async def _get_history(self, request: HttpRequest) -> Response:
        try:
            reply = self.history.reply(request.query)
        except ValueError as error:
            raise HttpError(400, str(error)) from None
        return _reply(request, Body.of_json(reply))

    def _prepare_view(self) -> Callable[[], dict[str, Any]]:
        snapshot, traffic = self._snapshot(), self._traffic()
        current = {status.settings.name for status in snapshot.detectors}
        self._timelines = {name: line for name, line in self._timelines.items() if name in current}
        past = self.history.past_floods(_HISTORY_IN_VIEW)
        ready = {
            "timelines": {name: line.as_json() for name, line in self._timelines.items()},
            "curves": self.curves.as_json([*snapshot.floods, *past]),
            "past_total": self.history.flood_count,
            "actions": self.history.past_actions(_ACTIONS_IN_VIEW),
        }

        def build() -> dict[str, Any]:
            detectors = [picture(s, traffic.get(s.settings.name, ())) for s in snapshot.detectors]
            floods, ended = ([*map(flood_in_full, each)] for each in (snapshot.floods, past))
            health = replace(snapshot, detectors=(), floods=()).as_json()
            names = names_in(floods + ended, detectors, snapshot.names)
            names |= snapshot.names.known(rule.mitigation.prefix for rule in snapshot.rules)
            drawn = {"detectors": detectors, "floods": floods, "past": ended, "names": names}
            return health | ready | drawn

        return build


def _reply(request: HttpRequest, body: Body, **headers: str) -> Response:
    content = body.plain
    if "gzip" in request.headers.get("accept-encoding", ""):
        content, headers["Content-Encoding"] = body.gzipped, "gzip"
    return Response(content, f"{body.content_type}; charset=utf-8", headers=_HEADERS | headers)
