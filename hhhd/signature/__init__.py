"""The few rules that take a flood and spare the usual traffic, and how they are written."""

from hhhd.signature.rule import Rule
from hhhd.signature.signature import MAX_RULES, Caveat, Shares, Signature

__all__ = ["MAX_RULES", "Caveat", "Rule", "Shares", "Signature"]
