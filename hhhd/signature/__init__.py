"""Whether traffic is hostile, and the few rules that take it and spare the usual traffic."""

from hhhd.signature.rule import Rule
from hhhd.signature.signature import MAX_RULES, Caveat, Shares, Signature
from hhhd.signature.verdict import Verdict

__all__ = ["MAX_RULES", "Caveat", "Rule", "Shares", "Signature", "Verdict"]
