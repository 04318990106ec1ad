"""Keeps taps on the links that `auto` stands for, as they come and go."""

import logging
from pathlib import Path

from hhhd.errors import HhhdError
from hhhd.ingest.live.interfaces import NO_KNOWN_HEADER, RETRY_AFTER, Interface, cause
from hhhd.ingest.live.links import EVERY_LINK, Link, LinkWatch
from hhhd.ingest.live.settings import AUTO, MAX_INTERFACES, Direction
from hhhd.ingest.live.tap import Tap
from hhhd.ingest.live.topology import edge_links
from hhhd.native.live import _tap

_FORWARDING = Path("/proc/sys/net/ipv4/ip_forward")

log = logging.getLogger(__name__)


class AutomaticInterfaces:
    """This works like `Interfaces`, but its links count as one interface, up if any link is."""

    def __init__(self, direction: Direction) -> None:
        self.each = [Interface(AUTO, attached=EVERY_LINK.number)]
        self._direction = direction
        self._watch = LinkWatch()
        self._tapped: dict[int, Link] = {}
        """The links that have a tap, by position."""
        self._retry_at: int | None = None
        self.dark = False

    def open(self) -> None:
        self._watch.open()

    def attach(self, tap: Tap) -> None:
        """Attach to every link. At the start, a link that refuses the tap is an error."""
        if refusal := self._follow(tap):
            raise HhhdError(refusal)
        if self._direction == "both" and _may_route(list(self._tapped.values())):
            log.warning(
                "this machine forwards packets, and one that it routes between two of these links "
                "counts twice; on a router, set `direction: in`"
            )

    def refresh(self, tap: Tap, now: int) -> bool:
        """Catch up with the links, and say whether any has stopped or resumed."""
        is_retry_due = self._retry_at is not None and now >= self._retry_at
        if not self._watch.changed() and not is_retry_due:
            return False
        before = dict(self._tapped)
        try:
            refusal = self._follow(tap)
        except OSError as error:
            refusal = f"cannot list the links: {cause(error)}"
            self._report(_described(list(before.values())), refusal)
        self._retry_at = now + RETRY_AFTER if refusal else None
        return before != self._tapped

    def close(self, tap: Tap | None) -> None:
        self._watch.close()
        while tap and self._tapped:
            tap.detach(self._tapped.popitem()[0])

    def _follow(self, tap: Tap) -> str:
        """Move the taps to the present links. Return why a link has none, if one does not."""
        before = _described(list(self._tapped.values()))
        known = [
            link
            for link in self._watch.all()
            if _tap.hardware_layer(link.hardware) != NO_KNOWN_HEADER
        ]
        wanted = {
            (link.number, link.direction): link for link in edge_links(known, self._direction)
        }
        for position, link in list(self._tapped.items()):
            if same := wanted.pop((link.number, link.direction), None):
                self._tapped[position] = same
            else:
                del self._tapped[position]
                tap.detach(position)
        refusal = ""
        for link in wanted.values():
            try:
                self._add(tap, link)
            except (OSError, HhhdError) as error:
                refusal = f"cannot capture on {link.name}: {cause(error)}"
        self._report(before, refusal)
        return refusal

    def _add(self, tap: Tap, link: Link) -> None:
        position = min(set(range(MAX_INTERFACES + 1)) - self._tapped.keys())
        if position == MAX_INTERFACES:
            raise HhhdError(f"there are more than {MAX_INTERFACES} links; name those that matter")
        tap.attach(position, link)
        self._tapped[position] = link

    def _report(self, before: str, refusal: str) -> None:
        interface, links = self.each[0], list(self._tapped.values())
        self.dark = not any(link.carrier for link in links)
        fault = refusal or ("no link is up" if self.dark else "")
        if fault and fault != interface.fault:
            log.warning("%s: %s; capture will resume when it can", AUTO, fault)
        if links and _described(links) != before:
            log.info("%s: counting on %s", AUTO, _described(links))
        interface.fault = fault


def _described(links: list[Link]) -> str:
    names = (f"{link.name} ({link.direction})" if link.direction else link.name for link in links)
    return ", ".join(sorted(names))


def _may_route(links: list[Link]) -> bool:
    networks = {link.master or link.number for link in links if not link.direction}
    try:
        return len(networks) > 1 and _FORWARDING.read_text().strip() == "1"
    except OSError:
        return False
