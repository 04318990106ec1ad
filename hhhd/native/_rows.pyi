import numpy as np
from numpy.typing import NDArray

from hhhd.native.records import Records, Rows

def pack(rows: Rows, records: Records, headers: NDArray[np.uint8]) -> None:
    """Fill the rows. `headers` may be empty."""

def unpack(rows: Rows, records: Records, headers: NDArray[np.uint8]) -> None:
    """The reverse."""

def permute(batches: tuple[Rows, ...], order: NDArray[np.int64]) -> None:
    """Taking the batches as one array, give row n what row `order[n]` held. Uses up `order`."""
