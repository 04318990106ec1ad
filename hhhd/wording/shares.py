"""What a rule takes, in words."""

from hhhd.signature.signature import Shares
from hhhd.units import round_share


def describe_shares(shares: Shares) -> str:
    usual = "an unknown share" if shares.collateral is None else round_share(shares.collateral)
    return f"it takes {round_share(shares.coverage)} of the flood and {usual} of the usual traffic"
