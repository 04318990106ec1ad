"""Templates and sampling rates as bytes, so that records can be read straight after a restart."""

import json

from hhhd.errors import InputError
from hhhd.ingest.flows.exporters import Exporters

_VERSION = 2


def dump_templates(exporters: Exporters) -> bytes:
    """The same state always gives the same bytes."""
    saved = {}
    for sender, exporter in exporters.known.items():
        templates = [[*row[:-1], row[-1].hex()] for row in exporter.decoder.templates()]
        if templates:
            saved[sender] = {
                "sessions": exporter.decoder.sessions(),
                "templates": templates,
                "rates": exporter.decoder.rates(),
            }
    return json.dumps({"version": _VERSION, "exporters": saved}, sort_keys=True).encode()


def load_templates(exporters: Exporters, data: bytes, now: int) -> None:
    """Saved templates pass the same checks and limits as those from the network."""
    try:
        saved = json.loads(data)
        if (version := saved["version"]) not in (1, _VERSION):
            raise InputError(f"the saved templates are of version {version!r}, not {_VERSION}")
        for sender, state in saved["exporters"].items():
            if sender in exporters.known or exporters.refusal(sender):
                continue
            decoder = exporters.enrol(sender, now).decoder
            if version == 1:  # It had one session, whose port is unknown.
                state["sessions"] = [[0, 0]]
                state["templates"] = [[0, *row] for row in state["templates"]]
            for port, peers in state["sessions"]:
                decoder.add_session(port, peers)
            for session, format_, domain, is_options, wire in state["templates"]:
                decoder.add_template(session, format_, domain, is_options, bytes.fromhex(wire), now)
            for high, low, rate in state["rates"]:
                decoder.add_rate(high, low, rate, now)
    except (
        ArithmeticError,
        AttributeError,
        KeyError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"the saved templates are damaged: {error}") from error
