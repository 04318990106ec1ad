"""What holds for every command: lean start, one-line errors, and text that stays text."""

import os
import subprocess
import sys

import pytest

from hhhd import __version__
from tests.support.command import HHHD, hhhd
from tests.support.needs import PROJECT, needs_programs

SAMPLE = PROJECT / "pcaps/host-flood.pcap.xz"


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "hhhd", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True, cwd=PROJECT).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_start_up_is_lean():
    heavy = {"yaml", "aiohttp", "rich", "aiomqtt", "prometheus_client", "scapy", "asyncio", "dpkt"}
    assert imported_by("--help").isdisjoint(heavy | {"numpy"})
    assert imported_by("replay", SAMPLE) & (heavy | {"numpy"}) == {"numpy"}


def test_help_and_version():
    listing = hhhd("--help").stdout.partition("Commands:\n")[2]
    names = [line.split()[0] for line in listing.splitlines() if line[2] != " "]
    assert set(names) >= {"replay", "exact", "run", "status", "check-config", "synth", "demo"}
    for name in names:
        # In a new interpreter, where a cycle among the command's imports would show.
        assert f"Usage: hhhd {name} " in hhhd(name, "--help", env=os.environ).stdout
    assert hhhd("--version").stdout == f"hhhd {__version__}\n"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["repaly"], "Did you mean 'replay'?"),
        (["replay"], "FILE"),
        (["replay", "absent.pcap"], "absent.pcap"),
        (["exact", "pyproject.toml"], "pyproject.toml"),
        (["replay", SAMPLE, "--threshold", "10MBps"], "bits or bytes"),
        (["replay", SAMPLE, "--threshold", "0%"], "above zero"),
        (["replay", SAMPLE, "--counters", "1"], "--counters"),
        (["replay", SAMPLE, "--epsilon", "nan"], "--epsilon"),
        (["replay", SAMPLE, "--interval", "0s"], "--interval"),
        (["replay", SAMPLE, "--mqtt", "localhost"], "mqtt://"),
        (["replay", SAMPLE, "--report", "absent/report.html"], "cannot write"),
        (["exact", SAMPLE, "--min-prefix", "33"], "from 0 to 32"),
        (["exact", SAMPLE, "--config", "absent.yaml"], "cannot read absent.yaml"),
        (["check-config", SAMPLE], "pcap.xz"),
        (["synth", "ipv6", "--start", "1h"], "never begin"),
        (["synth", "--background", "1Gbps"], "packets a second"),
        (["synth", "-o", "absent/a.pcap"], "cannot write"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(arguments, cause):
    done = hhhd(*arguments, status=2)
    assert not done.stdout
    (line,) = done.stderr.splitlines()
    assert line.startswith("hhhd: error: ")
    assert cause in line


def test_a_file_name_stays_text():
    message = hhhd("replay", "a\x1b[2J\n\u202e\udcff", status=2).stderr
    assert message.removesuffix("\n").isprintable()


@pytest.mark.parametrize("arguments", [["synth"], ["exact", SAMPLE, "--threshold=0%", "--top=0"]])
def test_a_closed_pipe_ends_it_quietly(arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*HHHD, *arguments], cwd=PROJECT, **pipes) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1


def test_a_full_disk_is_a_failure_at_run_time():
    with open("/dev/full", "wb") as full:
        done = subprocess.run(
            [*HHHD, "exact", SAMPLE], stdout=full, stderr=subprocess.PIPE, cwd=PROJECT
        )
    assert (done.returncode, done.stderr) == (1, b"hhhd: error: No space left on device\n")


@needs_programs("tcpdump")
def test_check_config_finds_a_bad_filter(tmp_path):
    (tmp_path / "a.yaml").write_text("capture: {filter: port port}")
    assert "bad filter" in hhhd("check-config", tmp_path / "a.yaml", status=2).stderr
    assert hhhd("check-config", "config/crawlers.yaml").stderr == ""


def test_check_config_prints_a_file_that_means_the_same(tmp_path):
    shown = hhhd("check-config", "config/carpet-bombing.yaml").stdout
    assert "threshold: 10kpps" in shown
    assert "hold: 10s" in shown
    (tmp_path / "again.yaml").write_text(shown)
    assert hhhd("check-config", tmp_path / "again.yaml").stdout == shown
    assert hhhd("check-config", "--quiet", tmp_path / "again.yaml").stdout == ""
