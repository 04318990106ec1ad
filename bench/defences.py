"""hhhd's defences beside nftables rules that were written by hand for each flood.

Over veth, the kernel takes a packet through the router within the sender's own system call. So the
kernel's time is the sender's CPU time. It includes sending and receiving the frame, which stand in
for a network card's driver and are also measured alone.
"""

import contextlib
import resource
import socket
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from bench.table import Row, print_table
from hhhd.flood import Mitigation
from hhhd.mitigation.nftables import kernel
from hhhd.mitigation.nftables.devices import Devices
from hhhd.mitigation.nftables.table import KernelTable
from tests.defence import service
from tests.defence.examples import defence, stateless
from tests.defence.lab import GAME, SERVER, WEB, Floods, Lab, client, nft, sysctl
from tests.support.network import LINK

PACKETS, ROUNDS, TARGET = 200_000, 5, 1.25
KNOWN = [client(4, number) for number in range(100)]
NONE, BY_HAND, HHHD, WITH_50 = "no defence", "by hand", "hhhd", "hhhd with 50 rules"


def _chain(hook: str, priority: int, *rules: str) -> str:
    lines = "\n".join([f"type filter hook {hook} priority {priority};", *rules])
    return f"chain {hook} {{\n{lines}\n}}\n"


class Case(NamedTuple):
    frames: Callable[[Floods, int], list[bytes]]
    """Of a flood at a UDP port, if it is one of UDP."""
    by_hand: str
    mitigation: Mitigation


CASES = {
    "Reflection": Case(
        lambda floods, _: floods.reflection(),
        _chain("prerouting", -450, f"ip daddr {SERVER[4]} udp sport 123 drop"),
        stateless(SERVER[4], src_port=123),
    ),
    "Forged SYNs": Case(
        lambda floods, _: floods.syns(),
        _chain("prerouting", -300, f"iif {LINK} tcp dport {WEB} tcp flags syn notrack")
        + _chain(
            "forward",
            0,
            f"iif {LINK} tcp dport {WEB} ct state invalid,untracked "
            "synproxy mss 1460 wscale 10 timestamp sack-perm",
            "ct state invalid drop",
        ),
        defence("syn_proxy"),
    ),
    "Bare ACKs": Case(
        lambda floods, _: floods.acks(),
        _chain("forward", 0, "ct state invalid drop"),
        defence("drop_invalid"),
    ),
    "Bots": Case(
        lambda floods, port: floods.bots(100, port, service.QUERY_SIZES),
        "".join(f"set {name} {{ type ipv4_addr; flags dynamic, timeout; }}\n" for name in "mb")
        + _chain(
            "prerouting",
            -450,
            "ip saddr @b drop",
            "udp dport $port update @m { ip saddr timeout 10s limit rate over 50/second } "
            "add @b { ip saddr timeout 30s } drop",
        ),
        defence("limit_sources", pps=50),
    ),
    "Forged sources": Case(
        lambda floods, port: floods.forged(port, service.QUERY_SIZES),
        f"set known {{ type ipv4_addr; elements = {{ {', '.join(KNOWN)} }} }}\n"
        + _chain(
            "prerouting", -450, "udp dport $port ip saddr != @known limit rate over 500/second drop"
        ),
        defence("limit_new_sources", pps=20, known=KNOWN),
    ),
}


def load_by_hand(lab: Lab, case: Case, port: int) -> None:
    nft(lab.guard, f"define port = {port}\ntable ip hand {{\n{case.by_hand}}}\n")
    sysctl(lab.guard, {"netfilter/nf_conntrack_tcp_loose": 0})


class Router:
    """A lab with one defence standing, whose cost is measured again and again."""

    def __init__(self, lab: Lab, case: Case, variant: str) -> None:
        self._lab, self._table = lab, KernelTable(kernel.find_nft())
        others = [stateless(f"198.18.0.{100 + n}", src_port=123) for n in range(49)]
        wanted = {HHHD: [case.mitigation], WITH_50: [*others, case.mitigation]}.get(variant, [])
        self._wanted = {each.id: each for each in wanted}
        if variant == BY_HAND:
            load_by_hand(lab, case, GAME)
        with lab.server.entered():
            lab.at_exit((listener := socket.create_server((SERVER[4], WEB))).close)
        self._address = listener.getsockname()

    def nanoseconds(self, frames: list[bytes]) -> float:
        for _ in range(3):  # This arms a TCP defence, and renews the leases.
            with self._lab.outside.entered():
                socket.create_connection(self._address, 5, (KNOWN[0], 0)).close()
            with self._lab.guard.entered():
                number = socket.if_nametoindex(LINK)
                devices = Devices(((number, LINK),), (number,))
                outcomes = self._table.update(self._wanted, devices, time.time_ns())
        assert all(outcome.state == "installed" for outcome in outcomes.values())
        sending = self._lab.send(frames, count=PACKETS)
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        sending.wait()
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return 1e9 * (sum(after[:2]) - sum(before[:2])) / PACKETS


def kernel_times(name: str, case: Case) -> Iterator[Row]:
    frames = case.frames(Floods(4), GAME)
    ignored = [frame[:12] + b"\x88\xb5" + frame[14:] for frame in frames]
    with contextlib.ExitStack() as stack:
        variants = NONE, BY_HAND, HHHD, WITH_50
        routers = {each: Router(stack.enter_context(Lab()), case, each) for each in variants}
        rounds = [
            {"sending": routers[NONE].nanoseconds(ignored)}
            | {variant: router.nanoseconds(frames) for variant, router in routers.items()}
            for _ in range(ROUNDS)
        ]
    least = {variant: min(each[variant] for each in rounds) for variant in rounds[0]}
    yield Row(f"{name}: sending and receiving a frame", f"{least['sending']:.0f} ns")
    for variant in variants:
        ratio = least[variant] / least[BY_HAND]
        figure, measured = f"{name}: {variant}", f"{least[variant]:.0f} ns"
        if variant in (HHHD, WITH_50):
            yield Row(figure, f"{measured}, {ratio:.2f}x", f"{TARGET}x", ratio <= TARGET)
        else:
            yield Row(figure, measured)


def clients_served(name: str, case: Case) -> Iterator[Row]:
    phase = service.Phase((case.frames(Floods(4), service.DNS),))
    for variant in NONE, BY_HAND, HHHD:
        with contextlib.ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            lab = stack.enter_context(Lab())
            service.start_servers(lab, 4, folder)
            if variant == BY_HAND:
                load_by_hand(lab, case, service.DNS)
            elif variant == HHHD:
                stack.enter_context(service.defending_daemon(lab, folder))
            (shares,) = service.play(lab, 4, phase)
        measured = ", ".join(f"{kind} {share:.1%}" for kind, share in sorted(shares.items()))
        judged = ("97%; flood 5%", service.is_kept_up(shares)) if variant == HHHD else ()
        yield Row(f"{name}: {variant}", measured, *judged)


def without_a_flood() -> Row:
    with (
        tempfile.TemporaryDirectory() as folder,
        Lab() as lab,
        service.defending_daemon(lab, Path(folder)) as daemon,
    ):
        service.start_servers(lab, 4, Path(folder))
        service.play(lab, 4)
        assert daemon.status()["mitigation"]["targets"][0]["up"]
        hooks = nft(lab.guard, "list ruleset").count(" hook ")
    return Row("Chains that a packet meets with no flood", str(hooks), "0", hooks == 0)


def main() -> None:
    costs = (row for name, case in CASES.items() for row in kernel_times(name, case))
    print_table("Defences: the kernel's time for a flood packet", [*costs, without_a_flood()])
    served = (row for name, case in CASES.items() for row in clients_served(name, case))
    print_table("Defences: the clients served, and the flood that arrives", served)


if __name__ == "__main__":
    main()
