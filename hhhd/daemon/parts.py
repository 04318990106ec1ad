"""Which optional parts a config asks for. Each is imported only by a daemon that uses it."""

from collections.abc import Iterator

from hhhd.cluster.settings import require_libraries
from hhhd.config.model import Config
from hhhd.daemon.part import Part


def wanted_parts(config: Config) -> Iterator[type[Part]]:
    if any(detector.baseline for detector in config.detectors):
        from hhhd.daemon.baselines import Baselines

        yield Baselines
    if config.sampling.packets:
        from hhhd.daemon.usual import SavedUsualTraffic

        yield SavedUsualTraffic
    if config.mitigation:
        from hhhd.daemon.mitigation import MitigationPart

        yield MitigationPart
    if config.cluster.servers:
        require_libraries()
        from hhhd.daemon.cluster import Cluster

        yield Cluster
