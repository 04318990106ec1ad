"""The messages between a detector and its sensors: a version byte, and then MessagePack.

A message is an array of its fields. A reader ignores fields past those that it knows, and gives
absent ones their defaults, so a field may be added at the end without a new version.
Times are nanoseconds of Unix time, and interval number k begins at k times the interval's length.
"""

from typing import Annotated, Any, Literal, TypeVar

import msgspec
import zstandard
from msgspec import Meta, Raw, Struct

from hhhd.counting import MAX_BLOCK_BITS, SECOND, Side
from hhhd.detect.settings import MAX_COUNTERS, Unit
from hhhd.prefix import WIDTH, Prefix

VERSION = 1
MAX_MESSAGE_BYTES = 1 << 20
"""The longest message from a sensor."""
MAX_PLAN_BYTES = 32 << 20
"""A keyframe holds every network that a detector watches or ignores."""
MAX_SENSORS = 256
MAX_DETECTORS = 64
MAX_SAMPLES = 512
"""The most sampled packets in one report."""
MAX_SOURCES = 128
MAX_TEXT = 256
COUNT_BYTES = 6
"""A count fits in this many bytes, so no sum over all sensors can overflow."""

_MAX_ASSIGNMENT_BYTES = 64 << 20
_MAX_NETWORKS = 1 << 18
_MAX_REQUESTS = 1024
_MAX_REASONS = 32

Reason = Literal["malformed", "oversized", "wrong_version"]
Number = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Cell = Annotated[int, Meta(ge=0, le=MAX_COUNTERS)]
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Count = Annotated[int, Meta(ge=0, lt=256**COUNT_BYTES)]
Totals = tuple[Count, Count, Count]
"""One detector's packets, bytes, and packets that its class could not judge."""
_Value = TypeVar("_Value")


class WireError(Exception):
    def __init__(self, detail: str, reason: Reason = "malformed") -> None:
        super().__init__(detail)
        self.reason = reason


class Positional(Struct, array_like=True, frozen=True):
    pass


class Network(Positional, frozen=True):
    address: Annotated[bytes, Meta(max_length=16)]
    length: Annotated[int, Meta(ge=0, le=128)]

    @classmethod
    def of(cls, prefix: Prefix) -> "Network":
        return cls(prefix.network.to_bytes(WIDTH[prefix.version] // 8), prefix.length)

    def prefix(self) -> Prefix:
        width = 8 * len(self.address)
        prefix = Prefix(4 if width == 32 else 6, int.from_bytes(self.address), self.length)
        if width not in (32, 128) or self.length > width or prefix.ancestor(self.length) != prefix:
            raise WireError("a prefix is not canonical")
        return prefix


Networks = Annotated[tuple[Network, ...], Meta(max_length=_MAX_NETWORKS)]
_NO_NETWORKS = Raw(msgspec.msgpack.encode(()))


class Task(Positional, frozen=True):
    """What to count for one detector."""

    by: Side
    counters: Cell
    watch: Raw = _NO_NETWORKS
    """This and `ignore` are `Networks`. They stay encoded, since long lists are often shared."""
    ignore: Raw = _NO_NETWORKS
    match: str = ""
    """The class as JSON, in the config's notation."""


class Assignment(Positional, frozen=True):
    interval: Annotated[int, Meta(ge=SECOND // 500, le=3600 * SECOND)]
    tasks: Annotated[tuple[Task, ...], Meta(min_length=1, max_length=MAX_DETECTORS)]
    thresholds: Annotated[
        tuple[tuple[Annotated[float, Meta(gt=0)], Unit], ...], Meta(max_length=_MAX_NETWORKS)
    ] = ()
    """A flow sensor judges by these how finely to divide its records over time."""


class PlacedBlock(Positional, frozen=True):
    network: Network
    bits: Annotated[int, Meta(ge=0, le=MAX_BLOCK_BITS)]
    slot: Cell


class PlacementChange(Positional, frozen=True):
    """How one detector's placement differs from the one before."""

    detector: Number
    size: Cell
    freed_slots: Annotated[tuple[Cell, ...], Meta(max_length=MAX_COUNTERS)]
    blocks: Annotated[tuple[PlacedBlock, ...], Meta(max_length=MAX_COUNTERS)]


class SplitRequest(Positional, frozen=True):
    """A `SampleRequest`, divided among the sensors."""

    key: Text
    detector: Number
    network: Network | None
    any_class: bool
    limits: Annotated[dict[Text, Number], Meta(max_length=MAX_SENSORS)]
    limit: Number
    """The limit of a sensor that is not among the `limits`."""


class SensorPlan(Positional, frozen=True, tag=0):
    """What has changed since the plan before or, in a keyframe, everything."""

    term: Number
    """A random number, which is new for each leader and each assignment."""
    sequence: Number
    sent: Number
    revision: Number
    """The revision of the placements."""
    start: Number
    """The first interval to count under that revision."""
    open_intervals: tuple[Number, Number] | None = None
    """For flow sensors: the first that is still wanted, and the last that they may count."""
    moves: Annotated[tuple[PlacementChange, ...], Meta(max_length=MAX_DETECTORS)] = ()
    requests: Annotated[tuple[SplitRequest, ...], Meta(max_length=_MAX_REQUESTS)] | None = None
    """None leaves them as they are."""
    assignment: bytes = b""
    """A packed `Assignment`. Only a keyframe has one."""
    cut: bytes = b""
    """See cut.py. Empty leaves it as it is."""
    recalled: tuple[Number, Number] = (0, 0)
    """The range of intervals whose reports are wanted in full, even if they were sent before."""


class SensorSample(Positional, frozen=True):
    key: Text
    time: Number
    wire_length: Annotated[int, Meta(ge=0, le=2**32)]
    header: Annotated[bytes, Meta(max_length=128)]
    weight: Annotated[int, Meta(ge=0, le=2**40)]
    synthetic: bool


class Samples(Positional, frozen=True):
    each: Annotated[tuple[SensorSample, ...], Meta(max_length=MAX_SAMPLES)]


class SensorReport(Positional, frozen=True, tag=1):
    """One sensor's counts of one interval."""

    process: Number
    """A random number, which tells two sensors of one name apart."""
    term: Number
    index: Number
    revision: Number
    totals: Annotated[tuple[Totals, ...], Meta(max_length=MAX_DETECTORS)]
    cells: bytes
    """See cells.py."""
    lossy: bool = False
    estimated: bool = False
    weight: Annotated[float, Meta(ge=0, le=2**40)] = 1.0
    edge_error: Number = 0
    """How far from their proper times the interval began or ended."""
    samples: bytes = b""
    """Packed `Samples`."""
    abridged_by: Number | None = None
    """The plan by whose cut its cells were added together, if they were."""


class InputHealth(Positional, frozen=True):
    """A `SourceHealth`."""

    name: Text
    method: Text
    up: bool
    detail: Text
    ipv4: Number
    ipv6: Number
    bytes: Number
    dropped: Number
    skipped: Annotated[dict[Text, Number], Meta(max_length=_MAX_REASONS)]


class Heartbeat(Positional, frozen=True, tag=2):
    process: Number
    sent: Number
    term: Number | None
    """None asks for a keyframe."""
    reached: Number | None = None
    """The latest interval that it has counted, unless that was an outage."""
    echo: tuple[Number, Number] | None = None
    """When the latest plan was sent, and when it came."""
    notice: Number = 0
    """How long before an interval its placement must be sent."""
    version: Text = ""
    sources: Annotated[tuple[InputHealth, ...], Meta(max_length=MAX_SOURCES)] = ()


Message = SensorPlan | SensorReport | Heartbeat

_ENCODER = msgspec.msgpack.Encoder()
_MESSAGES: msgspec.msgpack.Decoder[Message] = msgspec.msgpack.Decoder(Message)
_COMPRESSOR = zstandard.ZstdCompressor()
_DECOMPRESSOR = zstandard.ZstdDecompressor()


def encode(message: Message) -> bytes:
    return bytes([VERSION]) + _ENCODER.encode(message)


def decode(data: bytes, longest: int = MAX_MESSAGE_BYTES) -> Message:
    """Raises WireError."""
    if len(data) > longest:
        raise WireError(f"it has {len(data):,} bytes", "oversized")
    if data and data[0] != VERSION:
        raise WireError(f"its format is {data[0]}, and this hhhd reads {VERSION}", "wrong_version")
    return _decoded(_MESSAGES, data[1:])


def pack(value: Any) -> bytes:
    return _COMPRESSOR.compress(_ENCODER.encode(value))


def pack_assignment(assignment: Assignment) -> bytes:
    """Compress with a window so wide that a list which several detectors share is sent once."""
    data = _ENCODER.encode(assignment)
    parameters = zstandard.ZstdCompressionParameters.from_level(
        3, source_size=len(data), window_log=max(len(data).bit_length(), 10), enable_ldm=True
    )
    return zstandard.ZstdCompressor(compression_params=parameters).compress(data)


def unpack(data: bytes, kind: type[_Value], most: int = _MAX_ASSIGNMENT_BYTES) -> _Value:
    """Raises WireError."""
    return parse(decompress(data, most), kind)


def parse(data: bytes, kind: type[_Value]) -> _Value:
    """Raises WireError."""
    return _decoded(msgspec.msgpack.Decoder(kind), data)


def decompress(data: bytes, most: int) -> bytes:
    """Raises WireError, before it takes any memory if the result would pass `most` bytes."""
    try:
        if not 0 <= zstandard.frame_content_size(data) <= most:
            raise WireError(f"it would unpack to more than {most:,} bytes", "oversized")
        return _DECOMPRESSOR.decompress(data)
    except zstandard.ZstdError as error:
        raise WireError(str(error)) from None


def _decoded(decoder: msgspec.msgpack.Decoder[_Value], data: bytes) -> _Value:
    try:
        return decoder.decode(data)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise WireError(str(error)[:MAX_TEXT]) from None
