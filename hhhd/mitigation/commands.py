"""What a person can ask of the policy. A mistake raises an `InputError`, or a ValueError."""

from collections.abc import Collection, Mapping
from typing import Any

from hhhd import units
from hhhd.errors import InputError
from hhhd.flood.mitigation import Key, Mitigation
from hhhd.mitigation.guards import Cause
from hhhd.mitigation.policy import Policy
from hhhd.mitigation.settings import parse_rate
from hhhd.prefix import Prefix, outermost
from hhhd.signature import Rule
from hhhd.values import RouteKind


def execute(policy: Policy, request: Mapping[str, Any], user: str, now: int) -> None:
    settings = policy.guards.settings
    duration = units.parse_duration(request["for"]) if request.get("for") else settings.lifetime
    if not 0 < duration <= settings.lifetime:
        longest = units.format_duration(settings.lifetime)
        raise InputError(f"--for must be above zero, and at most the lifetime of {longest}")
    by_user = Cause("command", f"by {user}")
    pause = Cause("command", f"by {user}, for {units.format_duration(duration)}")
    match request:
        case {"command": "list"}:
            pass
        case {"command": "approve", "which": list(names)}:
            for mitigation in _chosen(policy.proposed.values(), names, "waits for approval"):
                policy.add(mitigation, Cause("approved", f"approved by {user}"), now)
        case {"command": "add", "rule": dict(rule)}:
            added = _by_hand(request, Rule.from_json(rule), now, duration)
            policy.add(added, Cause("added", f"added by {user}"), now)
        case {"command": "withdraw", "all": True}:
            policy.withdraw(policy.active.values(), by_user, now)
            for version in sorted({network.version for network in settings.networks}):
                policy.pause(Prefix(version, 0, 0), now + duration, pause)
        case {"command": "withdraw", "which": list(names)}:
            mitigations = _chosen(policy.active.values(), names, "stands")
            policy.withdraw(mitigations, by_user, now)
            for prefix in outermost(
                mitigation.prefix for mitigation in mitigations if mitigation.incident
            ):
                policy.pause(prefix, now + duration, pause)
        case {"command": "resume"}:
            policy.resume(policy.pauses, by_user)
        case _:
            raise InputError("the daemon does not know this command")


def _by_hand(request: Mapping[str, Any], rule: Rule, now: int, duration: int) -> Mitigation:
    kind: RouteKind = (
        "blackhole"
        if request.get("blackhole")
        else "divert"
        if request.get("divert")
        else "flowspec"
    )
    return Mitigation(
        kind,
        rule,
        since=now,
        expires=now + duration,
        limit=parse_rate(request["rate_limit"]) if request.get("rate_limit") else None,
        hold=duration,
        outgoing=bool(request.get("outgoing")),
    )


def _chosen(mitigations: Collection[Mitigation], names: list[str], state: str) -> list[Mitigation]:
    """A name is the id of a rule or of its incident, or a prefix around its destination."""
    chosen: dict[Key, Mitigation] = {}
    for name in names:
        prefix = units.parse_network(name) if "." in name or ":" in name else None
        found = {
            each.key: each
            for each in mitigations
            if name in (each.id, each.incident) or (prefix and prefix.covers(each.prefix))
        }
        if not found:
            raise InputError(f"no rule for {name!r} {state}: see `hhhd mitigate list`")
        chosen |= found
    return list(chosen.values())
