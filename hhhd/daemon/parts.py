"""Which optional parts a config asks for. Each is imported only by a daemon that uses it."""

from collections.abc import Iterator

from hhhd.config.model import Config
from hhhd.daemon.part import Part


def wanted_parts(config: Config) -> Iterator[type[Part]]:
    if config.mitigation:
        from hhhd.daemon.mitigation import Mitigation

        yield Mitigation
