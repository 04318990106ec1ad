import json
from dataclasses import replace

import pytest

from hhhd.detect.settings import Threshold
from hhhd.export.codec import decode, encode
from hhhd.mitigation.events import MitigationEvent
from hhhd.prefix import Prefix
from hhhd.signature import Rule, Shares, Signature
from tests.support.outputs import NOON, detected, incident

NET = "198.18.8.0/22"
NORMAL = Threshold(5000, "pps")
RULES = (
    Rule.from_json({"dst": NET, "protocol": "udp", "src_port": [53, 123]}),
    Rule.from_json({"dst": NET, "src": "192.0.2.0/24", "protocol": "tcp"}),
)
SIGNATURE = Signature(RULES, 0.98, None, (Shares(0.9, None), Shares(0.1, 0.01)))


@pytest.mark.parametrize(
    "event",
    [
        replace(detected(NET), hitter=replace(detected(NET).hitter, normal=NORMAL, match="syn")),
        incident("updated", NET, previous="::/0", signature=SIGNATURE, profile={"prefix": NET}),
        Rule.from_json({"dst": "2001:db8::/32", "spared": ["2001:db9::/48"]}),
        MitigationEvent("mitigation_refused", "id", NOON, "", Prefix.parse(NET), None, "a", "b"),
    ],
    ids=lambda event: type(event).__name__,
)
def test_an_event_comes_back_as_it_was_saved(event):
    assert decode(encode(event), type(event)) == event


def test_prefixes_are_text_where_the_previous_release_reads_them():
    saved = json.loads(encode(incident("updated", NET, previous="::/0", signature=SIGNATURE)))
    state = saved["incident"]
    assert (saved["previous_prefix"], state["prefix"], state["prefixes"]) == ("::/0", NET, [NET])
    assert [rule["src"] for rule in state["signature"]["rules"]] == [None, "192.0.2.0/24"]


@pytest.mark.parametrize("text", ["{", "[]", "{}", '{"dst": "x"}', '{"dst": 1.5}', '{"pauses": 1}'])
def test_damaged_text_is_a_value_error(text):
    with pytest.raises(ValueError, match=r"\w"):
        decode(text, Rule)
