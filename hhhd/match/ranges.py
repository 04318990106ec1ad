"""Sets of small integers, as sorted inclusive ranges that neither overlap nor touch."""

from collections.abc import Iterable

Ranges = tuple[tuple[int, int], ...]


def union(ranges: Iterable[tuple[int, int]]) -> Ranges:
    merged: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(high, merged[-1][1]))
        else:
            merged.append((low, high))
    return tuple(merged)


def of(*values: int) -> Ranges:
    return union((value, value) for value in values)


def complement(ranges: Ranges, highest: int) -> Ranges:
    starts = [0, *(high + 1 for _, high in ranges)]
    ends = [*(low - 1 for low, _ in ranges), highest]
    return tuple((low, high) for low, high in zip(starts, ends, strict=True) if low <= high)


def intersection(left: Ranges, right: Ranges) -> Ranges:
    highest = max((high for _, high in left + right), default=0)
    return complement(union(complement(left, highest) + complement(right, highest)), highest)


def contains(ranges: Ranges, value: int) -> bool:
    return any(low <= value <= high for low, high in ranges)


def members(ranges: Ranges) -> list[int]:
    return [value for low, high in ranges for value in range(low, high + 1)]
