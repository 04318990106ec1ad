"""Have a release write a state directory for test_upgrade.py, and kill it in mid-flood.

python -m tests.daemon.write_state PATH/TO/hhhd tests/daemon/state-COMMIT.tar.gz

Two floods are open and one has ended. The outputs `log`, `chat` and `pager` have heard of them all.
The chat `late` failed before one ended and the last began, and the broker has always been down.
There is a baseline that has been learned, a rule that a person added, and an IPFIX template.
"""

import json
import sys
import tarfile
import tempfile
import time
from pathlib import Path

from tests.support.alerts import DETECTOR, HOST, OTHER, RECORD, TEMPLATE, export, flood_capture
from tests.support.command import HHHD, hhhd
from tests.support.daemon import Daemon
from tests.support.outputs import Receiver
from tests.support.servers import free_port

THIRD, RULED = "198.18.130.3", "198.18.77.1"


def config_of(folder, broker, chat, late, pager):
    hooks = {
        "log": {"command": ["tee", "--append", str(folder / "told")]},
        "chat": {"url": chat.url, "format": "slack"},
        "late": {"url": late.url, "format": "slack"},
        "pager": {"url": pager.url, "format": "alertmanager"},
    }
    learner = {"by": "src", "threshold": "1Mpps", "baseline": {"learn": "8s"}}
    return {
        "instance": "edge",
        "detectors": {"dst": DETECTOR, "learner": learner},
        "outputs": {"mqtt": {"url": broker}, "hooks": hooks},
        "mitigation": {"networks": ["198.18.77.0/24"]},
        "history": {"retention": "3650d"},
    }


def main(program, archive, folder):
    HHHD[:] = [program]
    capture, state = flood_capture(folder / "flood.pcap", HOST, OTHER), folder / "state"
    flags = ("--play", capture, "--collect", "127.0.0.1:0", "--state-dir", state)
    with Receiver() as chat, Receiver() as late, Receiver() as pager:
        config = config_of(folder, f"mqtt://127.0.0.1:{free_port()}", chat, late, pager)
        with Daemon(folder, *flags, config=config, env={"RUNTIME_DIRECTORY": folder}) as daemon:
            export(daemon, TEMPLATE.set, RECORD)
            socket = folder / f"{daemon.process.pid}.mitigation"
            hhhd("mitigate", "add", RULED, "--protocol", "udp", "--socket", socket)
            daemon.wait_until(lambda: chat.taken and late.taken, "the first messages")
            late.answer = lambda _: 503
            flood_capture(capture, HOST, THIRD)
            daemon.wait_for_event("incident_closed")
            time.sleep(15)  # Chats wait between messages, and the rest is saved every 5 s.
    (folder / "paged.json").write_text(json.dumps(pager.taken[-1]))
    with tarfile.open(archive, "w:gz") as packed:
        for file in [*state.iterdir(), folder / "paged.json"]:
            packed.add(file, file.name)
        packed.add(daemon.folder / "events", "printed.jsonl")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(*sys.argv[1:], Path(scratch))
