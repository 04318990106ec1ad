"""Terms as the tables of classify.h."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hhhd.match import LATER_FRAGMENT, Term

MAX_TERMS = 64
PAGE_BYTES = 256 * 8
PAGES_AT = (1 + 128 + 4) * 8 + 3 * PAGE_BYTES + 3 * 256 * 2
_KNOWN = {field: 1 << bit for bit, field in enumerate(Term._fields)}
"""`enum known` in fields.h."""


def classifier(terms: Sequence[Term]) -> bytes:
    """A `struct classifier` in which each term has the bit of its position."""
    needs = [sum(_KNOWN[field] for field in term.tests()) for term in terms]
    decidable = [
        sum(1 << bit for bit, needed in enumerate(needs) if needed & known == needed)
        for known in range(1 << len(_KNOWN))
    ]
    asked = _KNOWN["fragment"] * any(term.reads_transport for term in terms)
    for needed in needs:
        asked |= needed
    fragment = _accepting(terms, "fragment", 4)
    without_transport = sum(1 << bit for bit, term in enumerate(terms) if not term.reads_transport)
    fragment[LATER_FRAGMENT] &= np.uint64(without_transport)

    pages: dict[bytes, int] = {}
    page_numbers = [
        pages.setdefault(page.tobytes(), len(pages))
        for field in ("src_port", "dst_port", "length")
        for page in _accepting(terms, field, 65536).reshape(-1, 256)
    ]
    tables: list[NDArray[np.unsignedinteger]] = [
        np.array([asked, *decidable], np.uint64),
        fragment,
        *(_accepting(terms, field, 256) for field in ("protocol", "tcp_flags", "icmp_type")),
        np.array(page_numbers, np.uint16),
    ]
    return b"".join([*(table.tobytes() for table in tables), *pages])


def _accepting(terms: Sequence[Term], field: str, values: int) -> NDArray[np.uint64]:
    words = np.zeros(values, np.uint64)
    for bit, term in enumerate(terms):
        for low, high in getattr(term, field) or ((0, values - 1),):
            words[low : high + 1] |= np.uint64(1 << bit)
    return words
