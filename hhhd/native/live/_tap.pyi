from typing_extensions import Buffer

class NativeBanks:
    """The memory that tap.h counts into. The idle bank is the one that packets do not go to."""

    def __init__(
        self, memory: tuple[Buffer, ...], room: int, outcome_stride: int, decap: bool
    ) -> None:
        """`memory` is the control, detectors, networks, classifier, plans, lanes and outcomes."""

    def flip(self) -> tuple[int, int, int]:
        """Swap the banks. Gives the monotonic time just before and just after, and the epoch."""

    def schedule(self, time: int) -> None:
        """Have the banks swap by themselves at a monotonic time, and call `flip` after it.

        Zero calls that off.
        """

    def gather(self, sums: Buffer) -> bool:
        """Move the idle bank's outcomes onto `sums`, and say whether there were any."""

    def write_table(self, plan: int, segments: bytes, ipv4: int) -> None:
        """Give one plan of the idle bank a table, and index it."""

    def count(self, frame: bytes, hardware: int, time: int, interface: int) -> None:
        """Count one whole frame in the first lane."""

class Ring:
    def __init__(
        self, banks: NativeBanks, memory: Buffer, block_size: int, lane: int, interface: int
    ) -> None: ...
    def follow(self, tap: int, stop: int) -> None:
        """Count without the GIL until `stop` is readable and the ring is empty."""

    def settled(self) -> bool:
        """Whether it has left the idle bank."""

def hardware_layer(hardware: int) -> int:
    """The `enum layer` that frames start with on an interface of this type."""

def gates_passed(gates: Buffer) -> bool:
    """Whether every CPU has left the idle bank."""

def bpf(command: int, attributes: Buffer) -> int: ...
