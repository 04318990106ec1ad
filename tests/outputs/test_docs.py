import json
import re
from dataclasses import fields
from typing import get_args

import pytest

from hhhd.detect.events import ClearReason
from hhhd.export import settings
from tests.support.command import hhhd
from tests.support.needs import PROJECT
from tests.support.outputs import detected

EVENTS = (PROJECT / "docs/events.md").read_text()
OUTPUTS = (PROJECT / "docs/outputs.md").read_text()


def examples(language, page):
    return re.findall(rf"```{language}\n(.*?)```", page, re.DOTALL)


def test_the_example_event_has_the_real_fields_and_each_reason_is_explained():
    assert list(json.loads(examples("json", EVENTS)[0])) == list(detected("::/0").as_json())
    assert [reason for reason in get_args(ClearReason) if f"| `{reason}` |" not in EVENTS] == []


def test_each_setting_is_explained():
    kinds = [settings.MqttSettings, settings.WebhookSettings, settings.CommandSettings]
    kinds += [settings.TlsSettings, settings.Filter]
    names = {field.name for kind in kinds for field in fields(kind)} - {"name"}
    assert [name for name in names if f"`{name}`" not in OUTPUTS] == []


@pytest.mark.parametrize("example", examples("yaml", OUTPUTS), ids=["overview", "nftables"])
def test_the_example_configs_are_valid(example, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(PROJECT / "deploy/nftables"), prepend=":")
    monkeypatch.setenv("CHAT_WEBHOOK", "https://chat.example.net/hunter2")
    (tmp_path / "hhhd.yaml").write_text(example)
    shown = hhhd("check-config", tmp_path / "hhhd.yaml").stdout
    assert "hooks" in shown
    assert "hunter2" not in shown
