"""A server and a client in network namespaces, which really talk to each other."""

import contextlib
import subprocess
from pathlib import Path

from tests.mitigation.traffic import SENDER, VICTIM, VICTIM6
from tests.support.needs import find_program
from tests.support.network import LINK, OWNED, Network


@contextlib.contextmanager
def server_network():
    with Network() as network:
        server, client = network.receiver, network.sender
        with server.entered():
            Path(f"/proc/sys/net/ipv6/conf/{LINK}/disable_ipv6").write_text("0")
        for prefix in OWNED:
            server.ip(f"route delete local {prefix} dev lo")
        server.ip(f"link set {LINK} address 02:00:00:00:00:02")
        server.ip(f"address add {VICTIM}/16 dev {LINK}")
        server.ip(f"address add {VICTIM6}/32 dev {LINK} nodad")
        client.ip(f"address add {SENDER}/16 dev {LINK}")
        yield network


def nft(host, words):
    command = host.command(find_program("nft"), *words.split())
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout
