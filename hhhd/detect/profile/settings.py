"""What an operator can say about sampling."""

from dataclasses import dataclass
from typing import Annotated

from hhhd.values import count

MAX_SAMPLE_PACKETS = 4096


@dataclass(frozen=True, slots=True)
class SamplingSettings:
    packets: Annotated[int, count(0, MAX_SAMPLE_PACKETS)] = 256
    """How many packets to take of each detected prefix. Zero takes none."""

    def __post_init__(self) -> None:
        if not 0 <= self.packets <= MAX_SAMPLE_PACKETS:
            raise ValueError(f"a sample holds from 0 to {MAX_SAMPLE_PACKETS} packets")
