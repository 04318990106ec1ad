"""Alerts for people: one line when a flood begins, and one when it ends."""
