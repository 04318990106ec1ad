from typing_extensions import Buffer

MAX_LEARNT_DELAY_SECONDS: int
PROMPT_DELAY_SECONDS: int

def is_flow_export(datagram: bytes) -> bool:
    """Whether it begins as sFlow v5, NetFlow v5 or v9, or IPFIX does."""

class Backlog:
    def __init__(self, capacity: int, decap: bool) -> None: ...
    def __len__(self) -> int: ...
    def release(self, until: int, records: Buffer, ports: Buffer, headers: Buffer | None) -> int:
        """Fill `records` with what falls before `until`. If they are full there may be more.

        For each record, `ports` gets its decoder's number above the 32 bits of its input ifIndex.
        """

    def close_before(self, time: int) -> None:
        """From now on traffic before `time` is late. Release it all first."""

    def bundle(self, per_packet: float, per_byte: float) -> None:
        """Cut records that arrive from now on into at most this many observations."""

    def shift_late_records(
        self, sources: bool, destinations: bool, per_packet: float, per_byte: float
    ) -> None:
        """Begin to shift records. The lowest threshold is 1 / `per_packet` packets a second."""

    def clip(self, longest: int, origin: int) -> None:
        """If a record lasts longer than `longest`, treat its part before `origin` as late."""

    def take_intake(self) -> tuple[float, float, float, float]:
        """Returns the fields of an `Intake` for the records since the last call."""

    def earliest(self) -> int:
        """The instant of the next observation, or one far in the future."""

    def time_of_quota(self, quota: float, until: int) -> int:
        """About when so many more packets will have been released, or else `until`."""

    def extent(self) -> tuple[int, int]:
        """The first start and the last end of all records so far; reversed if there were none."""

class Decoder:
    def __init__(
        self,
        backlog: Backlog,
        override: float,
        fallback: float,
        inputs: bytes,
        outputs: bytes,
        skip_ingress: bool,
        skip_egress: bool,
        src_after_nat: bool,
        dst_after_nat: bool,
        out_counters: int,
    ) -> None:
        """The interfaces are sorted arrays of 32-bit numbers. An `override` of 0 means none."""

    def decode(self, port: int, datagram: bytes, arrival: int) -> int:
        """Returns the length of the backlog."""

    def review(self, now: int) -> tuple[int, int, int, tuple[int, int], tuple[int, int], int, bool]:
        """Give up on sets that have waited too long for their templates.

        Returns the last arrival; the longest pause since the last call over which the sequence went
        on, and the longest over which it broke; for short and for long flows, the greatest age
        since then and the shift; the number of records ever; and whether any datagram was NetFlow
        or IPFIX.
        """

    def set_shifts(self, short: int, long: int) -> None: ...
    def totals(self) -> tuple[bytes, int, int, int, float, int]:
        """Returns what `totals_of` in decoder.py makes into `DecoderTotals`."""

    def number(self) -> int: ...
    def revision(self) -> int: ...
    def sessions(self) -> list[tuple[int, int]]: ...
    def add_session(self, port: int, peers: int) -> None: ...
    def templates(self) -> list[tuple[int, int, int, int, bytes]]: ...
    def rates(self) -> list[tuple[int, int, float]]: ...
    def add_template(
        self, session: int, format: int, domain: int, is_options: int, wire: bytes, now: int
    ) -> None: ...
    def add_rate(self, high: int, low: int, rate: float, now: int) -> None: ...
