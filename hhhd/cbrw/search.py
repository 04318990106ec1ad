"""Whole searches: a walk for each target, and the test of the root that ends them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count as counting
from typing import Generic, TypeVar

from hhhd.cbrw.betting import BettingTest
from hhhd.cbrw.budget import DEFAULT_BUDGET, Budget
from hhhd.cbrw.checks import check_epsilon, whole_number
from hhhd.cbrw.local import SequentialTest, Verdict
from hhhd.cbrw.trees import Node, Tree
from hhhd.cbrw.walk import Ask, HierarchicalWalk, LeafWalk, Move, Walk

Target = TypeVar("Target")


@dataclass(frozen=True)
class Findings(Generic[Target]):
    targets: set[Target]
    samples: int
    """How many times the callback was called."""
    exhausted: bool = False
    """The budget ran out. The targets are sound, but there may be more."""
    truncated: bool = False
    """More targets remain than the search was allowed to find."""


def find_targets(
    tree: Tree[Node],
    sample: Callable[[Node, tuple[Node, ...]], float],
    threshold: float | Callable[[Node], float],
    *,
    epsilon: float = 0.01,
    hierarchical: bool = False,
    count: int | None = None,
    max_count: int = 8,
    local_test: SequentialTest | None = None,
    p0: float | None = None,
    budget: int = DEFAULT_BUDGET,
) -> Findings[Node]:
    """Find the targets of a tree, with probability at least 1 − `epsilon`.

    `sample(node, found)` draws once from the node's stream, leaving out the subtrees in `found`:
    the outermost targets found so far under that node. Targets are leaves, or with `hierarchical`
    any node that is above its threshold without the targets under it.

    Give `count` if the number of targets is known. Otherwise the search goes on until the root is
    below its threshold, or `max_count` are found. The default local test is `BettingTest()`.
    """
    check_epsilon(epsilon)
    if count is None:
        most = whole_number("max_count", max_count, 1)
        share = epsilon / (2 * most)
    else:
        most = whole_number("count", count, 1)
        share = epsilon / most
    account = Budget(local_test or BettingTest(), budget)
    remainder = _Remainder(tree, leaves_only=not hierarchical)
    walk = (HierarchicalWalk if hierarchical else LeafWalk)(tree, share, p0=p0)

    def ask(node: Node, alpha: float, beta: float) -> Verdict:
        if node in remainder.removed:
            return Verdict.BELOW
        draw = partial(sample, node, remainder.found_under.get(node, ()))
        return account.test(
            draw, threshold(node) if callable(threshold) else threshold, alpha, beta
        )

    verdict = Verdict.ABOVE
    while verdict is Verdict.ABOVE and len(remainder.targets) < most:
        walk.move_to(tree.root)
        # With `count` too high for the tree, the root's answer is free and ends the search.
        if count is None or tree.root in remainder.removed:
            verdict = _walk_while_root_is_above(walk, ask, tree.root, share)
        else:
            verdict = walk_to_target(walk, ask)
        if verdict is Verdict.ABOVE:
            remainder.remove(walk.node)

    truncated = False
    if verdict is Verdict.ABOVE and count is None:
        verdict = ask(tree.root, share, share)
        truncated = verdict is Verdict.ABOVE
    return Findings(remainder.targets, account.spent, verdict is Verdict.UNDECIDED, truncated)


def walk_to_target(walk: Walk[Node], ask: Ask[Node], steps: int | None = None) -> Verdict:
    """ABOVE once it stands on a target, UNDECIDED if the samples run out, BELOW after `steps`."""
    for _ in counting() if steps is None else range(steps):
        move = walk.step(ask)
        if move is Move.DECLARE:
            return Verdict.ABOVE
        if move is Move.WAIT:
            return Verdict.UNDECIDED
    return Verdict.BELOW


def _walk_while_root_is_above(
    walk: Walk[Node], ask: Ask[Node], root: Node, share: float
) -> Verdict:
    """As `walk_to_target`, but BELOW means that the tree holds no target."""
    verdict, turn = Verdict.BELOW, 0
    while verdict is Verdict.BELOW:
        # However often the root is tested, these levels add up to less than the share.
        turn += 1
        level = share / (turn * (turn + 1))
        if (verdict := ask(root, level, level)) is not Verdict.ABOVE:
            break
        verdict = walk_to_target(walk, ask, math.ceil(walk.move_limit))
    return verdict


class _Remainder(Generic[Node]):
    """What is left of a tree as its targets are taken out."""

    def __init__(self, tree: Tree[Node], *, leaves_only: bool) -> None:
        self._tree = tree
        self._leaves_only = leaves_only
        self.targets: set[Node] = set()
        self.removed: set[Node] = set()
        """Nodes with nothing left to sample."""
        self.found_under: dict[Node, tuple[Node, ...]] = {}

    def remove(self, target: Node) -> None:
        self.targets.add(target)
        self.removed.add(target)
        covered = set(self.found_under.get(target, ()))
        for node in self._ancestors(target):
            others = (found for found in self.found_under.get(node, ()) if found not in covered)
            self.found_under[node] = (*others, target)
            if self._leaves_only and self.removed.issuperset(self._tree.children(node)):
                self.removed.add(node)

    def _ancestors(self, node: Node) -> Iterator[Node]:
        while node != self._tree.root:
            node = self._tree.parent(node)
            yield node
