"""The tables that take an address to its counter."""
