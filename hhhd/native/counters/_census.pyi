from hhhd.native.records import Records

class Addresses:
    def __init__(
        self, by_source: bool, scope: bytes, ipv4_segments: int, limit: int, key: int
    ) -> None: ...
    def add(self, records: Records) -> bool:
        """False once there are more addresses than the limit."""

    def rows(self, version: int) -> bytes:
        """Four 64-bit words for each address: its two halves, packets and bytes."""
