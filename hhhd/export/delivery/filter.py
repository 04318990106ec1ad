"""An output's `filter` settings, as a test of notices."""

import logging
import time
from collections.abc import Mapping

from hhhd.counting import Side
from hhhd.export.notice import Notice, Topic
from hhhd.export.offlimits import own_addresses, reserved
from hhhd.export.settings import Filter
from hhhd.prefix import PrefixSet

UNWANTED = "unwanted"

_TOPICS: dict[str, set[Topic]] = {
    "prefixes": {"prefix"},
    "incidents": {"incident"},
    "all": {"prefix", "incident"},
}
_ADDRESS_SECONDS = 1.0

log = logging.getLogger(__name__)


class NoticeFilter:
    def __init__(
        self, rules: Filter, sides: Mapping[str, Side] | None = None, *, for_people: bool = False
    ) -> None:
        """`sides` says which address each detector counts."""
        self.topics: set[Topic] = {"flood"} if for_people else set(_TOPICS[rules.events])
        if rules.mitigations:
            self.topics.add("mitigation")
        self.wants_updates = rules.updates or for_people
        self.max_active = rules.max_active
        self._rules = rules
        self._sides = sides or {}
        self._own, self._own_until = PrefixSet(), 0.0
        self._networks, self._never_touch = PrefixSet(rules.networks), PrefixSet(rules.never_touch)

    def obstacle(self, notice: Notice) -> str | None:
        """`UNWANTED`, or the name of the guard that forbids the notice, or None if it passes."""
        rules, prefix = self._rules, notice.prefix
        detectors = {notice.detector, *notice.detectors}
        if (
            notice.topic not in self.topics
            or (rules.detectors and notice.detector and detectors.isdisjoint(rules.detectors))
            or (self._networks and not self._networks.covers(prefix))
        ):
            return UNWANTED
        if notice.topic == "mitigation":
            return None
        if prefix.length < (rules.min_prefix if prefix.version == 4 else rules.min_prefix6):
            return "min_prefix"
        if self._never_touch.overlap(prefix):
            return "never_touch"
        if rules.acts and (reserved(prefix) or self._is_own(notice)):
            return "off_limits"
        return "learning" if rules.acts and notice.learning else None

    def _is_own(self, notice: Notice) -> bool:
        """A flood on this host is news for any hook, but its own traffic is not for blocking."""
        if self._sides.get(notice.detector) != "src":
            return False
        if time.monotonic() > self._own_until:
            self._own_until = time.monotonic() + _ADDRESS_SECONDS
            try:
                self._own = PrefixSet(own_addresses())
            except OSError as error:
                log.warning("cannot list this host's addresses: %s", error.strerror)
        return self._own.overlap(notice.prefix) is not None
