"""Three borders and a hub, each in network namespaces of its own."""

import contextlib

from tests.cluster.servers import Nats, Relay, Sensor, wait_for_sensors
from tests.support.daemon import Daemon
from tests.support.network import LINK, Network

HUB = "198.19.0.1"


@contextlib.contextmanager
def borders(folder, *detector_flags, delay=0.0, capture="auto"):
    """Gives the detector, and each border's `Network`. The first is `delay` seconds from NATS."""
    with contextlib.ExitStack() as stack:
        running = stack.enter_context
        hub = running(Network()).sender
        hub.ip(f"address add {HUB}/32 dev lo")
        server = running(Nats(folder, host=hub, address=HUB))
        slow = delay and running(Relay(server.port, delay=delay, host=hub, address=HUB, to=HUB))
        detector = running(Daemon(folder, "--nats", server.url, *detector_flags, host=hub))
        networks = {f"edge-{number}": running(Network()) for number in (1, 2, 3)}
        for number, (name, network) in enumerate(networks.items(), 1):
            host = network.receiver
            hub.ip(f"link add {name} type veth peer name uplink netns {host.name}")
            hub.ip(f"address add {HUB} peer 198.19.{number}.1 dev {name}")
            host.ip(f"address add 198.19.{number}.1 peer {HUB} dev uplink")
            hub.ip(f"link set {name} up")
            host.ip("link set uplink up")
            url = slow.url if slow and number == 1 else server.url
            flags = "--nats", url, "--name", name, "--interface", LINK, "--capture", capture
            running(Sensor(folder, *flags, host=host))
        wait_for_sensors(detector, *networks)
        yield detector, list(networks.values())
