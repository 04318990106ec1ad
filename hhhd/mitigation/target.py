"""Where rules go: a BGP peer, or this host's firewall."""

import asyncio
import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

from hhhd.flood.mitigation import Mitigation, Standing
from hhhd.mitigation.settings import MitigationSettings

LEASE_SECONDS = 30
"""A target drops its rules by itself when hhhd has been silent for this long."""
_RENEW_SECONDS = LEASE_SECONDS / 6

log = logging.getLogger(__name__)


class Target(ABC):
    """It is told what should stand, and brings that about in its own time, whatever fails."""

    kind: Literal["bgp", "nftables"]

    def __init__(self, name: str) -> None:
        self.name = name
        self.up = False
        self.detail = "starting"
        self.failures = 0
        self.rules = 0
        self.on_change: Callable[[], None] = lambda: None
        """Called whenever `standing` may have a new answer."""
        self._wanted: Sequence[Mitigation] = ()
        self._changed = asyncio.Event()

    def configure(self, settings: MitigationSettings) -> None:  # noqa: B027
        """Take up what needs no new session."""

    def want(self, mitigations: Sequence[Mitigation]) -> None:
        self._wanted = mitigations
        self._changed.set()

    def as_json(self) -> dict[str, Any]:
        keys = ("name", "kind", "up", "detail", "rules", "failures")
        return {key: getattr(self, key) for key in keys}

    @abstractmethod
    def standing(self, mitigation: Mitigation) -> Standing | None:
        """What has come of a wanted mitigation here. None if it is not meant for this target."""

    @abstractmethod
    def commands(self, mitigation: Mitigation) -> list[str]:
        """Exactly what it sends for a mitigation."""

    @abstractmethod
    async def run(self) -> None:
        """Until it is cancelled, which takes its rules away."""

    async def _change_or_renewal(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_RENEW_SECONDS):
                await self._changed.wait()
        self._changed.clear()

    def _report(self, up: bool, detail: str = "") -> None:
        if (up, detail) != (self.up, self.detail):
            state = ": ".join(filter(None, ["up" if up else "down", detail]))
            level = logging.WARNING if detail else logging.INFO
            log.log(level, "mitigation by %s is %s", self.name, state)
        self.up, self.detail = up, detail
        self.on_change()

    def _fail(self, detail: str) -> None:
        self.failures += 1
        self._report(False, detail)


def standings_of(mitigation: Mitigation, targets: Iterable[Target]) -> tuple[Standing, ...]:
    """Of an active mitigation, at each target that should have it."""
    if mitigation.dry_run:
        return ()
    return tuple(filter(None, (target.standing(mitigation) for target in targets)))
