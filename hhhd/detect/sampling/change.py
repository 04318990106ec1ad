"""Two ways to notice that an open incident's traffic has changed: its rate, and its packets."""

from hhhd.native.packet._headers import shares_by
from hhhd.signature.headers import Table, first_alike, join
from hhhd.signature.rule import Rule
from hhhd.signature.table import in_rules, share

SURGE = 1.5
"""A rate that has grown by this factor may have a new flood in it."""

_CALM = 1.2
_SETTLING_REVIEWS, _FADING_REVIEWS = 3, 32
_CHANGE = 0.2
"""Two samples differ if the share of any kind of packet has moved by this much."""
_KINDS = (("protocol", "tcp_flags"), ("src_port",), ("dst_port",), ("wire_length",))


class Calm:
    """The rate at which an incident has settled. Times are Unix time."""

    def __init__(self, time: int) -> None:
        self.until = time
        """When the rate was last seen near that level."""
        self._rate, self._reviews = 0.0, 0

    def accept(self, rate: float, time: int) -> None:
        self._rate, self.until = rate, time

    def is_broken_by(self, rate: float, time: int) -> bool:
        """Takes the rate of one review. After a surge, that rate is the new level."""
        self._reviews += 1
        if self._reviews <= _SETTLING_REVIEWS:
            self._rate = max(self._rate, rate)
        if rate > SURGE * self._rate:
            self._rate = rate
            return True
        if rate <= _CALM * self._rate:
            self.until = time
            self._rate -= max(self._rate - rate, 0) / _FADING_REVIEWS
        return False


class Mix:
    """What a sample is made of: its kinds of packet, its mean size, and what the rules take."""

    def __init__(self, rows: Table, rules: tuple[Rule, ...]) -> None:
        self.rows, self.rules = rows, rules
        self._size = float(rows["wire_length"].mean())
        self._taken = share(rows, in_rules(rows, rules)) if rules else 0
        self._kinds = {
            (fields, value): packets
            for fields in _KINDS
            for value, (packets, _) in shares_by(rows, fields, _CHANGE / 4).items()
        }

    def differs_from(self, other: "Mix") -> bool:
        ours, theirs = self._kinds, other._kinds
        moves = [ours.get(kind, 0) - theirs.get(kind, 0) for kind in ours | theirs]
        moves.append(self._taken - other._taken)
        moves.append((self._size - other._size) / max(self._size + other._size, 1))
        return max(map(abs, moves)) > _CHANGE


def has_new_senders(later: Table, earlier: Table) -> bool:
    """Whether a sample repeats fewer of an earlier one's sources than that one's own end did.

    Bots and forged sources can send the very same packets, and need different defences.
    """
    middle, end = len(earlier) // 2, len(earlier)
    if not (middle and len(later)):
        return False
    firsts = first_alike(join([earlier, later]), "src")
    return bool((firsts[middle:end] < middle).mean() - (firsts[end:] < middle).mean() > _CHANGE)
