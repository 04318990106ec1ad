"""Moved to hhhd.export.notice."""

from hhhd.export.notice import INCIDENT_EVENTS, PREFIX_EVENTS

__all__ = ["INCIDENT_EVENTS", "PREFIX_EVENTS"]
