"""What outputs know of the daemon that they speak for."""

import socket
from collections.abc import Mapping
from dataclasses import dataclass

from hhhd.counting import Side
from hhhd.names import NO_NAMES, Names


@dataclass(frozen=True, slots=True)
class Site:
    sides: Mapping[str, Side]
    """Every detector, by name."""
    names: Names = NO_NAMES
    instance: str = ""
    """Empty takes the host's name."""
    listening_at: str = ""
    """A URL, whose host may be a wildcard."""

    @property
    def name(self) -> str:
        return self.instance or socket.gethostname()

    @property
    def page(self) -> str:
        host = f"//{socket.gethostname()}:"
        return self.listening_at.replace("//0.0.0.0:", host).replace("//[::]:", host)
