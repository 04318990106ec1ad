"""Ten-minute floods that a router's rule hides, at default settings. It needs root and BIRD.

A flood is sent only while BIRD holds no rule for all of its victim, as if BIRD forwarded it.
"""

import ipaddress
import random
import re
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from bench.table import Row, print_table
from tests.mitigation.daemons import Mitigating, section
from tests.mitigation.routers import Bird
from tests.mitigation.traffic import frame, honest, ntp_reflection
from tests.support.network import LINK, Network

THRESHOLD = 500
USUAL_SECONDS = 20


class Flood:
    def __init__(self, victim, frames):
        self.victim, self.frames = ipaddress.ip_network(victim), frames
        self.sending = None
        self.passed = []
        """The seconds for which it got through, each time that it did."""

    def follow(self, network, covered):
        is_hidden = any(self.victim[0] in rule and self.victim[-1] in rule for rule in covered)
        if is_hidden and self.sending:
            sent, self.sending = self.sending.stop(), None
            self.passed.append((sent.ended - sent.began) / 1e9)
        elif not is_hidden and not self.sending:
            self.sending = network.send(self.frames, rate=10 * THRESHOLD, seconds=600)


def _floods():
    carpet = list(ipaddress.ip_network("198.18.8.0/22"))
    random.Random(0).shuffle(carpet)
    usual = honest() + honest("2001:db8::1")
    usual += [frame(host, 40_000 + n, 443, 50 + n) for n, host in enumerate(carpet[::2])]
    random.Random(0).shuffle(usual)
    return usual, [
        Flood("198.18.0.1/32", ntp_reflection()),
        Flood("2001:db8::1/128", ntp_reflection("2001:db8::1")),
        Flood("198.18.8.0/22", [frame(host, 4242, 1024 + n) for n, host in enumerate(carpet)]),
    ]


def _rows(seconds):
    usual, floods = _floods()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        network = stack.enter_context(Network())
        bird = stack.enter_context(Bird(folder, host=network.receiver))
        options = {"detector": {"threshold": f"{THRESHOLD}pps"}, "host": network.receiver}
        daemon = Mitigating(folder, section(bird.peer()), "--interface", LINK, **options)
        stack.enter_context(daemon)
        network.send(usual, rate=THRESHOLD // 2, seconds=USUAL_SECONDS + seconds)
        time.sleep(USUAL_SECONDS)
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            covered = [*map(ipaddress.ip_network, re.findall(r"dst (\S+);", str(bird.routes())))]
            for flood in floods:
                flood.follow(network, covered)
            time.sleep(0.1)
        for flood in floods:
            flood.follow(network, [flood.victim])
        events = daemon.events("mitigation_withdrawn")
    withdrawn = [ipaddress.ip_network(event["prefix"]) for event in events]
    for flood in floods:
        first, count = flood.passed[0], sum(map(flood.victim.overlaps, withdrawn))
        yield Row(f"{flood.victim}: first packet to route", f"{first:.2f} s", "2 s", first <= 2)
        yield Row(f"{flood.victim}: withdrawals", str(count), "4", count <= 4)
        yield Row(f"{flood.victim}: let through", f"{sum(flood.passed):.1f} s of {seconds}")


def main() -> None:
    print_table("Hidden floods", _rows(int(sys.argv[1]) if sys.argv[1:] else 600))


if __name__ == "__main__":
    main()
