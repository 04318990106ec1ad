from hhhd.native.records import Rows

class Reader:
    """Raises ValueError for input that it refuses, and OSError if reading fails."""

    def __init__(self, fd: int, decap: bool, reads_fields: bool) -> None:
        """Read from `fd`, or from what is fed if that is -1."""

    def feed(self, chunk: bytes) -> None:
        """Supply the next bytes, once the last are used up."""

    def fill(self, rows: Rows, start: int) -> tuple[int, bool]:
        """Fill rows from `start` on. Return how many are now filled, and whether any is out of
        order."""

    def next_udp(self) -> tuple[int, bytes, int] | None:
        """The time, the IP packet, and where its UDP header is (zero in a later fragment)."""

    def check_links(self) -> None:
        """At the end, refuse a pcapng file with no known link type. Until then, one may still
        come."""

    def totals(self) -> tuple[int, int, int, tuple[int, ...], int, int, int, int]:
        """The fields of `CaptureTotals` in ingest/files/capture.py."""
