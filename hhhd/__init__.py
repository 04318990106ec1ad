"""Find the IP prefixes that carry too much traffic."""

__version__ = "0.3.0"
