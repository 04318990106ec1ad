"""Runs ExaBGP for as long as hhhd keeps writing to standard input.

ExaBGP's routes outlive whatever feeds it, so it must not outlive hhhd. The parent-death signal
would not do: a change of user clears it, and it says nothing of a parent that is frozen.

The argument is the seconds of silence after which to exit. The first line of input is the
configuration, whose password is therefore in no file, command line or environment.
"""

import os
import pwd
import select
import sys
import threading


def _exit_with_parent(seconds: float) -> None:
    try:
        while select.select([0], [], [], seconds)[0] and os.read(0, 512):
            pass
    finally:
        os._exit(0)


def _user_for_root() -> str:
    """The user that ExaBGP becomes once it has loaded. A user namespace may have only root."""
    try:
        os.setgroups([])
        os.seteuid(pwd.getpwnam("nobody").pw_uid)
    except (OSError, KeyError):
        return "root"
    os.seteuid(0)
    return "nobody"


def main(seconds: float) -> int:
    configuration = sys.stdin.readline()
    os.environ["exabgp_daemon_user"] = "root" if os.geteuid() else _user_for_root()  # noqa: SIM112
    threading.Thread(target=_exit_with_parent, args=[seconds], daemon=True).start()

    # `exabgp server` does the same, but it can read a configuration only from a file.
    from exabgp.configuration.configuration import Configuration
    from exabgp.environment import getenv
    from exabgp.logger import log
    from exabgp.reactor.loop import Reactor

    log.init(getenv())
    return int(Reactor(Configuration([configuration], text=True)).run())


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
