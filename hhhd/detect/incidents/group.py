"""Detected prefixes that are taken for one thing, whether or not that has been announced."""

import hashlib
from collections import deque
from collections.abc import Iterable

from hhhd.detect.events import Hitter
from hhhd.detect.incidents.cover import area, mostly_fills, tightest_cover
from hhhd.detect.incidents.events import MAX_LISTED_MEMBERS, CloseReason, Incident
from hhhd.detect.profile.sample import Profile, Sample, joint_profile
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix, outermost

LONG_AGO = -(1 << 63)

_KEPT_SAMPLES = 4
_REMEMBERED_RATES = 12
_RECENT_RATES = 4


def rate_of(hitter: Hitter) -> float:
    """Its residual, in the measure that its threshold counts."""
    return hitter.residual_bps if hitter.threshold.unit == "bps" else hitter.residual_pps


def _joint_normal(members: Iterable[Hitter]) -> Threshold | None:
    """A prefix's normal includes those of the prefixes inside it."""
    normals = {member.prefix: member.normal for member in members if member.normal}
    parts = [normals[prefix] for prefix in outermost(normals)]
    return Threshold(sum(part.value for part in parts), parts[0].unit) if parts else None


class Group:
    """`rose` is Unix time. The other times are on the clock that never steps."""

    def __init__(self, members: Iterable[Hitter], rose: int, told: Incident | None = None) -> None:
        self.members = {member.id: member for member in members}
        self.rose = rose
        self.told = told
        """What subscribers last heard. None until the incident is opened."""
        self.told_at = LONG_AGO
        prefixes = [member.prefix for member in self.members.values()]
        self.cover = told.prefix if told else tightest_cover(prefixes)
        """It grows at once, but shrinks only after it has been loose for a while."""
        self.loose_since: int | None = None
        self.reach: Prefix | None = None
        """The flooded range around it, in which more members are expected."""
        self.gathering_until = LONG_AGO
        self.last_reason: CloseReason = "not_confirmed"
        """Why the member that left last did so."""
        self.area = area(prefixes)
        self.rate = 0.0
        self.peak_density = 0.0
        """The highest under this cover, by which a subsided flood still stands out."""
        self._densities: deque[float] = deque(maxlen=_REMEMBERED_RATES)
        self._peak_pps = told.peak_pps if told else 0.0
        self._peak_bps = told.peak_bps if told else 0.0
        self._samples: list[Sample] = []
        self._profile: Profile | None = told.profile if told else None
        self.signature = told.signature if told else None
        self.measure()

    @property
    def density(self) -> float:
        """The rate for each address of its members."""
        return self.rate / max(self.area, 1)

    @property
    def usual_density(self) -> float:
        """What it came to before the last few seconds, which a new flood may have swollen."""
        past = list(self._densities)
        return max(past[:-_RECENT_RATES] or past[:1])

    @property
    def is_tight(self) -> bool:
        return mostly_fills(self.area, self.cover) and self.cover == tightest_cover(
            member.prefix for member in self.members.values()
        )

    @property
    def profile(self) -> Profile | None:
        if self._profile is None and self._samples:
            self._profile = joint_profile(self._samples)
        return self._profile

    def measure(self) -> None:
        """Take note of the members' latest rates."""
        self._sum()
        self._densities.append(self.density)

    def _sum(self) -> None:
        members = self.members.values()
        self.rate = sum(map(rate_of, members))
        self.peak_density = max(self.peak_density, self.density)
        self._peak_pps = max(self._peak_pps, sum(member.residual_pps for member in members))
        self._peak_bps = max(self._peak_bps, sum(member.residual_bps for member in members))
        for member in members:
            # A pulse can fall between two measurements, but not between a member's windows.
            if member.prefix.is_host:
                self._peak_pps = max(self._peak_pps, member.peak_pps)
                self._peak_bps = max(self._peak_bps, member.peak_bps)

    def absorb(self, others: list["Group"]) -> None:
        for other in others:
            self.members |= other.members
            self.rose = min(self.rose, other.rose)
            self._peak_pps = max(self._peak_pps, other._peak_pps)
            self._peak_bps = max(self._peak_bps, other._peak_bps)
            for sample in other._samples:
                self.add_sample(sample)
        self._reshape()
        self.move_to(tightest_cover(group.cover for group in (self, *others)))

    def move_to(self, cover: Prefix) -> None:
        """What was usual under another cover says nothing of this one."""
        if cover != self.cover:
            self.cover, self.loose_since, self.peak_density = cover, None, 0.0
            self._densities.clear()
            self.measure()

    def remove(self, ids: Iterable[str]) -> None:
        for member_id in ids:
            del self.members[member_id]
        self._reshape()

    def _reshape(self) -> None:
        self.area = area(member.prefix for member in self.members.values())
        self._sum()

    def add_sample(self, sample: Sample) -> None:
        """The heaviest few members speak for the whole."""
        if sample.headers:
            samples = [kept for kept in self._samples if kept.hitter.id != sample.hitter.id]
            samples = sorted([*samples, sample], key=lambda kept: -rate_of(kept.hitter))
            self._samples = samples[:_KEPT_SAMPLES]
            if any(kept is sample for kept in self._samples):
                self._profile = None

    def describe(self, time: int, members: Iterable[Hitter] | None = None) -> Incident:
        """The incident as last measured, or by these readings. `time` dates it if it is new."""
        members = sorted(members or self.members.values(), key=rate_of, reverse=True)
        pps = sum(member.residual_pps for member in members)
        bps = sum(member.residual_bps for member in members)
        told = self.told or self._blank(members[0], time)
        return Incident(
            id=told.id,
            detector=told.detector,
            prefix=self.cover,
            members=len(members),
            prefixes=tuple(sorted(member.prefix for member in members[:MAX_LISTED_MEMBERS])),
            first_seen=told.first_seen,
            opened_at=told.opened_at,
            pps=pps,
            bps=bps,
            peak_pps=max(self._peak_pps, pps),
            peak_bps=max(self._peak_bps, bps),
            estimated=any(member.estimated for member in members),
            profile=self.profile,
            signature=self.signature,
            match=members[0].match if members else told.match,
            threshold=members[0].threshold if members else told.threshold,
            normal=_joint_normal(members) if members else told.normal,
            learning=any(member.learning for member in members),
        )

    def _blank(self, founder: Hitter, time: int) -> Incident:
        digest = hashlib.blake2s(f"incident {founder.id} {time}".encode(), digest_size=8)
        return Incident(digest.hexdigest(), founder.detector, self.cover, 0, (), self.rose, time)
