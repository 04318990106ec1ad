"""A prefix and all that lies inside it, as a tree to walk on."""

from hhhd.prefix import ROOTS, Prefix


class PrefixTrie:
    degree = 2

    def __init__(self, root: Prefix, order: int = 0) -> None:
        """A set bit in `order` puts the upper half first, where that bit of the address is next."""
        self.root = root
        self.depth = root.host_bits
        self._order = order

    def children(self, node: Prefix) -> tuple[Prefix, ...]:
        halves = node.halves()
        return halves[::-1] if halves and self._order >> node.host_bits - 1 & 1 else halves

    def parent(self, node: Prefix) -> Prefix:
        return node.ancestor(max(node.length - 1, self.root.length))


TRIES = {root.version: PrefixTrie(root) for root in ROOTS}


def node_number(prefix: Prefix, depth: int) -> int:
    """The number of a prefix in the block that begins `depth` levels above it.

    The top of a block is 1, and the halves of n are 2n and 2n + 1.
    """
    return prefix.network >> prefix.host_bits & (1 << depth) - 1 | 1 << depth


def node_prefix(top: Prefix, number: int) -> Prefix:
    depth = number.bit_length() - 1
    return top.descendant(depth, number - (1 << depth))
