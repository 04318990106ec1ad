"""What a chat or an Alertmanager was told, in the form that version 2 of the state has it.

While a cluster is being upgraded, a standby of that release may take over. With these records it
neither tells of a flood again nor leaves one without its end.
"""

import json

from hhhd.detect.events import rfc3339
from hhhd.detect.incidents.events import IncidentEvent
from hhhd.export.alerts import FloodEvent
from hhhd.export.codec import to_text
from hhhd.export.store import Store


def sections(output: str) -> tuple[str, str]:
    """Those of its floods, and of their open incidents."""
    return f"floods/{output}@1", f"told/{output}"


def record(store: Store, output: str, event: FloodEvent) -> None:
    floods, incidents = sections(output)
    flood, members = event.flood, {}
    for incident_id in json.loads(store.get(floods, flood.id) or '{"members": {}}')["members"]:
        store.delete(incidents, incident_id)
    for sighting in flood.sightings:
        if sighting.is_open and not event.reason:
            body = IncidentEvent("incident_opened", event.time, sighting.incident).as_json()
            members[body["id"]] = {"side": sighting.side, "body": body}
            store.put(incidents, body["id"], to_text(body))
    if not members:
        store.delete(floods, flood.id)
        return
    first = {
        "id": flood.id,
        "detector": flood.first_detector,
        "prefix": str(flood.first_prefix),
        "opened_at": rfc3339(flood.began_at),
    }
    store.put(floods, flood.id, to_text({"first": first, "members": members, "actions": {}}))


def forget(store: Store, output: str) -> None:
    for section in sections(output):
        store.clear(section)
