"""The walks of the paper's two algorithm figures, one step at a time.

A walk draws no samples. It puts questions to whoever drives it. A driver that runs each test to
its end gets the paper's walk exactly. One that has samples of several nodes at once may answer
UNDECIDED: the walk then takes any move that the other answers allow, or waits.
"""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic

from hhhd.cbrw.checks import check_between, check_epsilon
from hhhd.cbrw.local import Verdict
from hhhd.cbrw.trees import Node, Tree

Ask = Callable[[Node, float, float], Verdict]
"""Tests a node against its threshold, given α and β."""

DEFAULT_P0 = 0.1
"""For a binary tree. Where a step takes more tests, they share the same chance of a slip."""


class Move(enum.Enum):
    UP = enum.auto()
    DOWN = enum.auto()
    STAY = enum.auto()
    """The node looks like a target, and the next step asks for more confidence."""
    WAIT = enum.auto()
    DECLARE = enum.auto()
    """The walk stands on a target."""


def visits_constant(p0: float, tests: int) -> float:
    """The paper's C for a step of so many tests: C_p0 for two, C^H_p0 for three."""
    # Only in this range is a step more likely right than wrong.
    check_between("p0", p0, 0, 1 - 0.5 ** (1 / tests))
    drift = 1 - 2 * (1 - p0) ** tests
    return 1 / math.expm1(-2 * drift**2) ** 2


class Walk(ABC, Generic[Node]):
    """A place on a tree, and the confidence levels for leaving it or declaring it."""

    _TESTS_OF_OWN_NODE: ClassVar[int]

    def __init__(
        self,
        tree: Tree[Node],
        epsilon: float,
        *,
        p0: float | None = None,
        start: Node | None = None,
    ) -> None:
        check_epsilon(epsilon)
        tests = max(tree.degree, 2) + self._TESTS_OF_OWN_NODE
        self._tree = tree
        self.p0 = DEFAULT_P0 * ((2 + self._TESTS_OF_OWN_NODE) / tests) if p0 is None else p0
        self.move_limit = max(tree.depth, 1) * visits_constant(self.p0, tests)
        """The paper's L·C: more moves than it takes, on average, to reach a target."""
        self.declaring_level = epsilon / (tests * self.move_limit)
        self.move_to(tree.root if start is None else start)

    def move_to(self, node: Node) -> None:
        self.node = node
        self.level = self.p0

    @abstractmethod
    def step(self, ask: Ask[Node]) -> Move:
        """Test around the current node and act on the verdicts."""


class LeafWalk(Walk[Node]):
    """Looks for a leaf that is above its threshold."""

    _TESTS_OF_OWN_NODE = 0

    def step(self, ask: Ask[Node]) -> Move:
        waiting = False
        for node in self._tree.children(self.node) or [self.node]:
            is_leaf = not self._tree.children(node)
            verdict = ask(node, self.declaring_level if is_leaf else self.p0, self.p0)
            if verdict is Verdict.ABOVE:
                self.move_to(node)
                return Move.DECLARE if is_leaf else Move.DOWN
            waiting |= verdict is Verdict.UNDECIDED
        if waiting:
            return Move.WAIT
        self.move_to(self._tree.parent(self.node))
        return Move.UP


class HierarchicalWalk(Walk[Node]):
    """Looks for a node that is above its threshold while none of its children is."""

    _TESTS_OF_OWN_NODE = 1

    @property
    def last_level(self) -> float:
        """The level of the step that declares an inner node."""
        level = self.p0
        while level >= self.declaring_level:
            level /= 2
        return level

    def step(self, ask: Ask[Node]) -> Move:
        children = self._tree.children(self.node)
        own = ask(self.node, self.level if children else self.declaring_level, self.level)
        if own is Verdict.BELOW:
            self.move_to(self._tree.parent(self.node))
            return Move.UP
        waiting = own is Verdict.UNDECIDED
        for child in children:
            verdict = ask(child, self.level, self.level)
            if verdict is Verdict.ABOVE:
                self.move_to(child)
                return Move.DOWN
            waiting |= verdict is Verdict.UNDECIDED
        if waiting:
            return Move.WAIT
        if not children or self.level < self.declaring_level:
            return Move.DECLARE
        self.level /= 2
        return Move.STAY
