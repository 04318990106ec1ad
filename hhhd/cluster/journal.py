"""The leader's lease and state, as one JetStream stream.

JetStream takes an entry only if its writer has seen the one before. So writing is the lease, a
claim succeeds only for a detector that has all of the state, and one that was deposed can change
nothing. The state is a snapshot and then changes; a new snapshot lets all before it go.
"""

import asyncio
import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import msgspec
import nats.errors
from nats.js import JetStreamContext, api
from nats.js import errors as js_errors

from hhhd.cluster import wire
from hhhd.cluster.connection import Connection
from hhhd.cluster.subjects import Subjects

FORMAT = 1
"""Of the changes. The fields of an entry are only ever added to, so any release can see a lease."""

Changes = Mapping[tuple[str, str], str | None]
"""By section and key. None deletes."""

_PIECE_BYTES = 96 << 10
_ENTRIES_FOR_EACH_PIECE = 300
"""Of a snapshot, until the next: so a large state is not written over and over."""
_READ_AT_ONCE = 32
_MAX_STATE_BYTES = 1 << 30
_REQUEST_SECONDS = 1.0
_DEFAULT_REPLICAS = 3
_NOT_CLUSTERED, _WRONG_LAST_SEQUENCE = 10074, 10071
_Rows = list[tuple[str, str, str | None]]

log = logging.getLogger(__name__)


class JournalError(Exception):
    """It is not known whether an entry was written. Catch up before writing another."""


class Entry(wire.Fields, frozen=True):
    follows: int
    """The number of the entry before, which tells it from a copy that someone sent again."""
    holder: int
    instance: str
    """Empty when the holder gives up the lease."""
    format: int = FORMAT
    is_snapshot: bool = False
    piece: int = 0
    pieces: int = 0
    data: bytes = b""


class Journal:
    def __init__(
        self, connection: Connection, subjects: Subjects, replicas: int | None, process: int
    ) -> None:
        self.latest: Entry | None = None
        self.records: dict[tuple[str, str], str] | None = None
        """The state that other detectors have written, if any has."""
        self.written_at = 0.0
        """When we sent our latest entry that is known to have been taken, in monotonic seconds."""
        self._entries_left = 0
        """Before it is time for a snapshot."""
        self._connection, self._subjects, self._replicas = connection, subjects, replicas
        self._process = process
        self._position = 0
        self._is_empty = True
        self._created: object = None
        self._pieces: list[bytes] = []

    @property
    def is_ours(self) -> bool:
        return self.latest is not None and self.latest.holder == self._process

    @property
    def wants_snapshot(self) -> bool:
        return self._entries_left <= 0

    async def catch_up(self) -> None:
        """Read all that is new, and make the stream if there is none."""
        with self._jetstream() as jetstream:
            info = await self._stream(jetstream)
            state = info.state
            if info.created != self._created or state.last_seq < self._position:
                self._created, self._position, self._entries_left = info.created, 0, 0
            self._is_empty = not state.messages
            if self._is_empty:
                self._entries_left = 0
            unread = range(max(self._position + 1, state.first_seq, 1), state.last_seq + 1)
            while numbers := unread[:_READ_AT_ONCE]:
                bodies = await asyncio.gather(*(self._fetch(jetstream, n) for n in numbers))
                for number, body in zip(numbers, bodies, strict=True):
                    if body:
                        self._read(number, body)
                self._position, unread = numbers[-1], unread[_READ_AT_ONCE:]
            self._position = state.last_seq

    async def write(self, instance: str, changes: Changes, *, is_snapshot: bool = False) -> None:
        """Claim or renew the lease, with these changes. A reader takes all of them or none."""
        rows = [(*place, text) for place, text in changes.items()]
        data = wire.pack(rows) if rows or is_snapshot else b""
        pieces = [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]
        first = self._position + 1
        with self._jetstream() as jetstream:
            for number, piece in enumerate(pieces or [b""]):
                head = self._position, self._process, instance
                entry = Entry(*head, FORMAT, is_snapshot, number, len(pieces), piece)
                await self._append(jetstream, entry)
            if is_snapshot:
                self._entries_left = _ENTRIES_FOR_EACH_PIECE * len(pieces)
                if first > 1:  # to the server, 1 means everything
                    await jetstream.purge_stream(self._subjects.stream, seq=first)

    async def _fetch(self, jetstream: JetStreamContext, number: int) -> bytes | None:
        try:
            return (await jetstream.get_msg(self._subjects.stream, number)).data
        except js_errors.NotFoundError:
            return None  # a new snapshot has just taken its place

    async def _append(self, jetstream: JetStreamContext, entry: Entry) -> None:
        expected = 0 if self._is_empty else self._position
        headers = {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(expected)}
        body, sent = msgspec.msgpack.encode(entry), time.monotonic()
        answer = await jetstream.publish(self._subjects.journal, body, headers=headers)
        self._position, self._is_empty, self.latest = answer.seq, False, entry
        self.written_at = sent
        self._entries_left -= 1

    def _read(self, number: int, body: bytes) -> None:
        try:
            entry = wire.parse(body, Entry)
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

    def _gather(self, entry: Entry) -> None:
        if not entry.pieces:
            return
        if entry.format != FORMAT:
            raise wire.WireError(f"its format is {entry.format}, and this hhhd reads {FORMAT}")
        if entry.piece == 0:
            self._pieces = []
        if entry.piece != len(self._pieces) or entry.pieces * _PIECE_BYTES > _MAX_STATE_BYTES:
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

    async def _stream(self, jetstream: JetStreamContext) -> api.StreamInfo:
        try:
            info = await jetstream.stream_info(self._subjects.stream)
        except js_errors.NotFoundError:
            info = await self._create(jetstream, self._replicas or _DEFAULT_REPLICAS)
        if info.cluster and info.cluster.replicas and not info.cluster.leader:
            raise JournalError("JetStream is choosing a leader for the stream")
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
    def _jetstream(self) -> Iterator[JetStreamContext]:
        client = self._connection.client
        if client is None:
            raise JournalError("")
        try:
            yield client.jetstream(timeout=_REQUEST_SECONDS)
        except js_errors.APIError as error:
            if error.err_code == _WRONG_LAST_SEQUENCE:
                raise JournalError("") from None
            cause = error.description or "no answer; start nats-server with --jetstream"
            raise JournalError(f"JetStream: {cause}") from None
        except (nats.errors.Error, OSError):
            raise JournalError("JetStream does not answer") from None
