"""The faults of an output that can be found without calling it: files and programs."""

import shutil
import ssl
from pathlib import Path

from hhhd.errors import InputError
from hhhd.export.settings import (
    MQTT_NAME,
    CommandSettings,
    MqttSettings,
    OutputSettings,
    TlsSettings,
    WebhookSettings,
)


def check_outputs(settings: OutputSettings) -> dict[str, ssl.SSLContext | None]:
    """Raise `InputError` at the first fault. Gives each output's TLS context, by name."""
    contexts = {MQTT_NAME: tls_context(MQTT_NAME, settings.mqtt)} if settings.mqtt else {}
    for hook in settings.hooks:
        if isinstance(hook, CommandSettings):
            _check_program(hook)
            contexts[hook.name] = None
        else:
            contexts[hook.name] = tls_context(hook.name, hook)
    return contexts


def tls_context(name: str, peer: MqttSettings | WebhookSettings) -> ssl.SSLContext | None:
    """A context that verifies the peer's certificate and name, or None for a plain URL."""
    if not peer.address.startswith(("mqtts:", "https:")):
        return None
    return client_context(f"output {name}", peer.tls)


def client_context(owner: str, tls: TlsSettings) -> ssl.SSLContext:
    """Raises `InputError`, with a message that begins with `owner`."""
    for path in filter(None, (tls.ca_file, tls.cert_file, tls.key_file)):
        _check_readable(owner, path)
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
    except OSError:
        raise InputError(f"{owner}: {tls.ca_file} holds no certificate in PEM form") from None
    if tls.cert_file:
        # With no password at all, OpenSSL would ask for one on the terminal.
        password = tls.key_password.reveal() if tls.key_password else ""
        try:
            context.load_cert_chain(tls.cert_file, tls.key_file, password)
        except (OSError, ValueError):
            raise InputError(
                f"{owner}: cannot use the certificate {tls.cert_file} with the key in "
                f"{tls.key_file or tls.cert_file}; they must be in PEM form and belong together, "
                "and an encrypted key needs its key_password"
            ) from None
    return context


def _check_readable(owner: str, path: Path) -> None:
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{owner}: cannot read {path}: {error.strerror}") from None


def _check_program(hook: CommandSettings) -> None:
    search = next((value.reveal() for name, value in hook.env if name == "PATH"), None)
    if not shutil.which(hook.command[0], path=search):
        raise InputError(
            f"output {hook.name}: {hook.command[0]!r} is not an executable program; no shell is "
            "used, so give the program and each argument as separate items"
        )
