"""Made-up events, a webhook receiver, and `Outputs` on a loop of its own, for synchronous tests."""

import asyncio
import json
import ssl
import threading
import time
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import uvloop

from hhhd.counting import SECOND
from hhhd.detect.events import Hitter, PrefixEvent, Window, rfc3339
from hhhd.detect.incidents.events import Incident, IncidentEvent
from hhhd.detect.settings import Threshold
from hhhd.export.alerts import OpenAlerts
from hhhd.export.delivery.waiting import end_tasks
from hhhd.export.journal import Journal
from hhhd.export.outputs import Outputs
from hhhd.export.settings import OutputSettings
from hhhd.export.site import Site
from hhhd.export.store import Store
from hhhd.flood import Floods, MitigationReport
from hhhd.names import Names
from hhhd.prefix import Prefix
from tests.support.servers import wait_until

NOON = 1_767_614_400 * SECOND


def hitter(prefix, detector="dst", pps=20_000.0):
    window = Window(NOON - SECOND, NOON, int(pps), int(pps) * 60)
    rates = {"pps": pps, "bps": pps * 480, "residual_pps": pps, "residual_bps": pps * 480}
    name, threshold = f"{detector}-{prefix}", Threshold(10_000, "pps")
    return Hitter(name, detector, Prefix.parse(prefix), threshold, window, **rates, load=pps / 1e4)


def detected(prefix, **details):
    return PrefixEvent("detected", NOON, hitter(prefix, **details))


def updated(prefix, **details):
    return PrefixEvent("updated", NOON, hitter(prefix, **details))


def cleared(prefix, **details):
    return PrefixEvent("cleared", NOON, hitter(prefix, **details), "below_threshold")


def incident(
    verb, cover, name="incident-1", previous=None, reason="below_threshold", into=None, **details
):
    prefix = Prefix.parse(cover)
    state = Incident(name, "dst", prefix, 1, (prefix,), NOON, NOON, 20_000.0, 9_600_000.0)
    state = replace(state, **{"peak_pps": state.pps, "peak_bps": state.bps} | details)
    end = (reason, into) if verb == "closed" else ()
    return IncidentEvent(f"incident_{verb}", NOON, state, previous and Prefix.parse(previous), *end)


class Mitigation(NamedTuple):
    prefix: Prefix
    incident: str = "incident-1"
    text: str = "announced: discard udp"
    event: str = "mitigation_announced"
    id: str = "rule-1"
    detector: str = "dst"
    time: int = NOON

    def as_json(self):
        return self._asdict() | {
            "schema": 1,
            "prefix": str(self.prefix),
            "time": rfc3339(self.time),
        }


def site(detectors=("dst", "src")):
    names = Names([("customer-a", (Prefix.parse("198.18.8.0/22"),))])
    sides = {name: "src" if name == "src" else "dst" for name in detectors}
    return Site(sides, names, "edge", "http://127.0.0.1:9469")


def hosts(count):
    return [f"198.18.{n // 256}.{n % 256}/32" for n in range(count)]


def outline(events):
    """Events, as objects or as JSON, in short."""
    bodies = (event if isinstance(event, dict) else event.as_json() for event in events)
    return [f"{body['event']} {body['prefix']}" for body in bodies]


async def _end_other_tasks():
    await end_tasks(asyncio.all_tasks() - {asyncio.current_task()})


class NoReplica:
    """Makes a store in memory save all that one with a file would."""

    def changed(self, *_):
        pass

    async def flushed(self):
        pass


def kept_store():
    store = Store()
    store.replica = NoReplica()
    return store


class Running:
    """A context manager that calls `Outputs` as the daemon does.

    `restored` are the alerts that are open at the start, whatever the state directory holds.
    """

    def __init__(self, *hooks, state=None, restored=(), detectors=("dst", "src"), **settings):
        self._store = Store(state) if state else kept_store()
        self._journal, self._alerts = Journal(self._store), OpenAlerts(self._store)
        self._outputs = Outputs(self._journal, self._alerts)
        self._settings, self._restored = OutputSettings(hooks=hooks, **settings), restored
        self.site = replace(site(detectors), floods=lambda: self.floods.open.values())
        self._loop = uvloop.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._unhandled = []

    def __enter__(self):
        self._loop.set_exception_handler(lambda _, context: self._unhandled.append(context))
        self._thread.start()
        self._call(self._store.open)
        self.start(self._restored)
        return self

    def __exit__(self, *_):
        for job in (self._outputs.stop(), self._store.close(), _end_other_tasks()):
            asyncio.run_coroutine_threadsafe(job, self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
        assert not self._unhandled, self._unhandled

    def stop(self):
        asyncio.run_coroutine_threadsafe(self._outputs.stop(), self._loop).result()

    def start(self, restored):
        self._call(self._lead, restored)

    def publish(self, *events):
        self._call(self._announce, events)

    def set_rules(self, *rules):
        self._call(lambda: self.floods.set_rules(MitigationReport(rules), NOON))
        self.publish()

    def reconfigure(self, *hooks, detectors=("dst", "src"), **settings):
        self.site = replace(self.site, sides=site(detectors).sides)
        self._call(self._outputs.reconfigure, OutputSettings(hooks=hooks, **settings), self.site)

    def _lead(self, restored):
        self._store.clear("alerts")
        self._alerts.record(restored, self.site.sides)
        self._journal.load()
        self._alerts.load()
        self._outputs.start(self._settings, self.site)
        self.floods = Floods()
        self.floods.configure(self.site.sides, NOON)
        incidents = [event.incident for event in restored if isinstance(event, IncidentEvent)]
        self.floods.restore([event.flood for event in self._alerts.floods()], incidents, NOON)
        self._announce([])

    def _announce(self, events):
        self.floods.observe(events)
        changes = self.floods.take_changes()
        news = [*events, *(self._alerts.flood_event(each, self.site.name) for each in changes)]
        self._alerts.record(news, self.site.sides)
        self._outputs.publish(news)

    def health(self):
        return {output.name: output for output in self._call(self._outputs.health)}

    def wait_for(self, name, condition):
        """The output's health, once it meets the condition."""
        wait_until(lambda: condition(self.health()[name]), lambda: self.health()[name])
        return self.health()[name]

    def wait_until_delivered(self, name):
        return self.wait_for(name, lambda health: health.up and not health.queued)

    def _call(self, function, *arguments):
        async def call():
            return function(*arguments)

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result()


class Request(NamedTuple):
    path: str
    headers: dict
    event: dict
    status: int
    time: float


class Receiver(ThreadingHTTPServer):
    """Takes webhooks on loopback. `answer(event)` gives each status, and may block.

    It may also give a status, headers and a body.
    """

    def __init__(self, answer=lambda event: 200, certificates=None):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.requests = []
        self.url = f"{'https' if certificates else 'http'}://127.0.0.1:{self.server_port}"
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates.server, certificates.server_key)
            self.socket = context.wrap_socket(self.socket, server_side=True)

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Clients that time out hang up in mid-answer."""

    @property
    def taken(self):
        return [request.event for request in self.requests if request.status == 200]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        event = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        answer = self.server.answer(event)
        status, headers, body = answer if isinstance(answer, tuple) else (answer, {}, "")
        request = Request(self.path, dict(self.headers), event, status, time.monotonic())
        self.server.requests.append(request)
        self.send_response(status)
        for header in ({"Location": "/elsewhere", "Content-Length": len(body)} | headers).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(body.encode())

    def log_message(self, *_):
        pass
