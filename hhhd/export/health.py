"""How one output is doing, for metrics, the page and `hhhd status`. It holds no secret."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

OutputKind = Literal["mqtt", "webhook", "command"]
DROP_REASONS = ("overflow", "refused")
GUARDS = ("min_prefix", "never_touch", "max_active", "off_limits", "learning")


@dataclass(slots=True)
class OutputHealth:
    name: str
    kind: OutputKind
    up: bool = True
    detail: str = ""
    """Why it is down."""
    queued: int = 0
    """Events in its outbox now."""
    capacity: int = 0
    delivered: int = 0
    failures: int = 0
    """Attempts to connect or to deliver that failed."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Events that it did not get, by one of `DROP_REASONS`."""
    spared: Counter[str] = field(default_factory=Counter)
    """Detections held back, by one of `GUARDS`."""
