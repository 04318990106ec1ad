"""The kinds of defence, and how one is sized."""

from dataclasses import dataclass
from typing import Literal

DefenceKind = Literal["syn_proxy", "drop_invalid", "limit_sources", "limit_new_sources"]


@dataclass(frozen=True, slots=True)
class Defence:
    """Its fields are a stored format."""

    cost: str
    """Whom it costs what, as a phrase for people."""
