"""The times that come before and after all others."""

LONG_AGO, NEVER = -(1 << 63), 1 << 63
