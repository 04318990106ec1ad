"""The guides' own text, and the routers and people that they take for granted."""

import contextlib
import itertools
import random
import re
import socket
import threading
from collections.abc import Iterator
from pathlib import Path

from tests.mitigation.routers import Bird
from tests.package.debian import Debian
from tests.support import flow_wire as wire
from tests.support.needs import PROJECT
from tests.support.network import Host

_ALERTMANAGER_CONFIG = "/etc/prometheus/alertmanager.yml"
_LONGEST_EXPORT_SECONDS = 300
_TICKS_IN_A_SECOND = 10


def _text(guide: str) -> str:
    return (PROJECT / f"docs/guide-{guide}.md").read_text()


def blocks(guide: str, language: str) -> list[str]:
    return re.findall(rf"```{language}\n(.*?)```", _text(guide), re.DOTALL)


def briefly(recording: str, seconds: int) -> str:
    """A step that records, cut short. It succeeds only if `timeout` had to end it."""
    return re.sub(r"timeout \w+", f"timeout {seconds}", recording).rstrip() + " || [ $? = 124 ]"


def insert_under(debian: Debian, path: str, line: str, text: str) -> None:
    """Edit a file as its reader would, at the first such line."""
    before, found, after = debian.run(f"cat {path}").partition(f"\n{line}\n")
    assert found, f"{path} has no line {line!r}"
    debian.put(path, before + found + text + after)


def add_route(debian: Debian, guide: str) -> None:
    (route,) = blocks(guide, "yml")
    insert_under(debian, _ALERTMANAGER_CONFIG, "  routes:", route)
    debian.run(f"amtool check-config {_ALERTMANAGER_CONFIG}")
    (take_effect,) = re.findall(r"`(systemctl \w+ prometheus-alertmanager)`", _text(guide))
    debian.run(f"{take_effect}; hhhd test-alert")


class GuideBird(Bird):
    """It has the network guide's lines, and no others about BGP."""

    def __init__(self, folder: Path, host: Host) -> None:
        super().__init__(folder, host=host)

    def _write_config(self, policy: str) -> None:
        (lines,) = blocks("network", "text")
        (self.folder / "bird.conf").write_text(f"log stderr all;\nprotocol device {{}}\n{lines}")


@contextlib.contextmanager
def sflow_export(
    router: Host, collector: str, streams: list[tuple[list[bytes], int]]
) -> Iterator[None]:
    """Sample 1 in 1,000 of each stream, given as its frames and its pps. The list may grow."""
    with router.entered():
        out = socket.socket(type=socket.SOCK_DGRAM)
    stopped = threading.Event()

    def export() -> None:
        sequence = itertools.count()
        for _ in range(_LONGEST_EXPORT_SECONDS * _TICKS_IN_A_SECOND):
            if stopped.wait(1 / _TICKS_IN_A_SECOND):
                return
            for frames, pps in streams[:]:
                for frame in random.choices(frames, k=pps // 1000 // _TICKS_IN_A_SECOND):
                    sample = wire.flow_sample(wire.raw_header(frame), rate=1000)
                    out.sendto(wire.sflow(sample, sequence=next(sequence)), (collector, 2055))

    thread = threading.Thread(target=export)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
        out.close()
