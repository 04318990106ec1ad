"""What a receiver said: when to come back, and why it refused."""

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from email.utils import parsedate_to_datetime

from hhhd.units import printable

MAX_RETRY_AFTER_SECONDS = 3600
MAX_QUOTED_CHARACTERS = 500


def retry_after(header: str | None, body: bytes, now: float) -> float:
    """Seconds to wait, or 0 if it does not say. The header holds seconds or a date (RFC 9110)."""
    seconds = 0.0
    with suppress(ValueError, TypeError, LookupError, OverflowError, RecursionError):
        if header is None:
            # Discord has it at the top of the body, and Telegram among the parameters.
            said = dict(json.loads(body))
            seconds = float(said.get("parameters", said)["retry_after"])
        elif ":" in header:
            seconds = parsedate_to_datetime(header).timestamp() - now
        else:
            seconds = float(header)
    return 0.0 if math.isnan(seconds) else min(max(seconds, 0), MAX_RETRY_AFTER_SECONDS)


def without_secrets(output: bytes, secrets: Iterable[str]) -> str:
    text = output.decode(errors="replace")
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        text = text.replace(secret, "<hidden>")
    return text.strip()


def reason(body: bytes, secrets: Iterable[str]) -> str:
    """The start of a body, as one line that is safe to log."""
    return printable(" ".join(without_secrets(body, secrets).split()))[:MAX_QUOTED_CHARACTERS]
