"""The page as one HTML document that loads nothing, whether it is served or saved."""

import base64
import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Any

# The scripts share one scope, and run in this order.
_SCRIPTS = (
    "dom",
    "format",
    "timeline",
    "icicle",
    "details",
    "floods",
    "rules",
    "tables",
    "health",
    "main",
)


@cache
def _asset(name: str) -> str:
    return (Path(__file__).parent / "assets" / name).read_text("utf-8")


def _script() -> str:
    return "\n".join(['"use strict";', *(_asset(f"{name}.js") for name in _SCRIPTS)])


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


def policy(*, live: bool) -> str:
    """Allows our one script and one style sheet, and lets no string become markup."""
    return "; ".join(
        [
            "default-src 'none'",
            f"script-src {_digest(_script())}",
            f"style-src {_digest(_asset('page.css'))}",
            "img-src data:",
            *(["connect-src 'self'"] if live else []),
            "base-uri 'none'",
            "form-action 'none'",
            "require-trusted-types-for 'script'",
        ]
    )


def document(report: dict[str, Any] | None = None) -> str:
    """With no report, the page asks the daemon that served it."""
    return _asset("page.html").format(
        policy=policy(live=report is None),
        style=_asset("page.css"),
        # With no "<" in it, no name can end the element or open a comment.
        report=compact_json(report).replace("<", "\\u003c"),
        script=_script(),
    )


def compact_json(value: Any) -> str:
    return json.dumps(value, separators=(",", ":"))
