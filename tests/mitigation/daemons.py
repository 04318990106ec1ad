"""A daemon with a `mitigation` section, and `hhhd mitigate` aimed at it."""

import json
import tempfile
from pathlib import Path

from tests.mitigation.routers import HHHD_AS
from tests.support.alerts import flood_capture
from tests.support.command import hhhd
from tests.support.daemon import Daemon

NETWORKS = ["198.18.0.0/16", "2001:db8::/32"]


def section(*peers, **keys):
    bgp = {"local_as": HHHD_AS, "router_id": "192.0.2.1", "peers": list(peers)}
    return {"mode": "auto", "networks": NETWORKS} | ({"bgp": bgp} if peers else {}) | keys


class Mitigating(Daemon):
    """With no flags it plays a trickle, so that only commands make rules."""

    def __init__(self, folder, mitigation, *flags, detector=None, **options):
        self._detector = {"by": "dst", "threshold": "1kpps"} | (detector or {})
        # Short, as a socket's path must be.
        self._runtime = tempfile.TemporaryDirectory(prefix="hhhd-")
        self.runtime = Path(self._runtime.name)
        flags = flags or ("--play", flood_capture(folder / "quiet.pcap"))
        env = {"RUNTIME_DIRECTORY": str(self.runtime)} | options.pop("env", {})
        super().__init__(
            folder, *flags, "--state-dir", folder / "state", config={}, env=env, **options
        )
        self.configure(mitigation)

    def __exit__(self, *failure):
        with self._runtime:
            super().__exit__(*failure)

    def configure(self, mitigation):
        config = {"detectors": {"dst": self._detector}}
        super().configure(config | ({"mitigation": mitigation} if mitigation else {}))

    @property
    def socket(self):
        return self.runtime / f"{self.process.pid}.mitigation"

    def mitigate(self, words, *more, status=0):
        return hhhd("mitigate", *words.split(), *more, "--socket", self.socket, status=status)

    def rules(self):
        return json.loads(self.mitigate("list --json").stdout)["rules"]

    def target(self, name):
        targets = self.status()["mitigation"]["targets"]
        return next(target for target in targets if target["name"] == name)

    def wait_for_targets(self, *names):
        self.wait_until(lambda: all(self.target(name)["up"] for name in names), f"{names} up")

    def children(self):
        tasks = Path(f"/proc/{self.process.pid}/task")
        return [int(pid) for each in tasks.glob("*/children") for pid in each.read_text().split()]
