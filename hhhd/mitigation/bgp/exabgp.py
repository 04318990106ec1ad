"""ExaBGP's configuration, and how its process is started."""

import base64
import ctypes
import importlib.util
import os
import socket
import subprocess
import sys
from pathlib import Path

from hhhd.counting import SECOND
from hhhd.errors import InputError
from hhhd.mitigation.settings import BgpSettings, PeerSettings
from hhhd.mitigation.target import LEASE_SECONDS

_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_CLEAR_ALL = 47, 4
_ENVIRONMENT = {
    "PATH": os.defpath,
    "EXABGP_ENVFILE": os.devnull,
    "exabgp_api_cli": "false",
    "exabgp_log_level": "ERROR",
    "exabgp_reactor_speed": "5",  # It then polls 20 times a second, not 100.
}


def library_folder() -> Path:
    spec = importlib.util.find_spec("exabgp")
    if spec is None or spec.origin is None:
        raise InputError("mitigation.bgp needs ExaBGP: pip install 'hhhd[bgp]'")
    return Path(spec.origin).parents[1]


def family(kind: str, version: int) -> str:
    """ExaBGP's name for the address family that carries a kind of mitigation."""
    return f"ipv{version} {'flow' if kind == 'flowspec' else 'unicast'}"


def encoded_password(peer: PeerSettings) -> str:
    """In base64, no character of the password means anything to ExaBGP's parser."""
    return base64.b64encode(peer.password.reveal().encode()).decode() if peer.password else ""


def configuration(bgp: BgpSettings, peer: PeerSettings) -> str:
    """ExaBGP takes commands only from a child of its own, so one relays its standard error."""
    families = sorted({family(kind, version) for kind in peer.send for version in (4, 6)})
    password = f'md5-password "{encoded_password(peer)}"; md5-base64 true;' if peer.password else ""
    text = f"""
        process hhhd {{
            run /bin/sh -c "cat <&2 & exec cat >&2";
            encoder json;
        }}
        neighbor {peer.address} {{
            router-id {bgp.router_id};
            local-as {bgp.local_as};
            peer-as {peer.asn};
            local-address {peer.local_address or "auto"};
            connect {peer.port};
            hold-time {bgp.hold_time // SECOND};
            adj-rib-in false;
            {password}
            capability {{ graceful-restart disable; route-refresh enable; }}
            family {{ {"; ".join(families)}; }}
            api {{ processes [ hhhd ]; neighbor-changes; negotiated; }}
        }}
    """
    return " ".join(text.split())


def start(console: socket.socket, api: socket.socket) -> subprocess.Popen[bytes]:
    """Starts ExaBGP with no capabilities. The calling thread loses its ambient ones for that.

    Call it in a thread of its own. The process is configured and kept alive through `console`,
    and logs there. Both sockets are closed here.
    """
    ctypes.CDLL(None).prctl(_PR_CAP_AMBIENT, _PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0)
    inherited = {key: os.environ[key] for key in ["LD_LIBRARY_PATH"] if key in os.environ}
    with console, api:
        return subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("exabgp_main.py"), str(LEASE_SECONDS)],
            stdin=console.fileno(),
            stdout=console.fileno(),
            stderr=api.fileno(),
            env=_ENVIRONMENT | inherited | {"PYTHONPATH": str(library_folder())},
            start_new_session=True,
        )
