"""A file gives the clean file's result however it was saved, or a message that names the cause."""

import pytest

from hhhd.config import document, text
from hhhd.config.load import load
from hhhd.config.model import Config, Flags
from hhhd.errors import InputError
from hhhd.prefix import Prefix

CLEAN = """\
# Zürich
listen: "[::1]:9000"
detectors:
  dst:
    by: dst
    threshold: 10kpps # or more
    watch: ["::/0", "2001:db8::"]
    ignore:
      - "2001:db8:1::"
      - "2001:db8:2::/48"
      - "::1"
    rules:
      - lengths6: 48
        threshold: 20kpps
"""
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 BE, unmarked": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page in a comment": CLEAN.encode("cp1252"),
    "tabs": CLEAN.replace("  ", "\t").encode(),
    "tabs after keys": CLEAN.replace(": ", ":\t").replace("\n", "\t\n"),
    "no-break spaces": CLEAN.replace("  ", "\xa0\xa0"),
    "unquoted IPv6": CLEAN.replace('"', ""),
    "one unquoted IPv6": CLEAN.replace('"2001:db8:1::"', "2001:db8:1::"),
    "unquoted IPv6 last in a list": CLEAN.replace('"2001:db8::"', "2001:db8::"),
    "capitals": CLEAN.replace("by: dst", "by: DST").replace("10kpps", "10 Kpps"),
    "document markers": f"%YAML 1.1\n---\n{CLEAN}...\n---\n",
    "no last newline": CLEAN.rstrip(),
}


@pytest.fixture(params=["BaseLoader", "CBaseLoader"], autouse=True)
def either_parser(request, monkeypatch):
    monkeypatch.setattr(document, "_LOADER", getattr(document.yaml, request.param))


@pytest.mark.parametrize("name", VARIANTS)
def test_same_result_as_the_clean_file(read, name):
    assert read(VARIANTS[name]) == read(CLEAN) != Config()


@pytest.mark.parametrize("content", ["", "\n\n", "# nothing\n", "---\n", "\ufeff", "capture:\n"])
def test_an_empty_file_gives_the_defaults(read, content):
    assert read(content) == Config()


def test_yaml_guesses_no_types(read):
    config = read("""
        instance: no
        detectors:
          010: {by: dst, counters: 0100, watch: [2001:10:20:30:40:50:1:2], epsilon: 1e-3}
          on: {by: src}
    """)
    first, second = config.detectors
    assert (config.instance, first.name, second.name) == ("no", "010", "on")
    assert (first.counters, first.epsilon) == (100, 0.001)
    assert first.watch == (Prefix.parse("2001:10:20:30:40:50:1:2"),)


def test_a_filter_may_have_any_kind_of_space(read):
    assert read("capture:\n  filter: not\xa0port\n    22").capture.filter == "not port 22"


def test_anchors_and_merges(read):
    config = read("""
        detectors:
          a: &base {by: dst, threshold: 1kpps}
          b: {by: src, <<: *base}
    """)
    assert [(d.by, d.threshold.value) for d in config.detectors] == [("dst", 1000), ("src", 1000)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("decap: yes\n\ndecap: no", "line 3: 'decap' is already set on line 1"),
        ("capture:\n  threads: 1\n\tbuffer: 1M", "line 3: this line is indented with a tab"),
        ("decap: yes\ninstance: Zürich".encode("cp1252"), "line 2: this is not UTF-8"),
        ("instance: a\x1b[2J", "line 1: a config cannot hold the character U+001B"),
        (b"\xff\xfea", "is not text"),
        ("decap: yes\n---\ndecap: no", "line 3: a second document"),
        ("decap: yes\ninstance: 'open\n\n", "line 2: not valid YAML"),
        ("capture:\n    threads: 1\n  buffer: 1M", "line 3: not valid YAML"),
        ("instance: !!python/name:os.system", "tags are not supported"),
        ("capture: &a {filter: *a}", "names no anchor above it"),
        ("```yaml\ndecap: yes\n```\n", "remove the ``` lines"),
        ("- a\n- b", "expected a section"),
        ("flows:\n  allow: 192.0.2.9/24", "write 192.0.2.0/24 for the network, or 192.0.2.9/32"),
        ("flows:\n  allow: 192.0.2.010", "line 2: flows.allow: expected a network"),
    ],
)
def test_unclear_files_are_refused(refusal, content, message):
    assert message in refusal(content)


@pytest.mark.parametrize("either_parser", ["CBaseLoader"], indirect=True)
def test_limits_on_the_text(refusal):
    assert "larger than the limit" in refusal("#" * (text.MAX_FILE_BYTES + 1))
    assert "not valid YAML" in refusal("\r" * 500_000 + "a: [")


def test_limits_on_the_values(refusal):
    assert "nested more than" in refusal("a: " + "[" * 200)
    assert "longer than" in refusal("instance: " + "x" * (document.MAX_VALUE_LENGTH + 1))
    laughs = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(30))
    assert "with aliases written out" in refusal("a0: &a0 x\n" + laughs)
    assert "with aliases written out" in refusal(f"a: [&a {'x' * 65_000}, {'*a, ' * 3000}]")


def test_a_file_that_cannot_be_read(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        load(tmp_path / "absent", Flags())
    with pytest.raises(InputError, match="Is a directory"):
        load(tmp_path, Flags())
