"""Defences that keep state, for floods that look like a service's clients."""

from hhhd.defence.defence import Defence, DefenceKind

__all__ = ["Defence", "DefenceKind"]
