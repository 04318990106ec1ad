import re
from dataclasses import fields

from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.ingest.flows.settings import ExporterSettings, FlowSettings
from hhhd.native.flow.decoder import DROP_REASONS
from tests.support.needs import PROJECT

PAGE = (PROJECT / "docs/flow-export.md").read_text()


def test_each_setting_and_each_reason_is_explained():
    settings = [field.name for kind in (FlowSettings, ExporterSettings) for field in fields(kind)]
    assert [name for name in (*settings, *DROP_REASONS) if f"`{name}`" not in PAGE] == []


def test_the_example_config_is_valid(tmp_path):
    (example,) = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "hhhd.yaml").write_text(example)
    assert len(load(tmp_path / "hhhd.yaml", Flags()).flows.exporters) == 2
