"""Proves to a NATS server who we are, and checks who it is."""

import re
import ssl
from typing import Any

import nkeys  # type: ignore[import-untyped]
from nats.aio.client import RawCredentials

from hhhd.cluster.settings import ClusterSettings, Server
from hhhd.errors import InputError
from hhhd.export.checks import client_context

_SEED = re.compile(r"^SU[A-Z2-7]{56}$", re.MULTILINE)
_TOKEN = re.compile(r"BEGIN NATS USER JWT-+\n\S+\n.*BEGIN USER NKEY SEED-+\nSU\w+\n", re.DOTALL)


class Login:
    def __init__(self, settings: ClusterSettings) -> None:
        """Raises InputError."""
        self._settings = settings
        is_tls = any(Server.parse(url).is_tls for url in settings.servers)
        self._tls: ssl.SSLContext | None = (
            client_context("cluster", settings.tls) if is_tls else None
        )
        self._key = _key_options(settings.credentials.reveal()) if settings.credentials else {}

    def options(self, server: Server) -> dict[str, Any]:
        """Return the arguments for the client's `connect`."""
        user = self._settings.username or server.user
        password = self._settings.password or server.password
        if self._key:
            proof = self._key
        elif user and password:
            proof = {"user": user, "password": password.reveal()}
        else:
            proof = {"token": password.reveal() if password else user or None}
        return proof | {"tls": self._tls}


def _key_options(text: str) -> dict[str, Any]:
    # The client would loop for ever over a file that lacks what it looks for.
    text = text.replace("\r\n", "\n")
    seed = _SEED.search(text)
    try:
        nkeys.from_seed(bytearray(seed.group().encode() if seed else b""))
    except (nkeys.NkeysError, ValueError, IndexError):
        seed = None
    if seed is None:
        raise InputError(
            "cluster.credentials holds no user's NKey seed: "
            "write {file: PATH}, with the path of a .creds or .nk file"
        )
    if _TOKEN.search(text):
        return {"user_credentials": RawCredentials(text)}
    return {"nkeys_seed_str": seed.group()}
