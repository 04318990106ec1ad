"""Which links `auto` stands for: those where a packet enters or leaves the machine."""

from collections import Counter
from collections.abc import Sequence

from hhhd.ingest.live.links import LOOPBACK, Link
from hhhd.ingest.live.settings import Direction

_GUEST_KINDS = ("veth", "netkit", "tun")


def edge_links(links: Sequence[Link], direction: Direction) -> list[Link]:
    """Return the links on which each packet shows just once, each with its direction.

    Bonds, bridges, VLANs and tunnels pass their packets on to one of these. A packet that is routed
    from one to another is the exception: it shows as it comes and as it goes.
    """
    by_number = {link.number: link for link in links}
    usable = [link for link in links if link.enabled and link.hardware != LOOPBACK]
    hardware = [link for link in usable if not link.kind]
    # Some cloud machines put a fast adapter under a plain one, which then shows its packets too.
    adapters = [link for link in hardware if link.master not in {h.number for h in hardware}]
    edges = adapters or [link for link in usable if link.leads_outside or link.kind == "tun"]
    if direction != "both":
        return [link._replace(direction=direction) for link in edges]

    def bridge_port(link: Link) -> Link | None:
        while master := by_number.get(link.master):
            if master.kind == "bridge":
                return link
            link = master
        return None

    # A bridge with several ways out passes packets from one to another. So there each is counted
    # as it enters the bridge: by a port, or from this machine.
    ports = Counter(port.master for port in {bridge_port(link) for link in edges} if port)
    transit = {bridge for bridge, count in ports.items() if count > 1}
    guests = [
        link
        for link in usable
        if link.master in transit and link.kind in _GUEST_KINDS and link not in edges
    ]
    chosen = [
        link._replace(
            direction="in" if (port := bridge_port(link)) and port.master in transit else None
        )
        for link in edges + guests
    ]
    return chosen + [link._replace(direction="out") for link in usable if link.number in transit]
