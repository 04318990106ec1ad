"""What was done about a flood, in words."""

from collections.abc import Sequence

from hhhd.flood import Mitigation, RuleStatus, Standing
from hhhd.wording.shares import describe_shares

_VERBS = {
    "proposed": ("waits for approval", "dry run, would wait for approval"),
    "announced": ("announced", "dry run, would announce"),
    "withdrawn": ("withdrawn", "dry run, would withdraw"),
    "refused": ("refused", "dry run, would refuse"),
}
_STANDINGS = {
    "installed": "has it",
    "pending": "is being sent it",
    "down": "is down",
    "refused": "does not take it",
}


def describe_decision(
    kind: str, mitigation: Mitigation, why: str, standings: Sequence[Standing] = ()
) -> str:
    """One line, which claims no more than the targets allow."""
    remarks = [why]
    failures = [each for each in standings if each.state in ("down", "refused")]
    if kind in ("proposed", "announced"):
        remarks += filter(None, [describe_cost(mitigation), *map(describe_standing, failures)])
    is_nowhere = failures and len(failures) == len(standings)
    verb = "not sent" if is_nowhere else _VERBS[kind][mitigation.dry_run]
    return f"{verb}: {mitigation} ({'; '.join(remarks)})"


def describe_cost(mitigation: Mitigation) -> str:
    """What it does to honest traffic, as a clause. A rule that a person added has none."""
    if mitigation.defence:
        return mitigation.defence.cost
    return describe_shares(mitigation.shares) if mitigation.shares else ""


def describe_state(status: RuleStatus) -> str:
    """A few words on how far a rule has come."""
    if status.state == "proposed":
        return "waits for approval"
    if status.mitigation.dry_run:
        return "dry run"
    states = [each.state for each in status.standings]
    if (installed := states.count("installed")) == 0:
        return "being sent" if "pending" in states else "stands nowhere"
    return "stands" if installed == len(states) else f"stands on {installed} of {len(states)}"


def describe_standing(standing: Standing) -> str:
    """A clause, such as "192.0.2.254:179 is down: the hold timer expired"."""
    text = f"{standing.target} {_STANDINGS[standing.state]}"
    if standing.dropped:
        text += f" and has dropped {standing.dropped:,} packets"
    return f"{text}: {standing.detail}" if standing.detail else text
