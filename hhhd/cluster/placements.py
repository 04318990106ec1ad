"""Scopes and placements, to and from their forms on the wire."""

import json
from collections.abc import Sequence
from functools import lru_cache

import msgspec

from hhhd import match
from hhhd.cluster.wire import (
    Network,
    Networks,
    PlacedBlock,
    PlacementChange,
    Task,
    WireError,
    parse,
)
from hhhd.counting import Block, Placement, Scope
from hhhd.prefix import Prefix


def task_of(scope: Scope, counters: int) -> Task:
    watch, ignore = _encode_networks(scope.watch), _encode_networks(scope.ignore)
    terms = "" if scope.match is None else json.dumps(match.dump(scope.match))
    return Task(scope.by, counters, watch, ignore, terms)


def scope_of(task: Task) -> Scope:
    """Raises WireError."""
    watch, ignore = _decode_networks(bytes(task.watch)), _decode_networks(bytes(task.ignore))
    try:
        terms = match.parse(json.loads(task.match)) if task.match else None
    except (ValueError, RecursionError) as error:
        raise WireError(f"it has a class that this hhhd does not know: {error}") from None
    return Scope(task.by, watch, ignore, terms)


@lru_cache(4)  # Detectors often share their lists, and a long one takes a while.
def _encode_networks(prefixes: tuple[Prefix, ...]) -> msgspec.Raw:
    return msgspec.Raw(msgspec.msgpack.encode(tuple(map(Network.of, prefixes))))


@lru_cache(4)
def _decode_networks(data: bytes) -> tuple[Prefix, ...]:
    networks: tuple[Network, ...] = parse(data, Networks)
    return tuple(map(Network.prefix, networks))


def moves_between(
    old: Sequence[Placement], new: Sequence[Placement]
) -> tuple[PlacementChange, ...]:
    moves = []
    for detector, (before, after) in enumerate(zip(old, new, strict=True)):
        if before is not after:
            had, has = set(before.blocks), set(after.blocks)
            freed = tuple(block.slot for block in had - has)
            placed = tuple(PlacedBlock(Network.of(b.prefix), b.bits, b.slot) for b in has - had)
            moves.append(PlacementChange(detector, after.size, freed, placed))
    return tuple(moves)


def after_moves(
    old: Sequence[Placement], moves: Sequence[PlacementChange], tasks: Sequence[Task]
) -> tuple[Placement, ...]:
    """Apply the moves, or raise WireError. What did not move stays the same object."""
    new = list(old)
    for move in moves:
        if move.detector >= len(tasks) or move.size > tasks[move.detector].counters:
            raise WireError("a placement is over its budget")
        new[move.detector] = _moved(new[move.detector], move)
    return tuple(new)


def _moved(placement: Placement, move: PlacementChange) -> Placement:
    freed = set(move.freed_slots)
    blocks = [block for block in placement.blocks if block.slot not in freed]
    for placed in move.blocks:
        prefix = placed.network.prefix()
        if placed.bits > prefix.host_bits:
            raise WireError("a block is finer than an address")
        blocks.append(Block(prefix, placed.bits, placed.slot))
    blocks.sort(key=lambda block: block.slot)
    end = 0
    for _, bits, slot in blocks:
        if slot < end or (end := slot + (1 << bits)) > move.size:
            raise WireError("the cells of a placement overlap, or pass its end")
    return Placement(tuple(blocks), move.size, placement.serial + 1)
