"""A receiver's Retry-After header, and after a line break the body of its reply."""

from collections.abc import Iterator

from hhhd.export.hooks.reply import (
    MAX_QUOTED_CHARACTERS,
    MAX_RETRY_AFTER_SECONDS,
    reason,
    retry_after,
)


def seeds() -> Iterator[bytes]:
    yield b"120\ninvalid_token hunter2"
    yield b"Mon, 05 Jan 2026 10:00:21 GMT\n<html>"
    yield b'\n{"retry_after": 1.5, "global": false}'
    yield b'\n{"ok": false, "parameters": {"retry_after": 7}}'


def run(data: bytes) -> None:
    header, _, body = data.partition(b"\n")
    seconds = retry_after(header.decode(errors="surrogateescape") or None, body, now=1e9)
    assert 0 <= seconds <= MAX_RETRY_AFTER_SECONDS
    text = reason(body, ["hunter2"])
    assert text.isprintable()
    assert len(text) <= MAX_QUOTED_CHARACTERS
    assert "hunter2" not in text
