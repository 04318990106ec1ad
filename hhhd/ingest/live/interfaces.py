"""Keeps a tap on each named interface, as links go down, vanish and return."""

import logging
from dataclasses import dataclass

from hhhd.counting import SECOND
from hhhd.errors import HhhdError, InputError
from hhhd.ingest.live.links import EVERY_LINK, Link, LinkWatch
from hhhd.ingest.live.settings import ANY, AUTO, MAX_INTERFACES
from hhhd.ingest.live.tap import Tap
from hhhd.native.live import _tap

RETRY_AFTER = 5 * SECOND
NO_KNOWN_HEADER = 0x10000  # LAYER_OTHER in dissect.h
_NAMES_IN_MESSAGE = 12

log = logging.getLogger(__name__)


@dataclass(slots=True)
class Interface:
    name: str
    attached: int | None = None
    """The kernel's number for the link that the tap is on."""
    fault: str = ""

    @property
    def is_up(self) -> bool:
        return self.attached is not None and not self.fault


class Interfaces:
    def __init__(self, names: tuple[str, ...]) -> None:
        self.each = [Interface(name) for name in names]
        self._watch = LinkWatch()
        self._retry_at: int | None = None
        self.dark = False
        """Whether every link is down."""

    def open(self) -> None:
        """Check the names against the machine."""
        names = [interface.name for interface in self.each]
        if not 0 < len(names) <= MAX_INTERFACES:
            raise InputError(f"name from 1 to {MAX_INTERFACES} interfaces, or {AUTO!r}")
        for word in ANY, AUTO:
            if word in names and len(names) > 1:
                raise InputError(f"{word!r} takes in every other interface; name it alone")
        if ANY in names:
            log.warning(
                "%r counts loopback, and counts a packet again on each bridge, bond or VLAN that "
                "it crosses, so rates may read too high; %r counts each packet once",
                *(ANY, AUTO),
            )
        self._watch.open()
        seen: set[int] = set()
        for name in names:
            link = self._watch.find(name)
            if link is None:
                known = [link.name for link in self._watch.all()][:_NAMES_IN_MESSAGE]
                raise InputError(
                    f"no interface is named {name!r}; try {', '.join(known)} or {AUTO}"
                )
            if link.number in seen:
                raise InputError(f"interface {name} is named twice, so it would be counted twice")
            if _tap.hardware_layer(link.hardware) == NO_KNOWN_HEADER:
                raise InputError(
                    f"interface {name} has hardware type {link.hardware}; "
                    "choose one that carries Ethernet or bare IP"
                )
            seen.add(link.number)

    def attach(self, tap: Tap) -> None:
        """Attach to every link. At the start, a link that refuses the tap is an error."""
        for position, interface in enumerate(self.each):
            try:
                self._report(interface, self._follow(tap, position, interface))
            except OSError as error:
                raise HhhdError(f"cannot capture on {interface.name}: {cause(error)}") from None

    def refresh(self, tap: Tap, now: int) -> bool:
        """Catch up with the links, and say whether any has stopped or resumed."""
        is_retry_due = self._retry_at is not None and now >= self._retry_at
        if not self._watch.changed() and not is_retry_due:
            return False
        self._retry_at, changed = None, False
        for position, interface in enumerate(self.each):
            before = interface.attached, interface.fault
            try:
                fault = self._follow(tap, position, interface)
            except (OSError, HhhdError) as error:
                fault, self._retry_at = f"cannot capture: {cause(error)}", now + RETRY_AFTER
            self._report(interface, fault)
            changed |= before != (interface.attached, interface.fault)
        return changed

    def close(self, tap: Tap | None) -> None:
        self._watch.close()
        for position, interface in enumerate(self.each):
            if tap and interface.attached is not None:
                tap.detach(position)
                interface.attached = None

    def _follow(self, tap: Tap, position: int, interface: Interface) -> str:
        """A socket survives while its link is down, so only a link that was made anew needs one."""
        link = self._watch.find(interface.name)
        if link is EVERY_LINK:
            tap.learn(position, self._watch.all())
        if interface.attached not in (None, link and link.number):
            interface.attached = None
            tap.detach(position)
        if link and link.enabled and interface.attached is None:
            tap.attach(position, link)
            interface.attached = link.number
        return _fault_of(link)

    def _report(self, interface: Interface, fault: str) -> None:
        if fault and fault != interface.fault:
            log.warning("%s: %s; capture will resume when it can", interface.name, fault)
        elif interface.fault and not fault:
            log.info("%s: capture has resumed", interface.name)
        interface.fault = fault
        self.dark = all(each.fault for each in self.each)


def _fault_of(link: Link | None) -> str:
    if link is None:
        return "the interface is gone"
    if not link.enabled:
        return "the link is down"
    return "" if link.carrier else "the link has no carrier"


def cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
