"""Detected prefixes that are taken for one thing, whether or not that has been announced."""

import hashlib
from collections import deque
from collections.abc import Iterable

from hhhd.detect.events import Hitter
from hhhd.detect.incidents.cover import SUBNET, area, mostly_fills, tightest_cover
from hhhd.detect.incidents.events import MAX_LISTED_MEMBERS, CloseReason, Incident
from hhhd.detect.profile.sample import Profile, Sample, joint_profile
from hhhd.detect.settings import Threshold
from hhhd.detect.times import LONG_AGO
from hhhd.prefix import Prefix, outermost

_KEPT_SAMPLES = 4
_REMEMBERED_RATES, _RECENT_RATES = 12, 4
_MOVED = 1.25
"""A member whose rate changes by this factor brings the next review forward."""


def rate_of(hitter: Hitter) -> float:
    """Its residual rate, in the unit of its threshold."""
    return hitter.residual_bps if hitter.threshold.unit == "bps" else hitter.residual_pps


def _joint_normal(members: Iterable[Hitter]) -> Threshold | None:
    """A prefix's normal includes those of the prefixes inside it."""
    normals = {member.prefix: member.normal for member in members if member.normal}
    parts = [normals[prefix] for prefix in outermost(normals)]
    return Threshold(sum(part.value for part in parts), parts[0].unit) if parts else None


class AlertGroup:
    """`rose` is when its evidence begins, in Unix time. Other times never step."""

    def __init__(
        self, members: Iterable[Hitter], rose: int, announced: Incident | None = None
    ) -> None:
        self.members = {member.id: member for member in members}
        self.rose = rose
        self.announced = announced
        """What subscribers last heard. None until the incident is opened."""
        self.announced_at = LONG_AGO
        prefixes = (member.prefix for member in self.members.values())
        self.cover = announced.prefix if announced else tightest_cover(prefixes)
        """The cover grows at once, but shrinks only after it has been too wide for a while."""
        self.loose_since: int | None = None
        self.review_at = LONG_AGO
        proofs = [member.detected_at - member.first_seen for member in self.members.values()]
        self.proof_time = max(proofs, default=0)
        self.is_cluster = False
        """Its members are scattered over one subnet, and need not fill their cover."""
        self.last_reason: CloseReason = "not_confirmed"
        """Why the member that left last did so."""
        self._survey()
        self.rate = self.pps = self.bps = self.load = self.peak_load = 0.0
        """The sums of its members: in the threshold's unit, in packets, in bits and in loads."""
        self.density = 0.0
        """The rate for each address of its members."""
        self.peak_density = 0.0
        """The highest density under this cover, by which a subsided flood still stands out."""
        self._densities: deque[float] = deque(maxlen=_REMEMBERED_RATES)
        self.peak_pps = announced.peak_pps if announced else 0.0
        self.peak_bps = announced.peak_bps if announced else 0.0
        self._samples: list[Sample] = []
        self._profile: Profile | None = announced.profile if announced else None
        self.signature = announced.signature if announced else None
        self.attackers = announced.attackers if announced else ()
        self.defences = announced.defences if announced else ()
        self.measure()

    @property
    def usual_density(self) -> float:
        """Its density before the last few seconds, in which a new flood may have raised it."""
        past = list(self._densities)
        return max(past[:-_RECENT_RATES] or past[:1])

    @property
    def detected(self) -> list[Hitter]:
        """The members that have an alert of their own. A carpet stands in for those to come."""
        return [member for member in self.members.values() if not member.provisional]

    @property
    def is_tight(self) -> bool:
        return self.cover == self._tightest and (self.is_cluster or self._fills_tightest)

    @property
    def profile(self) -> Profile | None:
        if self._profile is None and self._samples:
            self._profile = joint_profile(self._samples)
        return self._profile

    def measure(self) -> None:
        """Take note of the members' latest rates."""
        self._sum()
        self._densities.append(self.density)

    def note_update(self, hitter: Hitter) -> None:
        low, high = sorted((rate_of(hitter), rate_of(self.members[hitter.id])))
        if high > _MOVED * low:
            self.review_at = LONG_AGO

    def _sum(self) -> None:
        rate = pps = bps = load = 0.0
        for member in self.members.values():
            rate += rate_of(member)
            pps += member.residual_pps
            bps += member.residual_bps
            load += member.load
            # A pulse can fall between two measurements, but not between a member's windows.
            if member.prefix.is_host:
                self._note_peak(member.peak_pps, member.peak_bps)
        self._note_peak(pps, bps)
        self.rate, self.pps, self.bps, self.load = rate, pps, bps, load
        self.density = rate / (self.area or 1)
        if self.density > self.peak_density:
            self.peak_density = self.density
        if load > self.peak_load:
            self.peak_load = load

    def _note_peak(self, pps: float, bps: float) -> None:
        if pps > self.peak_pps:
            self.peak_pps = pps
        if bps > self.peak_bps:
            self.peak_bps = bps

    def absorb(self, others: list["AlertGroup"]) -> None:
        for other in others:
            self.members |= other.members
            self.rose = min(self.rose, other.rose)
            self.proof_time = max(self.proof_time, other.proof_time)
            self.is_cluster |= other.is_cluster
            self.peak_pps = max(self.peak_pps, other.peak_pps)
            self.peak_bps = max(self.peak_bps, other.peak_bps)
            for sample in other._samples:
                self.add_sample(sample)
        self._reshape()
        self.move_to(tightest_cover(group.cover for group in (self, *others)))
        self.is_cluster &= self.cover.length >= SUBNET[self.cover.version]

    def move_to(self, cover: Prefix) -> None:
        """What was usual under another cover says nothing of this one."""
        if cover != self.cover:
            if not self.cover.covers(cover):
                self.signature, self.defences = None, ()
            self.cover, self.loose_since, self.peak_density = cover, None, 0.0
            self.attackers = ()
            self._densities.clear()
            self.measure()

    def remove(self, ids: Iterable[str]) -> None:
        for member_id in ids:
            del self.members[member_id]
        self._reshape()

    def _reshape(self) -> None:
        self._survey()
        self._sum()
        self.review_at = LONG_AGO

    def _survey(self) -> None:
        prefixes = [member.prefix for member in self.members.values()]
        self.area = area(prefixes)
        self._tightest = tightest_cover(prefixes) if prefixes else None
        self._fills_tightest = self._tightest is not None and mostly_fills(
            self.area, self._tightest
        )

    def add_sample(self, sample: Sample) -> None:
        """The heaviest few members speak for the whole."""
        if len(sample.headers):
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
        detected = [member for member in members if not member.provisional]
        announced = self.announced or self._blank(members[0], time)
        return Incident(
            id=announced.id,
            detector=announced.detector,
            prefix=self.cover,
            members=len(detected),
            prefixes=tuple(sorted(member.prefix for member in detected[:MAX_LISTED_MEMBERS])),
            first_seen=announced.first_seen,
            opened_at=announced.opened_at,
            pps=pps,
            bps=bps,
            peak_pps=max(self.peak_pps, pps),
            peak_bps=max(self.peak_bps, bps),
            estimated=any(member.estimated for member in members),
            profile=self.profile,
            signature=self.signature,
            match=members[0].match if members else announced.match,
            threshold=members[0].threshold if members else announced.threshold,
            normal=_joint_normal(members) if members else announced.normal,
            learning=any(member.learning for member in members),
            sensors=announced.sensors,
            ingress=announced.ingress,
            defences=self.defences,
            attackers=self.attackers,
        )

    def outline(self) -> Incident:
        """Only its extent and rates. It lists its members if it can list them all."""
        assert self.announced
        listed = self.members.values() if len(self.members) <= MAX_LISTED_MEMBERS else ()
        return Incident(
            self.announced.id,
            self.announced.detector,
            self.cover,
            len(self.members),
            tuple([member.prefix for member in listed]),
            self.announced.first_seen,
            self.announced.opened_at,
            self.pps,
            self.bps,
            self.peak_pps,
            self.peak_bps,
            threshold=self.announced.threshold,
        )

    def _blank(self, founder: Hitter, time: int) -> Incident:
        digest = hashlib.blake2s(f"incident {founder.id} {time}".encode(), digest_size=8)
        return Incident(digest.hexdigest(), founder.detector, self.cover, 0, (), self.rose, time)
