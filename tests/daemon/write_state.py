"""Have a release write a state directory for test_restart.py, and kill it in mid-flood.

python -m tests.daemon.write_state PATH/TO/hhhd tests/daemon/state-COMMIT.tar.gz

One flood is open and one has ended. A hook has heard of both, and a broker that is down of neither.
"""

import sys
import tarfile
import tempfile
import time
from pathlib import Path

from tests.support.alerts import (
    DETECTOR,
    HOST,
    OTHER,
    RECORD,
    TEMPLATE,
    export,
    flood_capture,
)
from tests.support.command import HHHD
from tests.support.daemon import Daemon
from tests.support.servers import free_port


def main(program, archive, folder):
    HHHD[:] = [program]
    capture, state = flood_capture(folder / "flood.pcap", HOST, OTHER), folder / "state"
    outputs = {
        "mqtt": {"url": f"mqtt://127.0.0.1:{free_port()}"},
        "hooks": {"log": {"command": ["true"]}},
    }
    config = {"detectors": {"dst": DETECTOR}, "outputs": outputs}
    flags = ("--play", capture, "--collect", "127.0.0.1:0", "--state-dir", state)
    with Daemon(folder, *flags, config=config) as daemon:
        export(daemon, TEMPLATE.set, RECORD)
        daemon.wait_until(lambda: len(daemon.events("incident_opened")) == 2, "two incidents")
        flood_capture(capture, HOST)
        daemon.wait_for_event("incident_closed")
        time.sleep(6)  # Templates are saved every 5 s.
    with tarfile.open(archive, "w:gz") as packed:
        for file in state.iterdir():
            packed.add(file, file.name)
        packed.add(daemon.folder / "events", "printed.jsonl")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(*sys.argv[1:], Path(scratch))
