"""Whether an incident's traffic is an attack, and why that is thought."""

from dataclasses import dataclass
from typing import Literal

VerdictKind = Literal["hostile", "honest", "unclear"]


@dataclass(frozen=True, slots=True)
class Verdict:
    """Its fields are a stored format."""

    kind: VerdictKind
    reason: str
    """A phrase for people, such as "one TCP connection, established: probably a transfer"."""

    def as_json(self) -> dict[str, str]:
        return {"kind": self.kind, "reason": self.reason}


UNJUDGED = Verdict("unclear", "too few of its packets have been seen")
