"""The names of the topics."""

import socket
from urllib.parse import quote

from hhhd.export.notice import Notice
from hhhd.export.settings import MqttSettings


def level(name: str) -> str:
    """A name as exactly one level of a topic. Different names give different levels."""
    return "".join(
        letter if letter.isprintable() and letter not in "/+#%" else _escape(letter)
        for letter in name
    )


def _escape(letter: str) -> str:
    return quote(letter, safe="", errors="surrogatepass")


class Topics:
    def __init__(self, settings: MqttSettings) -> None:
        self.instance = level(settings.instance or socket.gethostname())
        self.status = f"hhhd/{self.instance}/status"
        self.every_active = f"hhhd/{self.instance}/active/+"

    def of(self, notice: Notice) -> str:
        if notice.topic == "mitigation":
            return f"hhhd/{self.instance}/mitigations"
        return f"hhhd/{self.instance}/events/{level(notice.detector)}"

    def active(self, detector: str) -> str:
        return f"hhhd/{self.instance}/active/{level(detector)}"
