"""Messages that were skipped."""

import logging
from collections import Counter

_ROUTINE = ("late", "misplaced")
"""A few of these come whenever a sensor joins, or a machine is busy."""

log = logging.getLogger(__name__)


class Rejects(Counter[str]):
    """Counts by reason. It logs the first, the tenth, the hundredth and so on."""

    def add(self, sender: str, reason: str, detail: str) -> None:
        self[reason] += 1
        least = 100 if reason in _ROUTINE else 1
        if self[reason] >= least and str(self[reason]).rstrip("0") == "1":
            tally = f"{reason}, {self[reason]:,} so far"
            log.warning("skipped a message from %s (%s): %s", sender, tally, detail)
