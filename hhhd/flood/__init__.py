"""The one record of each flood, which mitigation and every output read. It has no I/O."""

from hhhd.flood.mitigation import Mitigation, MitigationReport, RuleStatus, Standing
from hhhd.flood.record import Flood, FloodChange, Sighting
from hhhd.flood.table import Floods

__all__ = [
    "Flood",
    "FloodChange",
    "Floods",
    "Mitigation",
    "MitigationReport",
    "RuleStatus",
    "Sighting",
    "Standing",
]
