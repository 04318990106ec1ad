"""The one record of each flood, which mitigation and every output read. It has no I/O."""

from hhhd.flood.mitigation import Mitigation, Outcome, RuleStatus, Standing
from hhhd.flood.record import Flood, FloodChange, Sighting
from hhhd.flood.table import Floods

__all__ = [
    "Flood",
    "FloodChange",
    "Floods",
    "Mitigation",
    "Outcome",
    "RuleStatus",
    "Sighting",
    "Standing",
]
