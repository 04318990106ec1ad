import re
import subprocess
from dataclasses import fields

from hhhd.config.load import load
from hhhd.config.model import Flags
from hhhd.ingest.flows.settings import ExporterSettings, FlowSettings
from hhhd.native.flow.decoder import DROP_REASONS
from tests.support import flow_wire as w
from tests.support.captures import ethernet, ip, pcap, udp
from tests.support.flow_routers import Decoded
from tests.support.needs import PROJECT, find_program, needs_programs

PAGE = (PROJECT / "docs/flow-export.md").read_text()


def test_each_setting_and_each_reason_is_explained():
    settings = [field.name for kind in (FlowSettings, ExporterSettings) for field in fields(kind)]
    assert [name for name in (*settings, *DROP_REASONS) if f"`{name}`" not in PAGE] == []


def fragments(datagram, version):
    for offset in range(0, len(datagram), 1000):
        piece, more = datagram[offset:][:1000], offset + 1000 < len(datagram)
        if version == 4:
            packet = ip(payload=piece)
            yield ethernet(packet[:6] + (more << 13 | offset // 8).to_bytes(2) + packet[8:])
        else:
            yield ethernet(ip("::1", "::2", 44, w.words(17 << 24 | offset | more, 7) + piece))


@needs_programs("tcpdump")
def test_the_recipe_s_filter_keeps_fragments_and_a_filter_on_ports_is_warned_of(tmp_path):
    datagram = udp(2055, w.netflow5(*[w.netflow5_record("10.0.0.1", "10.0.0.2", 1, 99)] * 30))
    whole = pcap((1, frame) for version in (4, 6) for frame in fragments(datagram, version))

    def recorded(expression):
        command = [find_program("tcpdump"), "-r", "-", "-w", "-", expression]
        kept = subprocess.run(command, input=whole, capture_output=True, check=True).stdout
        (tmp_path / "export.pcap").write_bytes(kept)
        return Decoded(tmp_path / "export.pcap")

    by_recipe = recorded(re.search(r"tcpdump .*'(.*)'", PAGE)[1])
    assert (by_recipe.health.ipv4, by_recipe.warnings) == (60, [])
    assert "lack their later IP fragments" in recorded("udp dst port 2055").warnings[0]


def test_the_example_config_is_valid(tmp_path):
    (example,) = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)
    (tmp_path / "hhhd.yaml").write_text(example)
    assert len(load(tmp_path / "hhhd.yaml", Flags()).flows.exporters) == 2
