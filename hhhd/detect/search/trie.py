"""An address family, as a tree to walk on."""

from hhhd.prefix import WIDTH, Prefix


class PrefixTrie:
    degree = 2

    def __init__(self, version: int) -> None:
        self.root = Prefix(version, 0, 0)
        self.depth = WIDTH[version]

    def children(self, node: Prefix) -> tuple[Prefix, ...]:
        return node.halves()

    def parent(self, node: Prefix) -> Prefix:
        return node.ancestor(max(node.length - 1, 0))


TRIES = {version: PrefixTrie(version) for version in WIDTH}


def node_number(prefix: Prefix, depth: int) -> int:
    """Of a prefix in the block that begins `depth` levels above it: 1 there, and 2n and 2n + 1 for
    the halves of n."""
    return prefix.network >> prefix.host_bits & (1 << depth) - 1 | 1 << depth


def node_prefix(top: Prefix, number: int) -> Prefix:
    depth = number.bit_length() - 1
    return top.descendant(depth, number - (1 << depth))
