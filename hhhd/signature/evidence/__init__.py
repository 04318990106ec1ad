"""The signs by which each vector of an incident is judged hostile, honest or unclear.

Being new is no such sign. Where a flood and an honest surge look the same, the verdict is unclear.
docs/signatures.md says what it costs an attacker to imitate each sign.
"""

from hhhd.signature.evidence.judge import find_evidence
from hhhd.signature.evidence.observation import Finding, Observation
from hhhd.signature.evidence.tcp import RETRY_TIME
from hhhd.signature.evidence.vectors import FEWEST_PACKETS, Present

__all__ = ["FEWEST_PACKETS", "RETRY_TIME", "Finding", "Observation", "Present", "find_evidence"]
