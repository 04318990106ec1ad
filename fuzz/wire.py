"""Messages for a detector and for a sensor, each in the middle of its work.

The first byte says how the rest is given: as it is, or as what is inside the compression of a
report's counts or samples or a keyframe's assignment or cut, which blind changes would never pass.
"""

import functools
from collections.abc import Iterator
from unittest import mock

import zstandard
from msgspec.structs import replace

from hhhd.cluster import sensor, wire
from hhhd.counting import SECOND
from hhhd.detect.settings import DetectorSettings, Threshold
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from tests.cluster.simulation import World
from tests.cluster.traffic import read_sample

_TO_DETECTOR, _TO_SENSOR, _COUNTS, _SAMPLES, _ASSIGNMENT, _CUT = _WAYS = range(6)
_CELLS_HEADER = 4
_COUNTERS = 64


class _Nobody:
    """A detector that takes the intervals and keeps its counters where they are."""

    sample_requests = ()

    def __init__(self, placements: object) -> None:
        self.placements = placements

    def absorb(self, packets: object) -> None: ...

    def observe(self, interval: object) -> list[object]:
        return []


def _world() -> World:
    """The same every time, with one sensor that has just begun to report."""
    traffic = read_sample("host-flood")
    watch = (Prefix.parse("198.18.0.0/16"), Prefix.parse("2001:db8::/32"))
    share = Threshold(0.05, "share")
    settings = DetectorSettings(
        "d", "dst", share, counters=_COUNTERS, watch=watch, match=CLASSES["syn"]
    )
    world = World([settings], traffic, warm_up=0)
    world.engine = _Nobody(world.engine.placements)
    world.add(traffic)
    return world.run_until(0.11)


@functools.cache
def _latest() -> tuple[wire.SensorReport, wire.SensorPlan]:
    """A report and a keyframe that would be taken next."""
    world = _world()
    report = [m for m in map(wire.decode, world.sites[0].sent) if isinstance(m, wire.SensorReport)][
        -1
    ]
    keyframe = next(plan for plan in map(wire.decode, world.sent) if plan.assignment)
    return replace(report, index=report.index + 1), replace(keyframe, sequence=1000)


def seeds() -> Iterator[bytes]:
    world, (report, keyframe) = _world(), _latest()
    sample = wire.SensorSample("key", world.now, 60, bytes(40), 1, False)
    request = wire.SplitRequest("key", 0, wire.Network(bytes(4), 0), False, {"edge-1": 5}, 1)
    heartbeat = wire.Heartbeat(report.process, world.now, report.term, report.index, (0, SECOND))
    recalled, sampled = (report.index - 2, report.index + 2), wire.pack(wire.Samples((sample,)))
    for message in replace(report, samples=sampled), replace(report, abridged_by=1), heartbeat:
        yield bytes([_TO_DETECTOR]) + wire.encode(message)
    for data in world.sites[0].sent:
        yield bytes([_TO_DETECTOR]) + data
    for data in *world.sent, wire.encode(replace(keyframe, requests=(request,), recalled=recalled)):
        yield bytes([_TO_SENSOR]) + data
    header, counts = report.cells[:_CELLS_HEADER], report.cells[_CELLS_HEADER:]
    yield bytes([_COUNTS]) + header + zstandard.decompress(counts)
    yield bytes([_SAMPLES]) + zstandard.decompress(sampled)
    yield bytes([_ASSIGNMENT]) + zstandard.decompress(keyframe.assignment)
    yield bytes([_CUT]) + b"\x88" * (_COUNTERS // 8)


def run(data: bytes) -> None:
    """Any exception is a fault."""
    report, keyframe = _latest()
    way, data = data[0] % len(_WAYS) if data else 0, data[1:]
    if way == _COUNTS:
        counts = data[:_CELLS_HEADER] + zstandard.compress(data[_CELLS_HEADER:])
        data = wire.encode(replace(report, cells=counts))
    elif way == _SAMPLES:
        data = wire.encode(replace(report, samples=zstandard.compress(data)))
    elif way == _ASSIGNMENT:
        data = wire.encode(replace(keyframe, assignment=zstandard.compress(data)))
    elif way == _CUT:
        data = wire.encode(replace(keyframe, cut=zstandard.compress(data)))
    try:
        wire.decode(data)
    except wire.WireError:
        return  # as most do, and a world takes a hundred times as long to make
    world = _world()
    (site,) = world.sites
    if way in (_TO_DETECTOR, _COUNTS, _SAMPLES):
        world.deliver(site.name, data)
    else:
        site.receive(data)
    with mock.patch.object(sensor, "_WORTH_ABRIDGING", 0):
        world.run_until(0.16).status()
    world.source.health()
