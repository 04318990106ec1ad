from ipaddress import collapse_addresses, ip_network

from hypothesis import given, settings
from hypothesis import strategies as st

from hhhd.prefix import Prefix, PrefixSet

BASE = Prefix.parse("198.18.0.0/26")
PREFIXES = st.builds(
    lambda host, length: BASE.descendant(6, host).ancestor(length),
    st.integers(0, 63),
    st.integers(26, 32),
)


def addresses(*prefixes):
    return {address for prefix in prefixes for address in ip_network(str(prefix))}


@settings(derandomize=True, max_examples=200, deadline=None)
@given(st.lists(PREFIXES), PREFIXES)
def test_it_agrees_with_a_set_of_addresses(members, asked):
    found, inside = PrefixSet(members), addresses(*members)
    fewest = collapse_addresses(ip_network(str(each)) for each in members)
    assert list(map(str, found)) == list(map(str, fewest))
    assert found.covers(asked) == (addresses(asked) <= inside)
    assert bool(found.overlap(asked)) == bool(addresses(asked) & inside)
    assert addresses(*found.outside(asked)) == addresses(asked) - inside
