from hhhd.native.records import Rows

class Addresses:
    def __init__(
        self, by_source: bool, networks: bytes, ipv4: int, classifier: bytes, limit: int, key: int
    ) -> None: ...
    def add(self, rows: Rows) -> bool:
        """False if that would take it past its limit."""

    def rows(self, version: int) -> bytes: ...
    def unjudged(self) -> int: ...
