"""The real page on loopback, showing a scene that the test plays at its own pace."""

import asyncio
import socket
import threading
from contextlib import contextmanager
from dataclasses import replace

from hhhd import httpd
from hhhd.export.alerts import OpenAlerts
from hhhd.export.history import History
from hhhd.export.journal import Journal
from hhhd.export.settings import HistorySettings
from hhhd.export.snapshot import Snapshot, SourceRow
from hhhd.export.store import Store
from hhhd.export.web.page import Page
from hhhd.flood import Floods
from tests.support.simulate import START


def follow_floods(scene, take_changes):
    """A table of the scene's floods, kept as the daemon keeps it."""
    floods = Floods()
    floods.configure({each.settings.name: each.settings.by for each in scene.engine.detectors}, 0)

    def observe(interval, events):
        floods.observe(events)
        floods.count(interval, scene.engine.names)
        take_changes(floods.take_changes())

    scene.watchers.append(observe)
    return floods


class ServedPage:
    def __init__(self, scene, loop):
        self.scene = scene
        self.snapshot = Snapshot("edge-1", START, START, sources=(SourceRow("eth0", "ring"),))
        self.snapshots_taken = 0
        self._history = History(Journal(Store()), HistorySettings(), lambda: scene.now)
        self.page = Page(self._take_snapshot, lambda: self._traffic, self._history)
        self.page.open_incidents = lambda most: self.snapshot.incidents
        self._loop = loop
        self._detector = scene.engine.detectors[0]
        self._floods = follow_floods(scene, self._keep)
        scene.watchers.append(self._observe)
        self.show()

    def _take_snapshot(self):
        self.snapshots_taken += 1
        return self.snapshot

    def _observe(self, interval, events):
        names = [self._detector.settings.name]
        self._loop.call_soon_threadsafe(self.page.observe, interval, names)
        self._loop.call_soon_threadsafe(self._history.record, events)

    def _keep(self, changes):
        events = [OpenAlerts(Store()).flood_event(change, "edge-1") for change in changes]
        self._loop.call_soon_threadsafe(self._history.record, events)

    def play(self, seconds, loads=None):
        self.scene.play(seconds, loads)
        self.show()

    def show(self, **changes):
        self._traffic = {self._detector.settings.name: self._detector.traffic()}
        self._floods.measure(self.scene.engine.measurements(), self.scene.now)
        self.snapshot = replace(
            self.snapshot,
            time=self.scene.now,
            detectors=(self._detector.status(),),
            floods=tuple(self._floods.open.values()),
            **changes,
        )


@contextmanager
def serve(scene, listen_host="127.0.0.1"):
    """It always binds to 127.0.0.1; `listen_host` is what the page is told."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    served = ServedPage(scene, loop)
    routes = {}
    served.page.mount(routes, listen_host)
    server, listening = httpd.HttpServer(routes), socket.create_server(("127.0.0.1", 0))
    served.port = listening.getsockname()[1]
    served.url = f"http://127.0.0.1:{served.port}/"
    served.run = lambda work: asyncio.run_coroutine_threadsafe(work, loop).result(60)
    served.stop = lambda: served.run(server.stop())
    thread.start()
    try:
        served.run(server.start(listening))
        yield served
    finally:
        served.stop()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
