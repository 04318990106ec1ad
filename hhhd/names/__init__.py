"""What people call a prefix: the operator's name for its network, or else its AS."""

from hhhd.names.directory import NO_NAMES, Names

__all__ = ["NO_NAMES", "Names"]
