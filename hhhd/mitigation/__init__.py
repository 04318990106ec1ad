"""Stopping a flood: which rules may stand and for how long, and their way to routers and kernel."""
