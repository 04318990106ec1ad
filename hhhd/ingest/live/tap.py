"""What the three methods of capture have in common."""

import abc
import mmap
import struct
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hhhd.errors import InputError
from hhhd.ingest.live.links import Link
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.native.live import _tap

MAX_BANK_BYTES = 4 << 30
"""The most memory that the counts of all detectors in all threads may take."""
DETECTOR = struct.Struct("=Q6I")


class Dimensions(NamedTuple):
    """The numbers of `struct memory` in tap.h."""

    pages: int
    room: int
    outcome_stride: int
    has_networks: Sequence[bool]
    """For each detector, whether it has `watch` or `ignore`."""


def start_thread(name: str, work: Callable[..., None], *arguments: object) -> threading.Thread:
    """Start a thread, or raise OSError as every other step of attaching to a link does."""
    thread = threading.Thread(target=work, args=arguments, name=name, daemon=True)
    try:
        thread.start()
    except RuntimeError:
        raise OSError("cannot start a thread; raise the limit on tasks or memory") from None
    return thread


class Tap(abc.ABC):
    """Gets packets from links into the banks. A link is known by its position in the settings."""

    method: str

    def __init__(self, settings: CaptureSettings) -> None:
        self.settings = settings

    def count_lanes(self) -> int:
        """How many CPUs or threads may be counting at once."""
        return 1

    def allocate(self, role: str, item_size: int, count: int) -> mmap.mmap:
        """Zeroed memory for one of the regions in tap.h."""
        if item_size * count > MAX_BANK_BYTES:
            raise InputError(
                f"the counters would take more than {MAX_BANK_BYTES >> 30} GiB; "
                "lower `counters` or `threads`"
            )
        return mmap.mmap(-1, item_size * count, flags=mmap.MAP_PRIVATE)

    def open(self, banks: _tap.NativeBanks, sizes: Dimensions) -> None:
        self.banks = banks

    @abc.abstractmethod
    def attach(self, position: int, link: Link) -> None: ...

    @abc.abstractmethod
    def detach(self, position: int) -> None:
        """Stop once everything that was captured has been counted. The link may already be gone."""

    def learn(self, position: int, links: Sequence[Link]) -> None:  # noqa: B027
        """Take note of the links that `any` stands for now."""

    def catch_up(self) -> None:  # noqa: B027
        """Just before a flip, count any backlog that could not be told from later packets."""

    def settled(self) -> bool:
        """Whether every packet from before the last flip has been counted."""
        return True

    @abc.abstractmethod
    def take_drops(self) -> dict[int, int]:
        """The packets lost since the last call, by position."""

    def close(self) -> None:  # noqa: B027
        """Free what is left once every link is detached."""
