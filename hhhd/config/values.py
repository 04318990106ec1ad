"""Values that flags take."""

from hhhd.detect.settings import parse_threshold_or_zero as threshold_or_zero
from hhhd.values import count, duration

__all__ = ["count", "duration", "threshold_or_zero"]
