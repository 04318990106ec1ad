"""These have moved to `times`."""

from hhhd.detect.times import LONG_AGO, NEVER

__all__ = ["LONG_AGO", "NEVER"]
