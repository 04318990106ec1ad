"""The signatures of a replay's heaviest floods, as text that is ready to paste."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import nlargest

import click

from hhhd.cli.folding import is_thin
from hhhd.cli.lines import is_evident_flood
from hhhd.detect.incidents.events import Incident
from hhhd.detect.settings import DetectorSettings
from hhhd.flood import FloodChange
from hhhd.names import Names
from hhhd.wording.floods import sentences
from hhhd.wording.paste import paste_forms
from hhhd.wording.shares import describe_shares, describe_verdict

_SHOWN, _KEPT = 2, 64


class SignedFloods:
    """For each of the heaviest floods, the incident that has its best signature."""

    def __init__(self, detectors: Sequence[DetectorSettings], *, everything: bool) -> None:
        """Without `everything`, it keeps only evident floods on victims."""
        self._settings = {settings.name: settings for settings in detectors}
        self._everything = everything
        self._incidents: dict[tuple[str, str], Incident] = {}

    def follow(self, changes: Iterable[FloodChange]) -> None:
        for flood in (change.flood for change in changes):
            signed = [each for each in flood.sightings if self._is_wanted(each.incident)]
            for sighting in sorted(signed, key=lambda each: _rank(each.incident)):
                self._incidents[flood.id, sighting.side] = sighting.incident
            if flood.end_reason == "merged":
                self._incidents = {
                    k: each for k, each in self._incidents.items() if k[0] != flood.id
                }
        if len(self._incidents) > 2 * _KEPT:
            self._incidents = dict(nlargest(_KEPT, self._incidents.items(), lambda i: _rank(i[1])))

    def lines(self, names: Names) -> Iterator[str]:
        """Lines are styled."""
        heaviest = nlargest(_KEPT, self._incidents.values(), _rank)
        if not self._everything:
            one_for_each_victim = {incident.prefix: incident for incident in reversed(heaviest)}
            heaviest = nlargest(_SHOWN, one_for_each_victim.values(), _rank)
        for incident in heaviest:
            yield ""
            yield from self._describe(incident, names)

    def _describe(self, incident: Incident, names: Names) -> Iterator[str]:
        signature = incident.signature
        assert signature
        what = (incident.profile or {}).get("label", "traffic")
        side = "to" if self._settings[incident.detector].by == "dst" else "from"
        title = f"Signature of the {what} {side} {names.label(incident.prefix)}"
        yield click.style(title, bold=True)
        yield f"  {describe_verdict(signature.verdict)}."
        if not signature.rules:
            yield f"  {signature.note}"
            return
        yield f"  {sentences(describe_shares(signature.total))}"
        for language, lines in paste_forms(signature).items():
            for position, line in enumerate(lines):
                yield f"  {click.style(f'{language * (not position):<8}', dim=True)}  {line}"

    def _is_wanted(self, incident: Incident) -> bool:
        settings = self._settings[incident.detector]
        if incident.signature is None or self._everything:
            return incident.signature is not None
        if settings.by != "dst" or is_thin(incident.prefix, settings):
            return False
        return is_evident_flood(incident)


def _rank(incident: Incident) -> tuple[bool, float]:
    return bool(incident.signature and incident.signature.rules), incident.peak_pps
