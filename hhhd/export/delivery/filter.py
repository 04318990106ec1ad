"""An output's `filter` settings, as a test of notices."""

from collections.abc import Callable

from hhhd.export.notice import Notice, Topic
from hhhd.export.offlimits import reserved
from hhhd.export.settings import Filter
from hhhd.prefix import PrefixSet

UNWANTED = "unwanted"

_TOPICS: dict[str, set[Topic]] = {
    "prefixes": {"prefix"},
    "incidents": {"incident"},
    "all": {"prefix", "incident"},
}


class NoticeFilter:
    def __init__(
        self,
        rules: Filter,
        *,
        for_people: bool = False,
        is_own: Callable[[Notice], bool] = lambda notice: False,
    ) -> None:
        """`is_own` tells whether acting on a notice would shut out this host's own packets."""
        self.topics: set[Topic] = {"flood"} if for_people else set(_TOPICS[rules.events])
        if rules.mitigations:
            self.topics.add("mitigation")
        self.wants_updates = rules.updates or for_people
        self.max_active = rules.max_active
        self._rules = rules
        self._is_own = is_own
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
