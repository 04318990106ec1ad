from hhhd.native.records import Rows

class Reader:
    """Raises ValueError for input that it refuses, and OSError if reading fails."""

    def __init__(self, fd: int, decap: bool, reads_fields: bool) -> None:
        """Read from `fd`, or from what is fed if that is -1."""

    def feed(self, chunk: bytes) -> None:
        """Supply the next bytes, once the last are used up."""

    def fill(self, rows: Rows, start: int) -> tuple[int, bool]:
        """Fill rows from `start` on. Gives the rows now filled, and whether any was disordered."""

    def next_udp(self) -> tuple[int, bytes, int] | None:
        """The time, the IP packet, and where its UDP header is (zero in a later fragment)."""

    def check_links(self) -> None:
        """At the end, refuse pcapng with no known link type. One may come as late as that."""

    def totals(self) -> tuple[int, int, int, tuple[int, ...], int, int, int, int]:
        """The fields of `Totals` in ingest/files/capture.py."""
