from typing import Any

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import SampledPacket, Side

def decode(packets: tuple[SampledPacket, ...], for_terms: bool, /) -> bytearray:
    """A `struct header` for each packet that begins with a whole IP header."""

def within(rows: NDArray[np.void], side: Side, network: bytes, length: int, /) -> bytearray:
    """For each header, whether that address of it is in the prefix."""

def first_alike(rows: NDArray[np.void], fields: tuple[str, ...], /) -> bytearray:
    """For each header, as an intp, the position of the first that agrees with it in the fields."""

def shares_by(
    rows: NDArray[np.void], fields: tuple[str, ...], least: float = 0, /
) -> dict[Any, tuple[float, float]]:
    """The shares of the packets and of the bytes for each value, if either is at least `least`.

    The values of several fields are a tuple. They come in the order in which they first appear.
    """
