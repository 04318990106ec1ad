"""Chooses how to capture, and says why when it cannot be as asked."""

import logging
import sys
from collections.abc import Sequence
from typing import NamedTuple

from hhhd.counting import Placement, Scope
from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.banks import Banks, Flip
from hhhd.ingest.live.ebpf import EbpfTap, Unsuitable, check_suitable
from hhhd.ingest.live.filters import check_filter
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.sockets import packet_socket
from hhhd.ingest.live.tap import Tap

log = logging.getLogger(__name__)


class Started(NamedTuple):
    tap: Tap
    banks: Banks
    flip: Flip


def start_method(
    settings: CaptureSettings,
    scopes: Sequence[Scope],
    budgets: Sequence[int],
    placements: Sequence[Placement],
    interval: int,
) -> Started:
    """A tap that is ready to count, on no link yet."""

    def start(tap: Tap) -> Started:
        try:
            banks = Banks(tap, scopes, budgets)
            return Started(tap, banks, banks.open(placements))
        except BaseException:
            tap.close()
            raise

    if settings.filter:
        check_filter(settings.filter)
    if sys.platform == "linux":
        _check_permission(settings)
    elif settings.method in ("ebpf", "ring"):
        raise InputError(f"capture by {settings.method} needs Linux; use --capture scapy")
    if settings.method == "scapy" or sys.platform != "linux":
        from hhhd.ingest.live.portable import ScapyTap

        return start(ScapyTap(settings))

    if settings.method != "ring":
        failure: type[HhhdError]
        try:
            check_suitable(settings)
            return start(EbpfTap(settings))
        except Unsuitable as error:
            reason, failure = str(error), InputError
        except OSError as error:
            reason, failure = _why_refused(error), HhhdError
        if settings.method == "ebpf":
            raise failure(f"cannot count with eBPF: {reason}; use --capture ring")
        log.warning("counting from the ring, not with eBPF: %s", reason)

    from hhhd.ingest.live.ring import RingTap

    return start(RingTap(settings, interval))


def _check_permission(settings: CaptureSettings) -> None:
    names = ", ".join(settings.interfaces)
    try:
        packet_socket().close()
    except PermissionError:
        raise HhhdError(
            f"no permission to capture on {names}; run as root or with CAP_NET_RAW"
        ) from None
    except OSError as error:
        raise HhhdError(
            f"cannot capture on {names}: {error.strerror}; allow AF_PACKET sockets"
        ) from None


def _why_refused(error: OSError) -> str:
    if isinstance(error, PermissionError):
        return "it needs root or CAP_BPF"
    return f"the kernel refused it ({error.strerror or error}), and it needs Linux 5.12 or later"
