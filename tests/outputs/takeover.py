"""Detectors that take turns in the middle of one flood, with a chat, a hook and Alertmanager."""

from tests.cluster.servers import CONFIG, Nats, Sensor
from tests.support.alerts import HEAVY, HOST, flood_capture, open_alerts
from tests.support.daemon import Daemon
from tests.support.outputs import Receiver
from tests.support.servers import Alertmanager, wait_until


class Cluster:
    def __init__(self, folder, stack, sensor=Sensor):
        self._folder, self._enter = folder, stack.enter_context
        self._nats = "--nats", self._enter(Nats(folder)).url
        self._capture = flood_capture(folder / "flood.pcap", HOST, pps=5000)
        self._enter(sensor(folder, *self._nats, "--name", "edge", "--play", self._capture))
        self.chat, self.hook, self.pager = (self._enter(Receiver()) for _ in range(3))
        self.manager = self._enter(Alertmanager(folder, self.pager.url))

    def detector(self, name, kind=Daemon):
        hooks = {
            "chat": {"url": self.chat.url, "format": "slack"},
            "hook": {"url": self.hook.url},
            "pager": {"url": self.manager.url, "format": "alertmanager"},
        }
        config = CONFIG | {"instance": name, "outputs": {"hooks": hooks}}
        return self._enter(kind(self._folder, *self._nats, config=config))

    def wait_until_told(self):
        wait_until(lambda: self.chat.taken and self.pager.taken, "the flood to be told")

    def wait_until_renewed_by(self, leader):
        def is_renewed():
            return any(a["generatorURL"].startswith(leader.url) for a in self.manager.alerts())

        leader.wait_until(lambda: leader.events("updated"), "the alert to be confirmed")
        leader.wait_until(is_renewed, "Alertmanager to hear from the new leader")

    def end_the_flood(self):
        """Check that the chat and the hook heard of one beginning and one end."""
        flood_capture(self._capture)
        wait_until(lambda: "All clear" in self.chat.taken[-1]["text"], "the all-clear")
        began, _ = (body["text"] for body in self.chat.taken)
        assert f"Heavy traffic to {HEAVY}" in began
        assert not open_alerts(self.hook.taken)
        changes = [event["event"] for event in self.hook.taken if event["event"] != "updated"]
        assert changes == ["detected", "cleared"]

    def check_one_page(self):
        wait_until(lambda: self.pager.taken[1:], "the alert to be resolved")
        assert [body["status"] for body in self.pager.taken] == ["firing", "resolved"]
        assert self.manager.alerts() == []
