"""What an operator can say about live capture."""

from dataclasses import dataclass
from typing import Annotated, Literal

from hhhd.values import NOT_A_KEY, Key, Value, count, size

ANY = "any"
"""This name stands for every interface, present and future."""
AUTO = "auto"
"""This name stands for the links on which each packet shows once, as they come and go."""

MEBIBYTE = 1 << 20
MAX_INTERFACES = 64

Method = Literal["auto", "ebpf", "ring", "scapy"]
Direction = Literal["both", "in", "out"]


def _parse_filter(text: str) -> str:
    # A filter that was copied from a web page may hold no-break spaces, which libpcap refuses.
    if not (words := " ".join(text.split())).isprintable():
        raise ValueError("cannot hold a control character")
    return words


@dataclass(frozen=True, slots=True)
class CaptureSettings:
    interfaces: Annotated[tuple[str, ...], Key(max_items=MAX_INTERFACES)] = ()
    method: Method = "auto"
    direction: Direction = "both"
    promiscuous: bool = True
    """Whether frames for other hosts are taken too. It does not apply to `any` or `auto`."""
    filter: Annotated[str, Value(_parse_filter)] = ""
    """An expression in tcpdump's language."""
    decap: Annotated[bool, NOT_A_KEY] = False
    threads: Annotated[int, count(1, 64)] = 1
    """How many threads share each interface's packets, when the ring is used."""
    buffer: Annotated[int, size(MEBIBYTE, 1024 * MEBIBYTE)] = 16 * MEBIBYTE
    """The size of each ring. There is one for each interface and thread."""

    @property
    def is_promiscuous(self) -> bool:
        return self.promiscuous and self.interfaces not in ((ANY,), (AUTO,))

    @property
    def positions(self) -> int:
        """How many links may be tapped at once."""
        return MAX_INTERFACES if AUTO in self.interfaces else len(self.interfaces)
