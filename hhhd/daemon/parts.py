"""Which optional parts a config asks for. Each is imported only by a daemon that uses it."""

from collections.abc import Iterator

from hhhd.config.model import Config
from hhhd.daemon.part import Part


def wanted_parts(config: Config) -> Iterator[type[Part]]:
    yield from ()
