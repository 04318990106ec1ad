"""The NATS subjects. They hold each sensor's name, so that permissions can tie it to its own."""

from typing import NamedTuple


class Subjects(NamedTuple):
    cluster: str

    def reports(self, kind: str, sensor: str = "*") -> str:
        return f"hhhd.{self.cluster}.reports.{sensor}.{kind}"

    def plans(self, kind: str, sensor: str | None = None) -> str:
        """Return the subject for all sensors of a kind of input, or for the keyframes of one."""
        if sensor is None:
            return f"hhhd.{self.cluster}.plans.{kind}"
        return f"hhhd.{self.cluster}.keyframes.{sensor}.{kind}"

    @property
    def journal(self) -> str:
        return f"hhhd.{self.cluster}.journal"

    @property
    def stream(self) -> str:
        return f"hhhd-{self.cluster}"


def sensor_of(subject: str) -> str:
    """The name in the subject of a report."""
    return subject.split(".")[3]
