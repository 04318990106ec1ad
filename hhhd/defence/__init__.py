"""Chooses and sizes defences that keep state, for floods that look like a service's clients."""

from hhhd.defence.defence import BAN_SECONDS, Defence, DefenceKind, Plan, Step
from hhhd.defence.planning import plan_defences

__all__ = ["BAN_SECONDS", "Defence", "DefenceKind", "Plan", "Step", "plan_defences"]
