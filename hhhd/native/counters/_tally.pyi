from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Buffer

from hhhd.counting import Block
from hhhd.native.records import Rows
from hhhd.prefix import Prefix

class NativeCounters:
    def __init__(self, by_source: bool, networks: bytes, ipv4: int, classifier: bytes) -> None: ...
    def place(self, blocks: tuple[Block, ...], size: int) -> None: ...
    def add(self, rows: Rows) -> None: ...
    def add_focused(self, rows: Rows, detector: NativeCounters, prefix: Prefix) -> None:
        """Add only the rows that `detector` counts under `prefix`."""

    def drain(self, lanes: Buffer, first: int, step: int) -> None: ...
    def take(
        self, make_zeros: Callable[[int], NDArray[np.uint64]]
    ) -> tuple[NDArray[np.uint64], int, int, int] | None:
        """The fields of `Counts` after its placement, or None if all would be zero."""

    def table(self) -> tuple[bytes, int, int]: ...
    def select(self, rows: Rows, prefix: Prefix) -> bytes:
        """Return a byte for each row, which is 1 if the scope counts it under the prefix."""

    def sample(
        self, rows: Rows, key: str, prefix: Prefix | None, limit: int, any_class: bool
    ) -> list[tuple[str, int, int, bytes, int, bool]]:
        """The fields of `SampledPacket`."""
