"""The rules in this host's nftables, in a table of their own.

A rule has no timeout, so each matches its destination through a set whose one element has.
"""

import asyncio
import math
import os
import shutil
import subprocess
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.flood.mitigation import Mitigation
from hhhd.mitigation.target import LEASE_SECONDS, Target

TABLE = "inet hhhd_mitigation"

_REMOVE = [f"add table {TABLE}", f"delete table {TABLE}"]
_CREATE = [
    f"add table {TABLE}",
    # Ahead of reassembly at -400, which would hide fragments, and of connection tracking.
    f"add chain {TABLE} floods {{ type filter hook prerouting priority -450; }}",
    f"add rule {TABLE} floods iif lo accept",
]
_TIMEOUT_SECONDS = 10
_IN_ORDER = ThreadPoolExecutor(1, "nft")
"""A cancelled task leaves its nft running, which must end before the next begins."""


def find_nft() -> str:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
    if not (program := shutil.which("nft", path=path)):
        raise InputError("mitigation.nftables needs the program nft: install nftables")
    return program


class Firewall(Target):
    kind = "nftables"

    def __init__(self, clock: Callable[[], int]) -> None:
        super().__init__("nftables")
        self._program = find_nft()
        self._clock = clock
        self._loaded: list[str] | None = None
        """The rules in the kernel, or None if that is not known."""

    def commands(self, mitigation: Mitigation) -> list[str]:
        return (
            _definition(mitigation) + self._lease(mitigation)
            if mitigation.kind == "flowspec"
            else []
        )

    async def run(self) -> None:
        try:
            while True:
                await self._bring_up_to_date()
                await self._change_or_renewal()
        finally:
            if self._loaded != []:
                _IN_ORDER.submit(self._run_nft, "\n".join([*_REMOVE, ""]))

    async def _bring_up_to_date(self) -> None:
        mitigations = [mitigation for mitigation in self._wanted if mitigation.kind == "flowspec"]
        rules = [line for mitigation in mitigations for line in _definition(mitigation)]
        leases = [line for mitigation in mitigations for line in self._lease(mitigation)]
        # Renewing alone keeps the counters. It fails if someone has flushed the ruleset.
        if rules == self._loaded and not (leases and await self._nft(leases)):
            return
        self._loaded = None
        # One transaction, so that no packet meets a table half made.
        if problem := await self._nft(_REMOVE + (_CREATE + rules + leases if rules else [])):
            self._fail(problem)
        else:
            self._loaded, self.rules = rules, len(mitigations)
            self._report(True)

    def _lease(self, mitigation: Mitigation) -> list[str]:
        seconds = max(
            1, min(LEASE_SECONDS, math.ceil((mitigation.expires - self._clock()) / SECOND))
        )
        name = f"rule_{mitigation.id}"
        return [
            f"flush set {TABLE} {name}",
            f"add element {TABLE} {name} {{ {mitigation.prefix} timeout {seconds}s }}",
        ]

    async def _nft(self, lines: Iterable[str]) -> str:
        """Gives what went wrong, if anything."""
        script = "".join(f"{line}\n" for line in lines)
        return await asyncio.wrap_future(_IN_ORDER.submit(self._run_nft, script))

    def _run_nft(self, script: str) -> str:
        try:
            done = subprocess.run(
                [self._program, "--file", "-"],
                input=script,
                capture_output=True,
                text=True,
                timeout=_TIMEOUT_SECONDS,
                env={},
            )
        except (OSError, subprocess.TimeoutExpired) as error:
            return f"cannot run nft: {error}"
        if not done.returncode:
            return ""
        problem = done.stderr.partition("\n")[0].rpartition("Error: ")[2] or "it was killed"
        return f"nft: {problem}" + ("; hhhd needs CAP_NET_ADMIN" * ("not permitted" in problem))


def _definition(mitigation: Mitigation) -> list[str]:
    name, version = f"rule_{mitigation.id}", mitigation.prefix.version
    lease = f"{'ip' if version == 4 else 'ip6'} daddr @{name}"
    return [
        f"add set {TABLE} {name} {{ type ipv{version}_addr; flags interval, timeout; }}",
        *(
            f"add rule {TABLE} floods {match} {lease} {_verdict(mitigation)}"
            for match in mitigation.rule.nftables
        ),
    ]


def _verdict(mitigation: Mitigation) -> str:
    if (limit := mitigation.limit) is None:
        return "counter drop"
    rate = f"{limit.value:.0f}" if limit.unit == "pps" else f"{limit.value / 8:.0f} bytes"
    return f"limit rate over {rate}/second counter drop"
