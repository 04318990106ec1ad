"""Alerts for people. They are views of the record of a flood, and group nothing themselves."""
