"""Recognises compression by content, and undoes it in pieces of bounded size.

The pieces are large because each costs its thread a wait for the interpreter's lock.
"""

import io
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Protocol, cast

from hhhd.ingest.files.zstd_frames import ZstdFrames, is_skippable

MAGIC_BYTES = 6
STORED_BYTES = 1 << 18
CHUNK_BYTES = 1 << 20
MAX_WINDOW_BYTES = 1 << 31
"""`zstd --long=31` needs this much. A stream takes only as much memory as its own window."""

_XZ_OVERHEAD = 1 << 20
_WINDOW_TOO_LARGE = ("Memory usage limit", "Frame requires too much memory")
_NO_MEMORY = "Allocation error"


class Stored:
    """A file or pipe from its start, though its first bytes have been looked at."""

    def __init__(self, file: io.FileIO) -> None:
        self._file = file
        self.magic = b""
        while len(self.magic) < MAGIC_BYTES and (more := file.read(MAGIC_BYTES - len(self.magic))):
            self.magic += more
        self.position = 0

    @property
    def is_compressed(self) -> bool:
        return self._decoder() is not None

    def read(self, size: int = STORED_BYTES) -> bytes:
        data = self.magic[self.position :][:size] or self._file.read(size)
        self.position += len(data)
        return data

    def chunks(self) -> Generator[bytes, None, None]:
        """Yield the decompressed bytes. Raises EOFError if cut short, and ValueError if damaged."""
        decoder = self._decoder()
        yield from decoder(self) if decoder else iter(self.read, b"")

    def _decoder(self) -> "Callable[[Stored], Iterator[bytes]] | None":
        if is_skippable(self.magic):  # The output of pzstd starts with such a frame.
            return _zstd
        return next((decoder for start, decoder in _DECODERS if self.magic.startswith(start)), None)


class _Decompressor(Protocol):
    @property
    def eof(self) -> bool: ...
    @property
    def unused_data(self) -> bytes | None: ...
    def decompress(self, data: bytes, max_length: int, /) -> bytes: ...


def _members(stored: Stored, start_member: Callable[[], _Decompressor]) -> Iterator[bytes]:
    """Decompress streams that lie end to end, perhaps with zeros for padding between them."""
    data = b""
    while data or (data := stored.read()):
        if not (data := data.lstrip(b"\0")):
            continue
        member = start_member()
        while not member.eof:
            if plain := member.decompress(data, CHUNK_BYTES):
                yield plain
            data = getattr(member, "unconsumed_tail", b"")  # Only zlib hands input back.
            if not (plain or data or member.eof or (data := stored.read())):
                raise EOFError
        data = member.unused_data or b""


@contextmanager
def _explained(error_type: type[Exception]) -> Iterator[None]:
    """Each library has one exception for all causes, so only its message tells them apart."""
    try:
        yield
    except error_type as error:
        if _NO_MEMORY in str(error):
            raise MemoryError from None
        if any(words in str(error) for words in _WINDOW_TOO_LARGE):
            raise ValueError(
                f"it was compressed with a window of more than {MAX_WINDOW_BYTES >> 30} GiB; "
                "decompress it into a pipe"
            ) from None
        raise ValueError(f"the compressed data is damaged: {error}") from None


def _gzip(stored: Stored) -> Iterator[bytes]:
    with _explained(zlib.error):
        yield from _members(stored, lambda: zlib.decompressobj(16 + zlib.MAX_WBITS))


def _xz(stored: Stored) -> Iterator[bytes]:
    import lzma

    with _explained(lzma.LZMAError):
        limit = MAX_WINDOW_BYTES + _XZ_OVERHEAD
        yield from _members(stored, lambda: lzma.LZMADecompressor(memlimit=limit))


def _bzip2(stored: Stored) -> Iterator[bytes]:
    import bz2

    with _explained(OSError):
        yield from _members(stored, bz2.BZ2Decompressor)


def _lz4(stored: Stored) -> Iterator[bytes]:
    import lz4.frame

    with _explained(RuntimeError):
        yield from _members(stored, lz4.frame.LZ4FrameDecompressor)


def _zstd(stored: Stored) -> Iterator[bytes]:
    import zstandard

    frames = ZstdFrames(stored.read)
    reader = zstandard.ZstdDecompressor(max_window_size=MAX_WINDOW_BYTES).stream_reader(
        cast("io.FileIO", frames), read_size=CHUNK_BYTES, read_across_frames=True
    )
    with _explained(zstandard.ZstdError):
        while plain := reader.read(CHUNK_BYTES):
            yield plain
    if not frames.is_between_frames:
        raise EOFError


_DECODERS = (
    (b"\x1f\x8b", _gzip),
    (b"\xfd7zXZ\x00", _xz),
    (b"BZh", _bzip2),
    (b"\x04\x22\x4d\x18", _lz4),
    (b"\x28\xb5\x2f\xfd", _zstd),
)
