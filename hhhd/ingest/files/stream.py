"""What replay needs from any reader of recorded traffic."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from hhhd.ingest.source import SourceHealth
from hhhd.native.records import Batch


class Progress(NamedTuple):
    done: int
    """How many bytes of the input have been read, before decompression."""
    total: int | None
    """The size of the input, or None for a pipe."""


class RecordStream(Protocol):
    estimated: bool
    """The records were scaled up from samples or spread out from flows."""

    def batches(self) -> Iterator[Batch]:
        """Yield every record once. No batch is empty, and times are Unix time.

        If a batch begins before the one before it ended, the clock has stepped back.
        """

    def health(self) -> SourceHealth: ...

    def progress(self) -> Progress: ...
