"""An MMDB file of autonomous systems."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import hhhd.names.asn  # noqa: F401  (only what is imported now is instrumented)
from hhhd.names import Names
from hhhd.prefix import Prefix
from tests.names.test_names import SYSTEMS, write_database

_FOLDER = tempfile.TemporaryDirectory()
_PATH = Path(_FOLDER.name, "asn.mmdb")
_PREFIXES = tuple(map(Prefix.parse, [*SYSTEMS, "203.0.113.0/24", "2001:db8::/32"]))


def seeds() -> Iterator[bytes]:
    yield write_database(_PATH).read_bytes()


def run(data: bytes) -> None:
    _PATH.write_bytes(data)
    try:
        names = Names(database=_PATH)
    except ValueError:
        return
    assert all(names.of(prefix).isprintable() for prefix in _PREFIXES)
