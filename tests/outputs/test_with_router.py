"""What a chat hears while a real BIRD has, or lacks, the rule against a flood."""

from contextlib import ExitStack

import pytest

from hhhd.prefix import Prefix
from hhhd.synth.capture import write_capture
from hhhd.synth.flood import Flood
from hhhd.synth.packets import generate
from tests.mitigation.daemons import section
from tests.mitigation.routers import Bird, needs_routers
from tests.support.daemon import Daemon
from tests.support.outputs import Receiver

pytestmark = needs_routers

VICTIM = "198.18.0.80/32"
USUAL = Flood(Prefix.parse(VICTIM), 400, senders=50, vector="https")
REFLECTION = Flood(Prefix.parse(VICTIM), 10_000, senders=500, vector="ntp")


class Scene:
    """A server's usual traffic, a daemon that may act alone, and a router that is not yet up."""

    def __init__(self, folder, stack, **mitigation):
        self._capture = folder / "traffic.pcap"
        self.play(USUAL)
        self.bird, self._chat = Bird(folder), stack.enter_context(Receiver())
        config = {
            "detectors": {"dst": {"by": "dst", "threshold": "2kpps", "hold": "300ms"}},
            "mitigation": section(self.bird.peer(), **mitigation),
            "outputs": {"hooks": {"chat": {"url": self._chat.url, "format": "slack"}}},
        }
        self.daemon = stack.enter_context(Daemon(folder, "--play", self._capture, config=config))
        self.daemon.wait_until(lambda: self.daemon.metric("hhhd_packets_total") > 1600, "packets")

    def play(self, *traffic):
        write_capture(draft := self._capture.with_name("draft.pcap"), generate(traffic, 0.5))
        draft.replace(self._capture)

    @property
    def said(self):
        return [body["text"] for body in self._chat.taken]

    def wait_until_said(self, words):
        self.daemon.wait_until(lambda: words in "".join(self.said[-1:]), f"{words} in the chat")


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def test_the_chat_says_that_no_router_has_the_rule_until_one_has(tmp_path, stack):
    scene = Scene(tmp_path, stack)
    scene.play(USUAL, REFLECTION)
    scene.wait_until_said(f"No router has the rule ({scene.bird.name} is down")
    assert "announced" not in "".join(scene.said).lower()
    stack.enter_context(scene.bird).wait_for(1)
    scene.wait_until_said(f"Announced ({scene.bird.name} has it): discard dst {VICTIM}")
    assert "".join(scene.said).count("Heavy traffic") == 1

    # With no state directory, a stop ends even a flood that the router hides.
    scene.play(USUAL)
    scene.daemon.wait_for_event("incident_closed")
    assert scene.daemon.stop() == 0
    assert "No longer followed, as hhhd stopped" in scene.said[-1]


def test_a_flood_that_the_router_hides_is_over_only_when_a_probe_has_shown_it(tmp_path, stack):
    scene = Scene(tmp_path, stack, hold="3s")
    daemon, bird = scene.daemon, stack.enter_context(scene.bird)
    daemon.wait_until(lambda: daemon.status()["mitigation"]["targets"][0]["up"], "the session")
    for _ in range(2):
        scene.play(USUAL, REFLECTION)
        bird.wait_for(1)
        scene.play(USUAL)  # The router now drops the flood.
        bird.wait_for(0)
    assert daemon.events("incident_closed")
    assert not any("All clear" in text for text in scene.said)
    scene.wait_until_said("All clear")
    began, ended = (text for text in scene.said if "Update on" not in text)
    assert "It looks hostile" in began
    for text in began, ended:
        peak = float(text.partition(" kpps")[0].split()[-1])
        assert peak == pytest.approx(10.4, rel=0.3)
