"""Moved to hhhd.export.alerts."""

from hhhd.export.alerts import Alert

__all__ = ["Alert"]
