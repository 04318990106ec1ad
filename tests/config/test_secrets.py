import pytest

from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.config.schema import effective_settings
from hhhd.export.settings import Secret


def mqtt(password):
    return (
        f"outputs:\n  mqtt:\n    url: mqtt://localhost\n    username: u\n    password: {password}"
    )


def test_a_secret_comes_from_text_a_file_or_the_environment(read, tmp_path, monkeypatch):
    (tmp_path / "word").write_bytes("0x1 no\r\n".encode("utf-16"))
    monkeypatch.setenv("WORD", "0x1 no")
    for source in ("0x1 no", "{file: word}", "{env: WORD}"):
        assert read(mqtt(source)).outputs.mqtt.password.reveal() == "0x1 no"


def test_systemd_credentials_come_first(read, tmp_path, monkeypatch):
    (tmp_path / "credentials").mkdir()
    (tmp_path / "credentials/word").write_text("from systemd")
    (tmp_path / "word").write_text("beside the config")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "credentials"))
    assert read(mqtt("{file: word}")).outputs.mqtt.password.reveal() == "from systemd"


def test_a_missing_secret_is_named_unless_its_output_is_unused(refusal, tmp_path):
    assert "line 5: outputs.mqtt.password.file: cannot read" in refusal(mqtt("{file: absent}"))
    assert "HHHD_ABSENT is not set" in refusal(mqtt("{env: HHHD_ABSENT}"))
    assert load(tmp_path / "hhhd.yaml", Flags(), unused_outputs=["mqtt"]).outputs.mqtt is None


def test_a_rehearsal_needs_no_password(refusal, tmp_path):
    peer = "{address: 192.0.2.1, as: 1, password: {env: HHHD_ABSENT}}"
    bgp = f"{{local_as: 1, router_id: 192.0.2.2, peers: [{peer}]}}"
    assert "is not set" in refusal(f"mitigation: {{networks: 10.0.0.0/8, bgp: {bgp}}}")
    config = load(tmp_path / "hhhd.yaml", Flags(), ["mqtt"], rehearsal=True)
    assert config.mitigation.peers[0].asn == 1


def test_no_secret_is_shown(read):
    config = read("""
        outputs:
          mqtt:
            url: mqtts://u:hunter2@localhost:1
            password: hunter2
            tls: {cert_file: c, key_password: hunter2}
          hooks:
            web: {url: "https://localhost/hunter2?hunter2", headers: {X-Token: hunter2}}
            run: {command: "true", env: {TOKEN: hunter2}}
    """)
    shown = effective_settings(config)
    assert "hunter2" not in shown + repr(config)
    assert "mqtts://localhost:1 <rest hidden>" in shown


@pytest.mark.parametrize(
    "content",
    [
        *map(mqtt, ["*hunter2", "!hunter2", "@hunter2", "'hunter2", "{hunter2}", "[hunter2]"]),
        *map(mqtt, ["hunter2: x", '"hunter2\\q"', "{file: a, hunter2: b}"]),
        "outputs: {mqtt: 'mqtt://u:hunter2@localhost'}",
        "outputs: {mqtt: {url: 'mqtt://u:hunter2'}}",
        "outputs: {mqtt: {url: x, pasword: hunter2}}",
        "outputs: {mqtt: {url: x, password:hunter2}}",
        "outputs: {hooks: {h: 'https://localhost/hunter2'}}",
        "outputs: {hooks: {h: {command: x, env: {TOKEN=hunter2}}}}",
        "outputs: {hooks: {h: {url: 'http://localhost', headers: ['Authorization: hunter2']}}}",
    ],
)
def test_no_error_repeats_a_secret(refusal, content):
    message = refusal(content)
    assert "line" in message
    assert "hunter2" not in message


def test_nor_does_a_bad_flag(refusal):
    assert "hunter2" not in refusal("", mqtt=Secret("http://u:hunter2@localhost"))
