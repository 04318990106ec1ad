import re
from pathlib import Path

import pytest

from hhhd.config import detectors, schema
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.counting import SECOND
from hhhd.detect.settings import (
    BaselineSettings,
    DetectorSettings,
    Threshold,
    ThresholdRule,
)
from hhhd.match import CLASSES
from hhhd.prefix import Prefix
from tests.support.needs import PROJECT

net = Prefix.parse


def detector(keys):
    return f"detectors:\n  d: {{by: dst, threshold: 10kpps, {keys}}}"


def test_a_detector_with_every_key(read):
    content = detector("""
        input: flows, match: syn,
        min_prefix: /8, min_prefix6: 32, lengths: [8, 16, 22-24], lengths6: 48,
        watch: [10.0.0.0/8, 2001:db8::/32], ignore: 10.0.0.1, for: 2s, hold: 1min,
        update_every: 5s, max_active: 9, counters: 64, epsilon: 0.001, mode: hhh,
        test: heavy_tailed, order: 1.5, norm: 2kpps,
        rules: [{networks: 10.1.0.0/16, threshold: 1kpps},
                {lengths: /8-/16, lengths6: 48, threshold: 1Mpps}]
    """)
    config = read(content)
    low, high = Threshold(1000, "pps"), Threshold(1e6, "pps")
    expected = DetectorSettings(
        "d",
        "dst",
        Threshold(10_000, "pps"),
        rules=(
            ThresholdRule(low, net("10.1.0.0/16"), (0, 32)),
            ThresholdRule(high, net("0.0.0.0/0"), (8, 16)),
            ThresholdRule(high, net("::/0"), (48, 48)),
        ),
        match=CLASSES["syn"],
        min_prefix=8,
        min_prefix6=32,
        lengths=(8, 16, 22, 23, 24),
        lengths6=(48,),
        watch=(net("10.0.0.0/8"), net("2001:db8::/32")),
        ignore=(net("10.0.0.1/32"),),
        sustain=2 * SECOND,
        hold=60 * SECOND,
        update_every=5 * SECOND,
        max_active=9,
        counters=64,
        epsilon=0.001,
        local_test="heavy_tailed",
        order=1.5,
        norm=Threshold(2000, "pps"),
        input="flows",
    )
    assert (config.detectors_on("flows"), config.detectors_on("packets")) == ((expected,), ())
    assert read(schema.effective_settings(config)) == config


def test_a_baseline_is_a_switch_or_a_section(read):
    def baseline(text, **flags):
        return read(detector(f"baseline: {text}"), **flags).detectors[0].baseline

    assert baseline("true") == baseline("false", baseline=True) == BaselineSettings()
    assert baseline("false") is baseline("true", baseline=False) is None
    own = BaselineSettings(factor=3, learn=60 * SECOND, ceiling=Threshold(1e6, "pps"))
    assert baseline("{factor: 3, learn: 1min, ceiling: 1Mpps}", baseline=True) == own
    config = read(detector("baseline: {ceiling: 1Mpps}"))
    assert read(schema.effective_settings(config)) == config


def test_a_share_has_its_deviation_in_percent(read):
    config = read("detectors: {d: {by: src, test: sub_gaussian, deviation: 1%}}")
    assert config.detectors[0].deviation == Threshold(0.01, "share")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (detector("treshold: 1"), "line 2: detectors.d.treshold: unknown key; did you mean 'thr"),
        ("\nthreshold: 5%", "line 2: threshold: unknown key; it belongs under 'detectors'"),
        ("capture: {zzz: 1}", "expected one of interfaces, method"),
        ("capture: {method: epbf}", "did you mean 'ebpf'?"),
        ("capture: {threads:2}", "space after the colon"),
        ("capture: {threads: 0}", "capture.threads: must be from 1 to"),
        ("capture: {buffer: 1KiB}", "must be from 1MiB to"),
        ("outputs: {outbox: 0}", "outputs.outbox: must be from 1 to 100000"),
        ("outputs: {outbox: 100001}", "outputs.outbox: must be from 1 to 100000"),
        ("outputs: {max_series: 100001}", "outputs.max_series: must be from 0 to 100000"),
        ("history: {incidents: 10001}", "history.incidents: must be from 0 to 10000"),
        ("archive: {directory: x, quota: 1KiB}", "archive.quota: must be from 1MiB"),
        (detector("max_active: 65537"), "max_active: must be from 1 to 65536"),
        (f"instance: {'x' * 256}", "instance: must be at most 255 printable"),
        ("listen:", "listen: needs a value"),
        ("decap: maybe", "expected true or false"),
        ("version: 2", "version 1 only"),
        ("detectors:", "there must be from 1 to"),
        ("detectors: [{name: a}]", "under its name, not a list"),
        ("detectors: {by: dst}", "expected a name here"),
        ("detectors: {d: {}}", "the key 'by' is missing"),
        ('detectors: {"a\\e": {by: src}}', "printable characters"),
        ("detectors: {a: {by: src}, a-flows: {by: src}}", "another detector's copy"),
        ("detectors: {d: {by: src, threshold: 0%}}", "must be above zero"),
        ("detectors: {d: {by: src, threshold: 100%}}", "nothing can be above"),
        (detector("hold: 10"), "hold: expected a duration"),
        (detector("baseline: {factor: 1}"), "factor: must be above 1"),
        (detector("baseline: {ceiling: 10kpps}"), "ceiling: must be above the detector's"),
        (detector("baseline: {ceiling: 1Gbps}"), "ceiling: must be in the unit"),
        (detector("baseline: true, search: paper"), "line 2: detectors.d: a baseline learns from"),
        (detector("lengths: 48"), "must be from 0 to 32"),
        (detector("lengths: 24-16"), "shorter length first"),
        (detector("lengths: 24, mode: hh"), "a /24 would never be reported"),
        (detector("watch: 10.0.0.0/8, ignore: 10.0.0.0/8"), "both watched and ignored"),
        (detector("deviation: 1kpps"), "the betting test does not use it"),
        (detector("test: heavy_tailed, order: 2"), "needs 'order' and 'norm'"),
        (detector("test: sub_gaussian, deviation: 1Mbps"), "unit of the detector's threshold"),
        (detector("rules: {lengths: 8, threshold: 1Gbps}"), "add a second detector for bps"),
        (detector("rules: {threshold: 1pps}"), "a rule needs"),
        (detector("rules: {networks: '::/0', lengths: 8, threshold: 1pps}"), "'lengths6' for IPv6"),
        ("play: a.pcap\ncapture: {interfaces: lo}", "keep one of them"),
        ("archive: {directory: x}\nsampling: {packets: 0}", "would stay empty"),
        ("flows: {allow: 10.0.0.0/8, exporters: {address: 192.0.2.1}}", "outside flows.allow"),
        ("flows: {exporters: [{address: 192.0.2.1}, {address: 192.0.2.1}]}", "[1]: 192.0.2.1/32"),
        ("outputs: {hooks: {h: {command: x, filter: {detectors: dts}}}}", "did you mean 'dst'?"),
        ("outputs: {hooks: {h: {command: rm -r x}}}", "no shell splits it"),
        ("outputs: {hooks: {h: {timeout: 1s}}}", "either a 'url' or a 'command'"),
    ],
)
def test_a_mistake_is_named(refusal, content, message):
    assert message in refusal(content)


@pytest.mark.parametrize(
    ("keys", "rules", "cause"),
    [
        ("", ["lengths: 8-24", "lengths: 16"], "other rules win"),
        (
            "",
            ["networks: [10.0.0.0/25, 10.0.0.128/25]", "networks: 10.0.0.0/24, lengths: 32"],
            "other rules win",
        ),
        ("", ["networks: 10.0.0.0/24, lengths: 16"], "wider than the network"),
        ("watch: 10.0.0.0/8,", ["networks: 192.0.2.0/24"], "inside no watched network"),
        ("watch: 10.0.0.0/16,", ["lengths: 8"], "inside no watched network"),
        ("ignore: 10.0.0.0/8,", ["networks: 10.1.0.0/16"], "ignored"),
        ("mode: hh,", ["lengths: 24"], "mode, min_prefix or lengths"),
        ("min_prefix6: 48,", ["lengths6: 32-47"], "mode, min_prefix or lengths"),
        ("", ["lengths: 8-24", "lengths: 24-25"], None),
        ("", ["networks: [10.0.0.0/25, 10.0.0.128/25]", "networks: 10.0.0.0/24"], None),
        ("watch: 10.1.0.0/16,", ["networks: 10.0.0.0/8"], None),
        ("watch: [10.0.0.0/24, 10.0.1.0/24],", ["lengths: 23"], None),
        ("watch: [10.0.0.0/8, 10.1.1.0/24], ignore: 10.1.0.0/16,", ["networks: 10.1.0.0/16"], None),
    ],
)
def test_a_rule_must_be_reachable(read, refusal, keys, rules, cause):
    content = detector(f"{keys} rules: [{', '.join(f'{{{r}, threshold: 1pps}}' for r in rules)}]")
    if cause:
        assert re.search(rf"rules\[{len(rules) - 1}\]: never applies .*{cause}", refusal(content))
    else:
        assert len(read(content).detectors[0].rules) >= len(rules)


def test_limits(read, refusal, monkeypatch):
    def many(count):
        return "detectors:\n" + "".join(f"  d{n}: {{by: src}}\n" for n in range(count))

    def hosts(count):
        return ", ".join(f"10.0.{n >> 8}.{n & 255}" for n in range(count))

    assert len(read(many(detectors.MAX_DETECTORS)).detectors) == detectors.MAX_DETECTORS
    assert "there must be from" in refusal(many(detectors.MAX_DETECTORS + 1))
    monkeypatch.setattr(detectors, "MAX_NETWORKS", 1000)
    monkeypatch.setattr(detectors, "MAX_ITEMS", 1000)
    assert "too many networks" in refusal(detector(f"watch: &a [{hosts(501)}], ignore: *a"))
    networks = hosts(51)
    rule = f"{{networks: [{networks}], lengths: {list(range(23, 33))}, threshold: 1pps}}"
    assert "counting each network" in refusal(detector(f"rules: [{rule}, {rule}]"))


def test_paths_are_relative_to_the_file(read, tmp_path):
    assert read("state_dir: state").state_dir == tmp_path / "state"


def test_flags_override_the_file(read):
    config = read(
        """
        decap: true
        instance: edge
        play: a.pcap
        capture: {threads: 2}
        detectors:
          a: {by: src}
          b: {by: dst, threshold: 1kpps, counters: 99, hold: 1s}
        outputs: {mqtt: {url: "mqtt://localhost"}}
        """,
        by="dst",
        threshold=Threshold(0.1, "share"),
        min_prefix=8,
        interface=("lo",),
    )
    assert config.detectors == (
        DetectorSettings(
            "b", "dst", Threshold(0.1, "share"), min_prefix=8, counters=99, hold=SECOND
        ),
    )
    assert (config.play, config.capture.interfaces, config.capture.threads) == (None, ("lo",), 2)
    assert (config.capture.decap, config.outputs.mqtt.instance) == (True, "edge")
    assert not read("decap: true", decap=False).capture.decap


def test_flags_that_do_not_fit_the_file(refusal):
    content = detector("rules: {lengths: 8, threshold: 1pps}")
    assert "are in pps" in refusal(content, threshold=Threshold(0.1, "share"))
    capped = detector("baseline: {ceiling: 1Mpps}")
    assert "under the ceiling" in refusal(capped, threshold=Threshold(1e6, "pps"))
    assert "a baseline learns from" in refusal(capped, search="paper")
    assert "no detector" in refusal(content, by="src")
    assert "give one of them" in refusal(content, play=Path("a"), interface=("lo",))


def test_without_a_file_the_detectors_are_named_by_side():
    assert [(d.name, d.by) for d in load(None, Flags()).detectors] == [("src",) * 2, ("dst",) * 2]


def test_the_default_file_is_valid_with_its_comments_taken_in(read, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "x")
    monkeypatch.setenv("CHAT_WEBHOOK", "https://localhost/x")
    text = (PROJECT / "config/hhhd.yaml").read_text()
    config = read(re.sub(r"(?m)^( *)# (?= *\w+:)", r"\1", text))
    assert (config.listen, config.mitigation.mode) == (Config().listen, "dry_run")
    assert [hook.format for hook in config.outputs.hooks] == ["slack"]
    assert all(detector.baseline for detector in config.detectors)


def test_the_manual_names_every_key_and_its_examples_are_valid(read, monkeypatch, tmp_path):
    (tmp_path / "ipam.csv").write_text("Prefix,Backup network\n198.18.0.0/16,198.18.9.0/24\n")
    manual = (PROJECT / "docs/configure.md").read_text()
    assert [
        key for key in [*schema.ROOT.keys, *detectors.Detectors.keys] if f"`{key}" not in manual
    ] == []
    monkeypatch.setenv("MQTT_PASSWORD", "x")
    for example in re.findall(r"```yaml\n(.*?)```", manual, re.DOTALL):
        assert read(example) != Config()
