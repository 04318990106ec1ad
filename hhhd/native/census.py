"""Counts for every single address. Only the exact answer may use these, never the detector."""

import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.counting import Scope
from hhhd.errors import InputError
from hhhd.native.counters._census import Addresses
from hhhd.native.counters.scopes import native_scope
from hhhd.native.records import Batch
from hhhd.prefix import WIDTH

MAX_ADDRESSES = 50_000_000
"""The limit for each scope, at which its table takes 2 GB."""


class Census:
    def __init__(self, scopes: Sequence[Scope], limit: int = MAX_ADDRESSES) -> None:
        self._scopes = scopes
        self._limit = limit
        self._addresses = {scope: _addresses(scope, limit) for scope in scopes}
        self._latest: int | None = None
        self.span = 0
        """The time from the first packet to the last, without any step back of the clock."""

    def add(self, batch: Batch) -> None:
        """Raises InputError when a scope has more addresses than the limit."""
        for scope, addresses in self._addresses.items():
            if not addresses.add(batch.rows):
                raise InputError(
                    f"more than {self._limit:,} different {scope.by} addresses, which is too many "
                    "to count exactly; use `hhhd replay`, or narrow the detector with `watch`"
                )
        if not batch.stray:
            first, last = map(int, batch.times[[0, -1]])
            self.span += last - (first if self._latest is None else min(first, self._latest))
            self._latest = last

    def unjudged(self) -> list[int]:
        """Return for each scope the packets that its class could not judge, as in `Counts`."""
        return [self._addresses[scope].unjudged() for scope in self._scopes]

    def tables(self) -> list[dict[int, NDArray[np.uint64]]]:
        """Return, for each scope and IP version, a table with a row for each address, in no order.

        A row holds the high and the low half of the address, aligned to the left, and then its
        packets and its bytes.
        """
        return [
            {
                version: np.frombuffer(self._addresses[scope].rows(version), (np.uint64, 4))
                for version in WIDTH
            }
            for scope in self._scopes
        ]


def _addresses(scope: Scope, limit: int) -> Addresses:
    return Addresses(*native_scope(scope), limit, int.from_bytes(os.urandom(8)))
