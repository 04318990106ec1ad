"""What a flood calls for, before the guards have seen it."""

from typing import NamedTuple

from hhhd.flood import Mitigation
from hhhd.mitigation.guards import Cause


class Request(NamedTuple):
    mitigation: Mitigation
    cause: Cause
    reservation: Cause | None = None
    """Why it must wait for a person, whatever the mode."""
