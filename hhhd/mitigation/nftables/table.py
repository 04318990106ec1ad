"""Keeps hhhd's table in the kernel as it is wanted. Every call may block."""

import contextlib
import logging
from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple

from hhhd.counting import SECOND
from hhhd.flood import Mitigation
from hhhd.mitigation.nftables import kernel
from hhhd.mitigation.nftables.arming import Arming, Counts, Offers
from hhhd.mitigation.nftables.connections import COOKIES
from hhhd.mitigation.nftables.devices import NO_DEVICES, Devices
from hhhd.mitigation.nftables.kernel import NftError
from hhhd.mitigation.nftables.ruleset import REMOVAL, Form, Ruleset
from hhhd.mitigation.nftables.section import (
    HANDSHAKE_SECONDS,
    TABLE,
    lease_seconds,
    longest_lease,
    renewal,
    section_name,
)
from hhhd.mitigation.target import LEASE_SECONDS

RENEW_AFTER = LEASE_SECONDS * SECOND // 6
_WITHOUT_INGRESS = Devices(warning="nft refuses ingress hooks, so rules miss a bridge's guests")

Wanted = Mapping[str, Mitigation]
"""By id."""

log = logging.getLogger(__name__)


class LoadResult(NamedTuple):
    """What has come of one mitigation, in the terms of a `Standing`."""

    state: Literal["installed", "pending", "refused"]
    detail: str = ""
    dropped: int | None = None
    passed: int | None = None


class _Contents(NamedTuple):
    forms: dict[str, Form]
    devices: Devices
    keeps_cookies: bool


class KernelTable:
    def __init__(self, program: str) -> None:
        self._program = program
        self._loaded: tuple[_Contents, Ruleset] | None = None
        """None if what the kernel holds is not known."""
        self._refused_devices: Devices | None = None
        self._lapses_at: dict[str, int] = {}
        self._armings: dict[str, Arming] = {}
        self._refusals: dict[str, tuple[Form, str]] = {}
        """A mitigation is tried again when its form has changed."""
        self._cookies_until: int | None = None
        """When to ask again whether proxied connections are open. None if none can be."""

    @property
    def is_empty(self) -> bool:
        return self._loaded is not None and not self._loaded[1].objects

    @property
    def warning(self) -> str:
        """What the rules miss, as a phrase for people."""
        return self._loaded[0].devices.warning if self._loaded else ""

    def update(self, wanted: Wanted, devices: Devices, now: int) -> dict[str, LoadResult]:
        """Gives the outcomes by id. Raises NftError if nothing can be loaded at all."""
        counts = self._read_counters(now)
        self._follow_replies(wanted, counts, now)
        if self._cookies_until is not None and now >= self._cookies_until:
            self._cookies_until = now + RENEW_AFTER if kernel.has_proxied_connections() else None
        forms = {key: self._form(key, mitigation) for key, mitigation in wanted.items()}
        self._refusals = {k: each for k, each in self._refusals.items() if each[0] == forms.get(k)}
        devices = _WITHOUT_INGRESS if devices == self._refused_devices else devices
        try:
            self._load(wanted, forms, devices, now)
        except NftError:
            self._find_refusals(forms)
            self._load_somehow(wanted, forms, devices, now)
        accepted = (form for key, form in forms.items() if key not in self._refusals)
        if any(mitigation.kind == "syn_proxy" and options for mitigation, options in accepted):
            # Handshakes that are under way when the proxy ends still need their cookies checked.
            self._cookies_until = now + (HANDSHAKE_SECONDS + 1) * SECOND
        return {
            key: self._outcome(key, mitigation, counts.get(section_name(key), Counter()))
            for key, mitigation in wanted.items()
        }

    def check(self, *forms: Form) -> None:
        """Raises NftError if a table of these alone could not be loaded. It changes nothing."""
        lines = Ruleset.of(forms).commands_from(Ruleset())
        kernel.run_nft(self._program, [*REMOVAL, *lines], "--check")

    def clear(self) -> None:
        """Remove every mitigation. What proxied connections need stays until hhhd next runs."""
        if self.is_empty:
            return
        self._loaded = None
        if self._cookies_until is not None and kernel.has_proxied_connections():
            log.info("a part of the table %s stays, for the connections that it proxied", TABLE)
        else:
            self._cookies_until = None
        try:
            self._load({}, {}, NO_DEVICES, 0)
        except NftError as error:
            if self._lapses_at:
                log.warning("cannot remove the rules, which end in %d s: %s", LEASE_SECONDS, error)

    def _read_counters(self, now: int) -> dict[str, Counts]:
        try:
            counts, has_rules = kernel.read_counters(), kernel.has_rules()
        except OSError:
            return {}  # nft will meet the same fault, and name it.
        if self._loaded is None and self._cookies_until is None and COOKIES in counts:
            self._cookies_until = now  # An earlier run has left that section.
        if not has_rules and not self.is_empty:
            self._loaded = None  # Someone has flushed the ruleset or the table.
        return counts

    def _follow_replies(self, wanted: Wanted, counts: dict[str, Counts], now: int) -> None:
        self._armings = {
            key: self._armings.get(key) or Arming(mitigation.kind, now)
            for key, mitigation in wanted.items()
            if mitigation.kind in ("syn_proxy", "drop_invalid")
        }
        for key, arming in self._armings.items():
            name = section_name(key)
            if self._loaded and name in counts:
                with contextlib.suppress(OSError):
                    offers = (kernel.read_numbers(f"{name}_{each}") for each in Offers._fields)
                    arming.observe(counts[name], Offers(*offers), now)

    def _form(self, key: str, mitigation: Mitigation) -> Form:
        arming = self._armings.get(key)
        return Form.of(mitigation, arming.options if arming and arming.is_armed else None)

    def _load(self, wanted: Wanted, forms: dict[str, Form], devices: Devices, now: int) -> None:
        forms = {key: form for key, form in forms.items() if key not in self._refusals}
        contents = _Contents(forms, devices, self._cookies_until is not None)
        lines: list[str] = []
        if self._loaded and self._loaded[0] == contents:
            ruleset = self._loaded[1]
        else:
            ruleset = Ruleset.of([*forms.values()], devices, keeps_cookies=contents.keeps_cookies)
            lines += self._changes(ruleset)
        if lines or any(self._needs_renewal(key, wanted[key], now) for key in forms):
            lines += (line for key in forms for line in renewal(wanted[key], now))
            kernel.run_nft(self._program, lines)
            self._lapses_at = {k: now + lease_seconds(wanted[k], now) * SECOND for k in forms}
        self._loaded = contents, ruleset

    def _changes(self, ruleset: Ruleset) -> list[str]:
        if self._loaded and self._loaded[1] == ruleset:
            return []
        if not ruleset.objects:
            return [*REMOVAL]
        if self._loaded is None:
            return [*REMOVAL, *ruleset.commands_from(Ruleset())]
        return [*ruleset.commands_from(self._loaded[1])]

    def _needs_renewal(self, key: str, mitigation: Mitigation, now: int) -> bool:
        due = min(mitigation.expires, now + longest_lease(mitigation) * SECOND - RENEW_AFTER)
        return self._lapses_at[key] < due

    def _find_refusals(self, forms: dict[str, Form]) -> None:
        """Try each new mitigation alone. Raises NftError if nft takes not even an empty table."""
        self.check()
        loaded = self._loaded[0].forms if self._loaded else {}
        for key, form in forms.items():
            if key not in self._refusals and loaded.get(key) != form:
                try:
                    self.check(form)
                except NftError as error:
                    self._refusals[key] = form, _explained(error)
                    log.warning("cannot %s: %s", form.mitigation, _explained(error))

    def _load_somehow(
        self, wanted: Wanted, forms: dict[str, Form], devices: Devices, now: int
    ) -> None:
        """Keep the counters and sets if that works, and else begin again, or do without ingress."""
        for _ in range(2):
            with contextlib.suppress(NftError):
                self._load(wanted, forms, devices, now)
                return
            self._loaded = None
        self._load(wanted, forms, _WITHOUT_INGRESS, now)
        self._refused_devices = devices

    def _outcome(self, key: str, mitigation: Mitigation, counts: Counts) -> LoadResult:
        if key in self._refusals:
            return LoadResult("refused", self._refusals[key][1])
        if (arming := self._armings.get(key)) and arming.problem:
            return LoadResult("refused", arming.problem)
        if arming and not arming.is_armed:
            return LoadResult("pending", "it waits to see a reply of the server pass this host")
        if mitigation.kind == "syn_proxy":
            # Each handshake that reaches the server has taken one SYN and one ACK.
            dropped = max(counts["syns"] + counts["checked"] - 2 * counts["asked"], 0)
            return LoadResult("installed", "", dropped, counts["asked"] + counts["passed"])
        passed = None if mitigation.action == "discard" else counts["passed"]
        return LoadResult("installed", "", counts["dropped"], passed)


def _explained(error: NftError) -> str:
    """The kernel answers so when it does not know an expression."""
    if "No such file or directory" in str(error) or "not supported" in str(error):
        return f"the kernel lacks a module that it needs ({error})"
    return str(error)
