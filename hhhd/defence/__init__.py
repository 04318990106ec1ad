"""Chooses and sizes defences that keep state, for floods that look like a service's clients."""

from hhhd.defence.defence import BAN_SECONDS, Defence, DefenceKind, DefencePlan, DefenceStep
from hhhd.defence.planning import SWAMPED, plan_defences

__all__ = [
    "BAN_SECONDS",
    "SWAMPED",
    "Defence",
    "DefenceKind",
    "DefencePlan",
    "DefenceStep",
    "plan_defences",
]
