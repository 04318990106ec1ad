"""Why an attempt failed."""

import os
import socket
import ssl


class DeliveryError(Exception):
    """An attempt to deliver has failed. The message holds no secret."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after
        """Seconds for which the output asked to be left alone."""


class UnavailableError(DeliveryError):
    """The output could not take an event now."""


class RefusedError(DeliveryError):
    """The output is there, and said no to this very event."""


def explain(error: BaseException) -> str:
    """Why a connection failed, in words that quote nothing of its URL."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check ca_file"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({error.reason}); check the port and the client certificate"
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, socket.gaierror):
        return "its name cannot be resolved"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return f"the connection failed ({type(error).__name__})"
