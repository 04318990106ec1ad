"""The signatures of a replay's heaviest floods, as text that is ready to paste."""

from collections.abc import Iterator, Sequence
from heapq import nlargest

import click

from hhhd.cli.folding import is_thin
from hhhd.cli.lines import is_evident_flood, paste_forms, shares_taken
from hhhd.cli.summary import Answer
from hhhd.detect.incidents.events import Incident
from hhhd.detect.incidents.floods import floods
from hhhd.detect.settings import DetectorSettings
from hhhd.names import Names

_SHOWN = 2


def signature_lines(answers: Sequence[Answer], names: Names, *, everything: bool) -> Iterator[str]:
    """Lines are styled. Without `everything`, they are only for evident floods on victims."""
    sides = {answer.settings.name: answer.settings.by for answer in answers}
    incidents = [
        incident
        for answer in answers
        for incident in answer.signed.values()
        if everything or _is_attack(incident, answer.settings)
    ]
    heaviest = [max(flood, key=_peak) for flood in floods(incidents, sides)]
    heaviest.sort(key=_peak, reverse=True)
    if not everything:
        one_for_each_victim = {incident.prefix: incident for incident in reversed(heaviest)}
        heaviest = nlargest(_SHOWN, one_for_each_victim.values(), _peak)
    for incident in heaviest:
        assert incident.signature
        signature = incident.signature.as_json()
        what = (incident.profile or {}).get("label", "traffic")
        side = "to" if sides[incident.detector] == "dst" else "from"
        yield ""
        yield click.style(
            f"Signature of the {what} {side} {names.label(incident.prefix)}", bold=True
        )
        if not signature["rules"]:
            yield f"  {signature['note']}"
            continue
        yield f"  It takes {shares_taken(signature)}."
        for language, lines in paste_forms(signature).items():
            for position, line in enumerate(lines):
                yield f"  {click.style(f'{language * (not position):<8}', dim=True)}  {line}"


def _is_attack(incident: Incident, settings: DetectorSettings) -> bool:
    """Any download is over a share of the packets, and unlike the usual: that takes a label."""
    if settings.by != "dst" or is_thin(incident.prefix, settings):
        return False
    if settings.threshold.unit == "share":
        return "label" in (incident.profile or {})
    return is_evident_flood(incident)


def _peak(incident: Incident) -> float:
    return incident.peak_pps
