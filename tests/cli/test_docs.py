"""Where the manual shows a command's output, that is what the command prints."""

import re
import shlex
import subprocess
from pathlib import Path

import pytest

from tests.support.command import HHHD, hhhd
from tests.support.needs import PROJECT, needs_programs

SHOWN = re.findall(
    r"```sh\nhhhd ([^\n]*)\n```\n\n```text\n(.*?)```",
    (PROJECT / "docs/replay.md").read_text(),
    re.DOTALL,
)
GUIDES = [PROJECT / "README.md", PROJECT / "docs/operate.md", *sorted(PROJECT.glob("docs/guide-*"))]


@pytest.mark.parametrize(("command", "output"), SHOWN, ids=["replay", "exact"])
def test_the_output_shown_is_current(command, output):
    assert hhhd(*shlex.split(command)).stdout == output


def test_the_readme_shows_the_same_replay():
    assert SHOWN[0][1] in (PROJECT / "README.md").read_text()


@needs_programs("tcpdump", "xzcat")
def test_the_capture_guide_s_commands_find_its_flood(tmp_path):
    (tmp_path / "pcaps").symlink_to(PROJECT / "pcaps")
    guide = (PROJECT / "docs/guide-capture.md").read_text()
    for line in "".join(re.findall(r"```sh\n(.*?)```", guide, re.DOTALL)).splitlines():
        command = re.sub("^hhhd", shlex.join(HHHD), line)
        output = subprocess.check_output(command, shell=True, cwd=tmp_path, text=True)
        assert line.startswith("echo") or re.search(
            r"198\.18\.8\.0/22|^[1-9]\d{4} packets", output
        ), line


@pytest.mark.parametrize("page", GUIDES, ids=lambda page: page.name)
def test_each_link_leads_to_a_page_and_a_heading(page: Path) -> None:
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_a_glimpse_of_a_server_s_traffic_is_no_rehearsal(tmp_path: Path) -> None:
    capture, config = tmp_path / "busy.pcap", PROJECT / "config/hhhd.yaml"
    hhhd("synth", "--duration", "2s", "--background", "100pps", "-o", capture)
    assert "first 10 min" in hhhd("replay", "--config", config, capture).stdout
    assert "first 10 min" not in hhhd("exact", "--config", config, capture).stdout
