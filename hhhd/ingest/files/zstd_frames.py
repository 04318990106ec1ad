"""Notices a zstd stream that was cut short, which zstandard's reader takes for a clean end."""

from collections.abc import Callable, Generator

_RUN_LENGTH_BLOCK = 1


def is_skippable(magic: bytes) -> bool:
    return int.from_bytes(magic[:4], "little") >> 4 == 0x184D2A5


class ZstdFrames:
    """Passes the stored bytes on, and follows their frame and block headers (RFC 8878)."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self._at_magic = True
        self._headers = self._walk()
        self._skip, self._wanted = next(self._headers)
        self._header = b""

    @property
    def is_between_frames(self) -> bool:
        return self._at_magic and not self._skip and not self._header

    def read(self, size: int) -> bytes:
        data = self._read(size)
        position = 0
        while position + self._skip < len(data):
            start = position + self._skip
            position, self._skip = start + self._wanted - len(self._header), 0
            self._header += data[start:position]
            if len(self._header) < self._wanted:
                return data
            self._skip, self._wanted = self._headers.send(self._header)
            self._header = b""
        self._skip -= len(data) - position
        return data

    def _walk(self) -> Generator[tuple[int, int], bytes, None]:
        """Yield how many bytes to skip, and how many of the following ones to send in."""
        skip = 0
        while True:
            self._at_magic = True
            magic = yield skip, 4
            self._at_magic = False
            if is_skippable(magic):
                skip = int.from_bytes((yield 0, 4), "little")
                continue
            (flags,) = yield 0, 1
            is_single = flags >> 5 & 1
            skip = (not is_single) + (0, 1, 2, 4)[flags & 3] + (is_single, 2, 4, 8)[flags >> 6]
            block = 0
            while not block & 1:
                block = int.from_bytes((yield skip, 3), "little")
                skip = 1 if block >> 1 & 3 == _RUN_LENGTH_BLOCK else block >> 3
            skip += flags & 4  # the checksum
