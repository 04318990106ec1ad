"""What a rule takes, and what is thought of a flood, in words."""

from hhhd.signature import Shares, Verdict
from hhhd.units import round_share


def describe_shares(shares: Shares) -> str:
    """A clause, such as "it takes 99% of the flood and 0.1% of the usual traffic"."""
    usual = "an unknown share" if shares.collateral is None else round_share(shares.collateral)
    text = f"it takes {round_share(shares.coverage)} of the flood and {usual} of the usual traffic"
    return f"{text}, including {describe_service_loss(shares)}" if shares.service else text


def describe_service_loss(shares: Shares) -> str:
    """A phrase, such as "40% of the new connections to TCP port 443". It needs a `service`."""
    if shares.new_connections > shares.service_share:
        return f"{round_share(shares.new_connections)} of the new connections to {shares.service}"
    return f"{round_share(shares.service_share)} of the packets of {shares.service}"


def describe_verdict(verdict: Verdict) -> str:
    """A sentence without its full stop."""
    openings = {
        "hostile": "It looks hostile",
        "honest": "It looks honest",
        "unclear": "It is not known whether it is hostile",
    }
    return f"{openings[verdict.kind]} ({verdict.reason})"
