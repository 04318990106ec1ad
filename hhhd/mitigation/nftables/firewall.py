"""This host's nftables as a target. The table is changed and read in a thread."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from hhhd.counting import SECOND
from hhhd.flood import Mitigation, Standing
from hhhd.ingest.live.links import LinkWatch
from hhhd.mitigation.nftables import ruleset
from hhhd.mitigation.nftables.devices import NO_DEVICES, Devices, choose_devices
from hhhd.mitigation.nftables.kernel import NftError, find_nft
from hhhd.mitigation.nftables.ruleset import Form
from hhhd.mitigation.nftables.table import RENEW_AFTER, KernelTable, LoadResult, Wanted
from hhhd.mitigation.settings import MitigationSettings
from hhhd.mitigation.target import Target

_IN_ORDER = ThreadPoolExecutor(1, "nft")
"""A cancelled task leaves its nft running, which must end before the next begins."""
_WAITING_SECONDS, _DEFENDING_SECONDS, _STANDING_SECONDS = 0.05, 0.25, 1.0
"""How often the counters are read. A defence can stop working whenever its flood changes."""


class Firewall(Target):
    kind = "nftables"

    def __init__(
        self, clock: Callable[[], int], interfaces: Callable[[], Sequence[str]] = tuple
    ) -> None:
        """`interfaces` gives those of the capture's settings."""
        super().__init__("nftables")
        self._clock, self._interfaces = clock, interfaces
        self._table = KernelTable(find_nft())
        self._links = LinkWatch()
        self._devices: tuple[Sequence[str], Devices] | None = None
        self._outcomes: dict[Form, LoadResult] = {}
        self._owns_table = False
        """Until a mode that acts, a table in the kernel may be another daemon's."""

    def configure(self, settings: MitigationSettings) -> None:
        """It keeps the table if a dry run follows, since it must then remove its own rules."""
        if settings.mode != "dry_run" and not self._owns_table:
            self._owns_table = True
            self._changed.set()

    def want(self, mitigations: Sequence[Mitigation]) -> None:
        """New times wait for the next look, since each look leads to a step that moves them."""
        if list(map(Form.of, mitigations)) != list(map(Form.of, self._wanted)):
            self._changed.set()
        self._wanted = mitigations

    def commands(self, mitigation: Mitigation) -> list[str]:
        return ruleset.commands(mitigation, self._clock())

    def standing(self, mitigation: Mitigation) -> Standing | None:
        if mitigation.kind not in ruleset.KINDS:
            return None
        if not self.up and self.failures:
            return Standing(self.name, self.kind, "down", self.detail)
        outcome = self._outcomes.get(Form.of(mitigation), LoadResult("pending"))
        return Standing(self.name, self.kind, *outcome)

    async def run(self) -> None:
        self._links.open()
        try:
            while True:
                self._changed.clear()
                await self._bring_up_to_date()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._pause()):
                        await self._changed.wait()
        finally:
            self._links.close()
            if self._owns_table:
                _IN_ORDER.submit(self._table.clear)

    async def _bring_up_to_date(self) -> None:
        wanted = {each.id: each for each in self._wanted if each.kind in ruleset.KINDS}
        try:
            outcomes = await self._load(wanted)
        except (NftError, OSError) as error:
            self._outcomes, self.rules = {}, 0
            self._fail(str(error))
        else:
            self._take_up(wanted, outcomes)

    async def _load(self, wanted: Wanted) -> dict[str, LoadResult]:
        if not self._owns_table:
            await asyncio.wrap_future(_IN_ORDER.submit(self._table.check))
            return {}
        devices = self._choose_devices() if wanted else NO_DEVICES
        work = _IN_ORDER.submit(self._table.update, wanted, devices, self._clock())
        return await asyncio.wrap_future(work)

    def _take_up(self, wanted: Wanted, outcomes: dict[str, LoadResult]) -> None:
        before = self._states()
        self._outcomes = {Form.of(wanted[key]): outcome for key, outcome in outcomes.items()}
        self.rules = sum(outcome.state == "installed" for outcome in outcomes.values())
        is_news = before != self._states() or (self.up, self.detail) != (True, self._table.warning)
        if is_news or self._has_defence():
            self._report(True, self._table.warning)

    def _states(self) -> dict[Form, tuple[str, str]]:
        return {form: (each.state, each.detail) for form, each in self._outcomes.items()}

    def _has_defence(self) -> bool:
        return any(each.defence for each in self._wanted)

    def _pause(self) -> float | None:
        """The seconds until the next look at the kernel. With no rules there is none."""
        if not self.up:
            return RENEW_AFTER / SECOND
        if any(outcome.state == "pending" for outcome in self._outcomes.values()):
            return _WAITING_SECONDS
        if self._has_defence():
            return _DEFENDING_SECONDS
        return _STANDING_SECONDS if self._owns_table and not self._table.is_empty else None

    def _choose_devices(self) -> Devices:
        names = self._interfaces()
        if self._links.changed() or self._devices is None or self._devices[0] != names:
            self._devices = names, choose_devices(self._links.all(), names)
        return self._devices[1]
