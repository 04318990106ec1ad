"""What an operator can say about live capture."""

from dataclasses import dataclass
from typing import Literal

ANY = "any"
"""Stands for every interface, present and future."""
AUTO = "auto"
"""Stands for the links on which each packet shows once, as they come and go."""

MEBIBYTE = 1 << 20
MAX_INTERFACES = 64
MAX_THREADS = 64
MIN_BUFFER = MEBIBYTE
MAX_BUFFER = 1024 * MEBIBYTE

Method = Literal["auto", "ebpf", "ring", "scapy"]
Direction = Literal["both", "in", "out"]


@dataclass(frozen=True, slots=True)
class CaptureSettings:
    interfaces: tuple[str, ...]
    method: Method = "auto"
    direction: Direction = "both"
    promiscuous: bool = True
    """Also take frames addressed to other hosts. It does not apply to `any` or `auto`."""
    filter: str = ""
    """In tcpdump's language."""
    decap: bool = False
    threads: int = 1
    """How many threads share each interface's packets, with the ring."""
    buffer: int = 16 * MEBIBYTE
    """Bytes in each ring. There is one for each interface and thread."""

    @property
    def is_promiscuous(self) -> bool:
        return self.promiscuous and self.interfaces not in ((ANY,), (AUTO,))

    @property
    def positions(self) -> int:
        """How many links may be tapped at once."""
        return MAX_INTERFACES if AUTO in self.interfaces else len(self.interfaces)
