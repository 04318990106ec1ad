"""The two searches for heavy prefixes, and the counters that they move."""
