"""What outputs know of the daemon that they speak for."""

import socket
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from hhhd.counting import Side
from hhhd.flood import Flood
from hhhd.names import NO_NAMES, Names


@dataclass(frozen=True, slots=True)
class Site:
    sides: Mapping[str, Side]
    """Every detector, by name."""
    names: Names = NO_NAMES
    instance: str = ""
    """If this is empty, the host's name stands for it."""
    url: str = ""
    """The URL of the page, whose host may be a wildcard."""
    floods: Callable[[], Iterable[Flood]] = tuple
    """Gives the open floods, with their present rates."""

    @property
    def name(self) -> str:
        return self.instance or socket.gethostname()

    @property
    def page(self) -> str:
        host = f"//{socket.gethostname()}:"
        return self.url.replace("//0.0.0.0:", host).replace("//[::]:", host)
