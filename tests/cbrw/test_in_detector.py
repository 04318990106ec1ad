import pytest

from hhhd.detect.detector import Detector
from hhhd.detect.settings import DetectorSettings, Threshold
from tests.support.simulate import Crowd, Simulation, hosts_in

LOCAL_TESTS = {
    "betting": {},
    "sub_gaussian": {"deviation": Threshold(2000, "pps")},
    "heavy_tailed": {"order": 1.5, "norm": Threshold(1000, "pps")},
}


@pytest.mark.parametrize("test", LOCAL_TESTS)
@pytest.mark.parametrize("flood", ["198.18.0.7/32", "198.18.8.0/22"])
def test_each_local_test_finds_a_flood_and_nothing_else(test, flood):
    threshold = Threshold(10_000, "pps")
    detector = Detector(
        DetectorSettings("dst", "dst", threshold, local_test=test, **LOCAL_TESTS[test])
    )
    simulation = Simulation(detector, Crowd(hosts_in(flood) + hosts_in("10.0.0.0/32")))
    assert not simulation.run(2, {"10.0.0.0/32": 4000})
    simulation.run(20, {"10.0.0.0/32": 4000, flood: 15_000 if "/22" in flood else 30_000})
    assert simulation.active == {flood}
