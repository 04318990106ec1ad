"""The clock by which rules are held and expire."""

import time

_EPOCH = time.time_ns() - time.monotonic_ns()


def steady_time() -> int:
    """Nanoseconds of Unix time, which do not jump when the system's clock is set."""
    return time.monotonic_ns() + _EPOCH
