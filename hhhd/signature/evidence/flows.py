"""Two signs that hold for any protocol: flows of a single packet, and copies of one packet."""

import numpy as np

from hhhd.signature.evidence.observation import (
    BOTNET,
    CROWD,
    FULL,
    LARGE,
    NEARLY_ALL,
    Finding,
    hostile,
    unclear,
)
from hhhd.signature.evidence.vectors import Vector
from hhhd.signature.table import is_record

_EXPECTED_REPEATS = 10
"""Flows are called single if clients would show this many repeats, and a quarter of it is seen."""
_SIZE_BANDS_IN_OCTAVE = 4


def single_flows(vector: Vector, chance: float, *, is_suspect: bool = False) -> Vector | None:
    """The vector without its steady streams, if its other flows have a single packet each.

    `chance` is that of an honest flow's being sampled twice. In a sparse sample it is too small to
    tell. It then takes a second sign, `is_suspect`, and so many flows that hardly any repeats.
    """
    is_endless = is_suspect and chance and vector.lone_flows >= 100 * max(vector.repeated_flows, 1)
    return vector.light if is_endless or _is_single(vector, chance) else None


def single_flows_of_some_size(vector: Vector, chance: float) -> Vector | None:
    """A flood can share its port with honest flows, and differ from them only in its sizes."""
    # A flow record's size is a mean, so it depends on how many packets the flow has.
    if _expected_repeats(vector, chance) < _EXPECTED_REPEATS or is_record(vector.rows).any():
        return None
    sizes = vector.rows["wire_length"]
    bands = (_SIZE_BANDS_IN_OCTAVE * np.log2(np.maximum(sizes, 1))).astype(np.int32)
    clean = [n for n in np.unique(bands) if _lacks_repeats(vector.only(bands == n), chance)]
    for chosen in np.isin(bands, clean), sizes == vector.commonest("wire_length")[0]:
        if _is_single(part := vector.only(chosen), chance):
            return part.light
    return None


def may_hide_single_flows(vector: Vector, chance: float) -> bool:
    """Whether it takes a larger sample to rule them out."""
    return vector.lone_flows >= CROWD and _expected_repeats(vector, chance) < 2 * _EXPECTED_REPEATS


def has_lasting_flows(vector: Vector) -> bool:
    return vector.lone_flows < NEARLY_ALL * len(vector)


def too_few_samples(vector: Vector, what: str) -> Finding:
    reason = f"{what} in many flows, and too few samples to tell whether they last"
    return unclear(vector, reason, is_provisional=True)


def copies(vector: Vector, what: str) -> Finding | None:
    """Finds its rows of one large size, if a crowd of sources sends nearly nothing else.

    Voice comes in packets of one size too, but small ones. So do transfers, but full ones.
    """
    size, same_size = vector.commonest("wire_length")
    if same_size < NEARLY_ALL or size < LARGE:
        return None
    alike = vector.only(vector.rows["wire_length"] == size)
    if alike.sources < (CROWD if size < FULL else BOTNET):
        return None
    return hostile(alike, f"{what} from many sources, in packets that are all {size} bytes long")


def _is_single(vector: Vector, chance: float) -> bool:
    return _expected_repeats(vector, chance) >= _EXPECTED_REPEATS and _lacks_repeats(vector, chance)


def _lacks_repeats(vector: Vector, chance: float) -> bool:
    return vector.repeated_flows <= _expected_repeats(vector, chance) / 4


def _expected_repeats(vector: Vector, chance: float) -> float:
    """Were its flows all honest. It takes two sampled packets to make one repeat."""
    return vector.lone_flows * chance / 2
