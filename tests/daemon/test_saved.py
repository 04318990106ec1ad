import json
from dataclasses import replace

import pytest

from hhhd.daemon.saved import from_saved, to_saved
from hhhd.detect.settings import Threshold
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
        incident("updated", NET, previous="::/0", signature=SIGNATURE, profile={"ports": [1]}),
        MitigationEvent("mitigation_refused", "id", NOON, "", Prefix.parse(NET), None, "a", "b"),
    ],
    ids=lambda event: event.event,
)
def test_an_event_comes_back_as_it_was_saved(event):
    assert from_saved(json.loads(json.dumps(to_saved(event)))) == event
