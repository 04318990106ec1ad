"""The `cluster` section."""

from typing import Any

from hhhd.cluster.settings import MAX_REPLICAS, ClusterSettings, Server, parse_name
from hhhd.config.kinds import TEXT, ListOf, Scalar, Section, count, duration
from hhhd.config.outputs import SECRET, TLS
from hhhd.counting import SECOND
from hhhd.export.settings import Secret


class _Urls(ListOf):
    def show(self, value: tuple[Secret, ...]) -> list[Any]:
        servers = map(Server.parse, value)
        return [f"{server} <rest hidden>" if server.user else str(server) for server in servers]


CLUSTER = Section(
    ClusterSettings,
    {
        "servers": _Urls(SECRET),
        "name": Scalar(parse_name),
        "username": TEXT,
        "password": SECRET,
        "credentials": SECRET,
        "tls": TLS,
        "max_delay": duration(SECOND // 10, 10 * SECOND),
        "max_skew": duration(SECOND // 1000, 10 * SECOND),
        "forget_after": duration(SECOND),
        "replicas": count(1, MAX_REPLICAS),
    },
)
