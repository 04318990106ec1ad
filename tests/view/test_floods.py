"""What an incident takes from its members and its sensors."""

from hhhd.counting import SECOND
from hhhd.detect.events import Hitter, Window
from hhhd.detect.incidents.group import AlertGroup
from hhhd.detect.settings import Threshold
from hhhd.prefix import Prefix
from tests.support.scene import Scene

HOST = "198.18.3.7/32"


def test_an_incident_adds_up_what_is_normal_and_learns_while_any_member_does():
    def member(prefix, normal, **fields):
        threshold, window = Threshold(2 * normal, "pps"), Window(0, 0, 0, 0)
        fields |= {"match": "syn", "normal": Threshold(normal, "pps"), "residual_pps": 9 * normal}
        return Hitter(prefix, "dst", Prefix.parse(prefix), threshold, window, **fields)

    members = [member("198.18.0.0/25", 30), member("198.18.0.128/25", 20, learning=True)]
    found = AlertGroup([*members, member("198.18.0.1/32", 10)], 0).describe(0).as_json()
    assert (found["normal"], found["threshold"]["value"]) == ({"value": 50, "unit": "pps"}, 60)
    assert (found["match"], found["learning"]) == ("syn", True)


def test_an_incident_says_how_much_enters_at_each_sensor_until_it_closes():
    scene, shares = Scene(HOST, hold=SECOND), {"east": (0.75, 0.5), "west": (0.25, 0.5)}
    scene.engine.ingress = lambda _position, _prefixes: shares
    opened = scene.play(1, {HOST: 10})[0].as_json()
    assert round(opened["sensors"]["east"]["pps"]) == round(0.75 * opened["pps"])
    shares.clear()
    closed = scene.play(4)[-1].as_json()
    assert (closed["event"], closed["sensors"]["west"]["share"]) == ("incident_closed", 0.25)
