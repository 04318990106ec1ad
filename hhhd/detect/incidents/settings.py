"""What an operator can say about incidents."""

from dataclasses import dataclass

from hhhd.counting import SECOND
from hhhd.values import Duration


@dataclass(frozen=True, slots=True)
class IncidentSettings:
    together: Duration = 3 * SECOND
    """Prefixes whose evidence begins within this time of each other rose together."""
