"""The leader's lease and state, as one JetStream stream.

JetStream takes an entry only if its writer has seen the one before. So to write is to hold the
lease, only a detector that has all of the state can claim it, and a deposed one can change nothing.
The state is stored as a snapshot and then as changes. A new snapshot deletes all that is older.
"""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js import errors as js_errors

from hhhd.cluster import wire
from hhhd.cluster.connection import NatsConnection
from hhhd.cluster.subjects import Subjects

FORMAT = 1
"""The version of the changes. An entry only ever gains fields, so any release can see a lease."""

Changes = Mapping[tuple[str, str], str | None]
"""The new text for each section and key. None deletes the record."""

_PIECE_BYTES = 24 << 10
"""A piece fits a `max_payload` of 64 kB, and 32 of them cross 10 Mbit/s within a second."""
_FEWEST_ENTRIES, _ENTRIES_FOR_EACH_PIECE = 300, 75
"""A snapshot is followed by this many entries, so that a large one is not written over and over."""
_MOST_READ_AT_ONCE, _BYTES_READ_AT_ONCE = 32, 128 << 10
"""Any more on their way could hold up the connection's pings on a slow link."""
_MAX_STATE_BYTES = 1 << 30
_REQUEST_SECONDS, _READ_SECONDS = 1.0, 3.0
_OUTAGE_SECONDS, _OUTAGE_POLL_SECONDS = 1.5, 0.25
"""An outage this long outlasts a standby's request and its pause, so the standby notices it."""
_DEFAULT_REPLICAS = 3
_NOT_CLUSTERED, _WRONG_LAST_SEQUENCE = 10074, 10071
_Rows = list[tuple[str, str, str | None]]

log = logging.getLogger(__name__)


class StreamError(Exception):
    """It is not known whether an entry was written. Catch up before writing another."""


class StreamEntry(wire.Positional, frozen=True):
    follows: int
    """The number of the entry before. A copy that someone sends again has the wrong one."""
    holder: int
    instance: str
    """Empty when the holder gives up the lease."""
    format: int = FORMAT
    is_snapshot: bool = False
    piece: int = 0
    pieces: int = 0
    data: bytes = b""


class StateStream:
    def __init__(
        self, connection: NatsConnection, subjects: Subjects, replicas: int | None, process: int
    ) -> None:
        self.latest: StreamEntry | None = None
        self.records: dict[tuple[str, str], str] | None = None
        """The state that other detectors have written, if any has."""
        self.written_at = 0.0
        """When we sent our latest entry that is known to have been taken, in monotonic seconds."""
        self._entries_left = 0
        """How many more entries may be written before it is time for a snapshot."""
        self._connection, self._subjects, self._replicas = connection, subjects, replicas
        self._process = process
        self._position = 0
        self._is_empty = True
        self._created: object = None
        self._pieces: list[bytes] = []
        self._nodes: set[str] = set()
        """The names of the nodes that hold the stream."""

    @property
    def is_ours(self) -> bool:
        return self.latest is not None and self.latest.holder == self._process

    @property
    def wants_snapshot(self) -> bool:
        return self._entries_left <= 0

    async def catch_up(self) -> None:
        """Read all that is new, and make the stream if there is none."""
        with self._jetstream() as jetstream:
            info = await self._describe(jetstream)
            state = info.state
            if info.created != self._created or state.last_seq < self._position:
                self._created, self._position, self._entries_left = info.created, 0, 0
            self._is_empty = not state.messages
            if self._is_empty:
                self._entries_left = 0
        await self._read_up_to(max(self._position + 1, state.first_seq, 1), state.last_seq)
        self._position = state.last_seq

    async def is_unavailable_to_all(self) -> bool:
        """Return whether JetStream has no leader for the stream, so that nobody can claim it.

        A leader has most of the stream's nodes behind it. So if most of them answer us, and none
        of those can reach a leader, there is none. Fewer could just be cut off from the rest.
        """
        if len(self._nodes) < _DEFAULT_REPLICAS:
            return False
        witnesses = await self._connection.ask_every_node(self._finds_no_leader)
        return 2 * len(witnesses & self._nodes) > len(self._nodes)

    async def write(self, instance: str, changes: Changes, *, is_snapshot: bool = False) -> None:
        """Claim or renew the lease, with these changes. A reader takes all of them or none."""
        rows = [(*place, text) for place, text in changes.items()]
        data = wire.pack(rows) if rows or is_snapshot else b""
        client = self._connection.client
        size = min(_PIECE_BYTES, client.max_payload // 2) if client else _PIECE_BYTES
        pieces = [data[at : at + size] for at in range(0, len(data), size)]
        first = self._position + 1
        with self._jetstream() as jetstream:
            for number, piece in enumerate(pieces or [b""]):
                head = self._position, self._process, instance
                entry = StreamEntry(*head, FORMAT, is_snapshot, number, len(pieces), piece)
                await self._append(jetstream, entry)
            if is_snapshot:
                self._entries_left = max(_FEWEST_ENTRIES, _ENTRIES_FOR_EACH_PIECE * len(pieces))
                if first > 1:  # The server takes 1 to mean everything.
                    await jetstream.purge_stream(self._subjects.stream, seq=first)

    async def _read_up_to(self, first: int, last: int) -> None:
        """Ask for several entries at once while they are small. A failure loses no progress."""
        at_once = 1
        with self._jetstream(_READ_SECONDS) as jetstream:
            while numbers := range(first, min(first + at_once, last + 1)):
                bodies = await asyncio.gather(*(self._fetch(jetstream, n) for n in numbers))
                for number, body in zip(numbers, bodies, strict=True):
                    if body:
                        self._read(number, body)
                self._position, first = numbers[-1], numbers.stop
                fitting = _BYTES_READ_AT_ONCE // max(len(body or b"-") for body in bodies)
                at_once = max(min(2 * at_once, fitting, _MOST_READ_AT_ONCE), 1)

    async def _finds_no_leader(self, client: Client) -> bool:
        jetstream = client.jetstream(timeout=_REQUEST_SECONDS)
        until = time.monotonic() + _OUTAGE_SECONDS
        while time.monotonic() < until:
            with suppress(nats.errors.TimeoutError, js_errors.ServiceUnavailableError):
                if not _lacks_leader(await jetstream.stream_info(self._subjects.stream)):
                    return False
            await asyncio.sleep(_OUTAGE_POLL_SECONDS)
        await client.flush()  # This shows that it was JetStream that was silent, and not the link.
        return True

    async def _fetch(self, jetstream: JetStreamContext, number: int) -> bytes | None:
        try:
            return (await jetstream.get_msg(self._subjects.stream, number)).data
        except js_errors.NotFoundError:
            return None  # A new snapshot has just taken its place.

    async def _append(self, jetstream: JetStreamContext, entry: StreamEntry) -> None:
        expected = 0 if self._is_empty else self._position
        headers = {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(expected)}
        body, sent = msgspec.msgpack.encode(entry), time.monotonic()
        answer = await jetstream.publish(self._subjects.journal, body, headers=headers)
        self._position, self._is_empty, self.latest = answer.seq, False, entry
        self.written_at = sent
        self._entries_left -= 1

    def _read(self, number: int, body: bytes) -> None:
        try:
            entry = wire.parse(body, StreamEntry)
            if entry.follows != number - 1:
                raise wire.WireError("it is out of its place")
            self.latest = entry
            if not self.is_ours:
                self._entries_left = 0
                self._gather(entry)
            elif entry.is_snapshot:
                self.records = None
        except wire.WireError as error:
            log.warning(
                "skipped entry %d of the stream %s: %s", number, self._subjects.stream, error
            )

    def _gather(self, entry: StreamEntry) -> None:
        if not entry.pieces:
            return
        if entry.format != FORMAT:
            raise wire.WireError(f"its format is {entry.format}, and this hhhd reads {FORMAT}")
        if entry.piece == 0:
            self._pieces = []
        if entry.piece != len(self._pieces) or entry.pieces * len(entry.data) > _MAX_STATE_BYTES:
            return
        self._pieces.append(entry.data)
        if len(self._pieces) < entry.pieces:
            return
        data, self._pieces = b"".join(self._pieces), []
        rows = wire.unpack(data, _Rows, _MAX_STATE_BYTES)
        if entry.is_snapshot:
            self.records = {}
        if self.records is not None:
            for section, key, text in rows:
                if text is None:
                    self.records.pop((section, key), None)
                else:
                    self.records[section, key] = text

    async def _describe(self, jetstream: JetStreamContext) -> api.StreamInfo:
        try:
            info = await jetstream.stream_info(self._subjects.stream)
        except js_errors.NotFoundError:
            info = await self._create(jetstream, self._replicas or _DEFAULT_REPLICAS)
        if _lacks_leader(info):
            raise StreamError("JetStream is choosing a leader for the stream")
        if cluster := info.cluster:
            self._nodes = {str(cluster.leader), *(str(n.name) for n in cluster.replicas or ())}
        return info

    async def _create(self, jetstream: JetStreamContext, replicas: int) -> api.StreamInfo:
        try:
            return await jetstream.add_stream(
                name=self._subjects.stream,
                subjects=[self._subjects.journal],
                description="The lease and the state of hhhd's leading detector",
                num_replicas=replicas,
            )
        except js_errors.APIError as error:
            if error.err_code != _NOT_CLUSTERED or self._replicas or replicas == 1:
                raise
        return await self._create(jetstream, 1)

    @contextmanager
    def _jetstream(self, timeout: float | None = None) -> Iterator[JetStreamContext]:
        client = self._connection.client
        if client is None:
            raise StreamError("")
        try:
            yield client.jetstream(timeout=timeout or _REQUEST_SECONDS)
        except js_errors.APIError as error:
            if error.err_code == _WRONG_LAST_SEQUENCE:
                raise StreamError("") from None
            cause = error.description or "no answer; start nats-server with --jetstream"
            raise StreamError(f"JetStream: {cause}") from None
        except (nats.errors.Error, OSError):
            raise StreamError("JetStream does not answer") from None


def _lacks_leader(info: api.StreamInfo) -> bool:
    return bool(info.cluster and info.cluster.replicas and not info.cluster.leader)
