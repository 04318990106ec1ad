"""How an optional capability joins the daemon.

A daemon detects and acts only while it leads. Alone, it leads from its start to its stop. All that
one term of leading leaves to the next is in the store, so a takeover is the same as a restart.
"""

from collections.abc import Sequence
from typing import Protocol

from hhhd.config.model import Config, Input
from hhhd.daemon.detection import Detection
from hhhd.daemon.floods import FloodKeeper
from hhhd.daemon.plans import InputPlan
from hhhd.daemon.tasks import Tasks
from hhhd.detect.events import Event
from hhhd.export.snapshot import Snapshot
from hhhd.export.store import Store


class Daemon(Protocol):
    """What a part may use."""

    store: Store
    tasks: Tasks
    detection: Detection
    floods: FloodKeeper
    leading: bool

    def announce(self, events: list[Event]) -> None:
        """Save the events and the changes to floods, and hand them to all that follow them."""

    def lead(self) -> None:
        """Open the sources, and go on from what the store holds."""

    async def step_down(self) -> None:
        """Fall silent at once, and leave the open alerts to the next leader. They stay in view."""

    def stand_by(self, leader: str = "") -> None:
        """Another leads now, so take the alerts out of view."""


class Part:
    """A part is made when a config first asks for it, and is kept to the end.

    Its methods are first called in the order in which they stand here.
    """

    elects = False
    """Whether the daemon stands by until this part tells it to lead."""

    def __init__(self, daemon: Daemon) -> None:
        self.daemon = daemon

    def check(self, config: Config) -> None:
        """Refuse a config with an `HhhdError`, before anything has changed."""

    def plan(self, config: Config) -> dict[Input, InputPlan] | None:
        """Give the inputs that take the place of this machine's own."""
        return None

    def open(self, config: Config) -> None:
        """It is called once. Take sockets and spawn tasks, or raise an `HhhdError`."""

    def configure(self, config: Config) -> None:
        """It is called at the start and at each reload, which may have dropped its section.

        It must not fail.
        """

    def lead(self, alerts: Sequence[Event]) -> None:
        """Begin to act. The detectors exist; `alerts` has the latest event of all that is open."""

    def observe(self, events: Sequence[Event]) -> None:
        """Hear of events once they are published. Detection waits for this call."""

    def amend(self, snapshot: Snapshot) -> Snapshot:
        return snapshot

    def save(self) -> None:
        """It is called every few seconds while leading, if the store outlives the process."""

    def save_all(self) -> None:
        """It is called before a reload or a stop, while leading."""
        self.save()

    async def step_down(self) -> None:
        """Stop acting, within half a second, and leave the store as it is."""

    async def close(self) -> None:
        """Give up what `open` took, if it got that far. The store is still open."""
