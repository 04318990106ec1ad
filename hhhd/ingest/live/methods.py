"""Chooses how to capture, and says why when it cannot be as asked."""

import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hhhd.counting import Placement, Scope
from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.banks import Banks, Flip
from hhhd.ingest.live.bpf import VerifierError
from hhhd.ingest.live.ebpf import EbpfTap, Unsuitable, check_suitable
from hhhd.ingest.live.filters import check_filter
from hhhd.ingest.live.settings import CaptureSettings
from hhhd.ingest.live.sockets import packet_socket
from hhhd.ingest.live.tap import Tap

_OLDEST_KERNEL, _OLDEST_ARM_KERNEL = (5, 12), (5, 18)
"""These brought the atomic instructions that the program uses."""
_CAP_SYS_ADMIN, _CAP_BPF = 1 << 21, 1 << 39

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
    """Return a tap that is ready to count, but is not attached to a link yet."""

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
    release = os.uname().release
    oldest = _OLDEST_ARM_KERNEL if os.uname().machine == "aarch64" else _OLDEST_KERNEL
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < oldest:
        return "it needs Linux {}.{} or later, and this is {}".format(*oldest, release)
    if isinstance(error, VerifierError):
        return f"the verifier of Linux {release} refused the program ({error}); please report this"
    if not isinstance(error, PermissionError):
        return f"the kernel could not set it up ({error.strerror or error})"
    if _may_load_programs():
        return "a container, a filter of system calls or a security module forbids bpf(2)"
    return "it needs root or CAP_BPF"


def _may_load_programs() -> bool:
    effective = re.search(r"CapEff:\s*(\w+)", Path("/proc/self/status").read_text())
    return bool(effective and int(effective[1], 16) & (_CAP_BPF | _CAP_SYS_ADMIN))
