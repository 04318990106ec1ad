"""A signature's rules in the languages that a person can paste them into."""

from hhhd.signature import Signature


def paste_forms(signature: Signature) -> dict[str, list[str]]:
    """The lines for each language."""
    rules = [rule.as_json() for rule in signature.rules]
    filters = [f"({rule['filter']})" if len(rules) > 1 else rule["filter"] for rule in rules]
    return {
        "tcpdump": [" or ".join(filters)],
        "nftables": [f"{match} drop" for rule in rules for match in rule["nftables"]],
        "FlowSpec": [f"route {{ match {{ {r['flowspec']} }} then {{ discard; }} }}" for r in rules],
    }
