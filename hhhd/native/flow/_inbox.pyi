from socket import socket

class Inbox:
    def fill(self, sockets: list[socket]) -> None:
        """Receive from all but the first socket, without the GIL, until the first is readable."""

    def take(self, now: int) -> tuple[list[tuple[int, str, int, bytes]], int]:
        """The datagrams since the last call, and how many were lost.

        Each has its arrival on the clock that reads `now`, its sender's address and port, and
        its payload.
        """
