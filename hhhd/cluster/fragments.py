"""Carries a message that is longer than the server's `max_payload` as several.

A message that fits is sent whole and has no header, so releases that know nothing of this read it.
"""

from collections.abc import Iterator, Mapping

_HEADER = "Hhhd-Fragment"
"""Its value is the fragment's number from 0, a slash, and how many there are."""
_HEADER_BYTES = 64
_MOST_UNFINISHED = 512


def split(data: bytes, max_payload: int) -> Iterator[tuple[bytes, dict[str, str] | None]]:
    """Yield the body and the headers of each message to send."""
    if len(data) <= max_payload:
        yield data, None
        return
    size = max(max_payload - _HEADER_BYTES, 1)
    starts = range(0, len(data), size)
    for number, start in enumerate(starts):
        yield data[start : start + size], {_HEADER: f"{number}/{len(starts)}"}


class Reassembly:
    """Each subject has one sender, whose messages NATS keeps in order."""

    def __init__(self, longest: int) -> None:
        self.lost = 0
        """How many messages were given up, because they were too long or lacked a fragment."""
        self._longest = longest
        self._unfinished: dict[str, tuple[int, bytearray]] = {}
        """By subject: the number of the next fragment, and the message so far."""

    def add(self, subject: str, data: bytes, headers: Mapping[str, str] | None) -> bytes | None:
        """Return the whole message, once this is the last of it."""
        if not headers or _HEADER not in headers:
            return data
        number, _, count = headers[_HEADER].partition("/")
        expected, message = self._unfinished.pop(subject, (0, bytearray()))
        if number != str(expected):
            self.lost += expected > 0
            if number != "0":
                return None
            expected, message = 0, bytearray()
        message += data
        if len(message) > self._longest:
            self.lost += 1
        elif count == str(expected + 1):
            return bytes(message)
        else:
            if len(self._unfinished) >= _MOST_UNFINISHED:
                del self._unfinished[next(iter(self._unfinished))]
                self.lost += 1
            self._unfinished[subject] = expected + 1, message
        return None
