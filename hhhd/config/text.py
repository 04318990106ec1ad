"""A config file's text, however an editor saved it."""

import codecs
import re
from pathlib import Path

from hhhd.errors import InputError

MAX_FILE_BYTES = 16 << 20

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_NOT_YAML = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028\u2029\ufffe\uffff]")
_COMMENT_LINE = re.compile(r"^[ \t]*#.*", re.MULTILINE)
_INDENT = re.compile(r"^[ \t\xa0]+(?=[^\s#])", re.MULTILINE)
_QUOTED = r"""(?<![^\s\[{,])(?:"(?:\\.|[^"\\\n])*"?|'[^'\n]*'?)"""
_ODD_SPACE = re.compile(rf"({_QUOTED})|[\t\xa0]")
_BARE_IPV6 = re.compile(
    rf"""{_QUOTED} | (?P<lead>[:-][ ]+|[\[,][ ]*)
    (?P<address> \[[\w.%]*:[\w:.%]*\]:\d+ | ::[\w:./]* | [0-9a-fA-F][0-9a-fA-F:]{{0,39}}:: )
    (?=[ ]*(?:[,\]}}\#]|$))""",
    re.VERBOSE | re.MULTILINE,
)


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The decoded text, with plain newlines. A byte that is not UTF-8 becomes a lone surrogate."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not text, or is damaged: save it as UTF-8") from None
    return re.sub("\r\r\n|\r\n?", "\n", text.lstrip("\ufeff")).removesuffix("\x1a")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # YAML's own rule for a file with no mark: the first character is ASCII.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")


def read_yaml_text(path: Path) -> str:
    """Whole lines of comment are blanked, so they may be in any code page."""
    text = _COMMENT_LINE.sub("", read_text(path))
    if match := re.search("[\udc80-\udcff]", text):
        raise InputError(f"{_place(path, match)}: this is not UTF-8: save the file as UTF-8")
    if text.lstrip().startswith("```"):
        raise InputError(f"{path}: remove the ``` lines, which are Markdown and not YAML")
    if match := _NOT_YAML.search(text):
        raise InputError(
            f"{_place(path, match)}: a config cannot hold the character U+{ord(match[0]):04X}"
        )
    return text


def with_plain_indents(path: Path, text: str) -> str:
    """Mend a file that is indented with tabs or, as copied from a web page, no-break spaces."""
    indents = {match[0][0] == "\t": match for match in _INDENT.finditer(text)}
    if len(indents) > 1:
        raise InputError(
            f"{_place(path, indents[True])}: this line is indented with a tab and others "
            "with spaces, so their depth is unclear: use spaces throughout"
        )
    return _INDENT.sub(lambda match: match[0].replace("\t", "  ").replace("\xa0", " "), text)


def with_bare_values_mended(text: str) -> str:
    """Quote the IPv6 addresses that YAML takes for syntax, and turn odd spaces into plain ones."""
    text = _ODD_SPACE.sub(lambda match: match[1] or " ", text)
    return _BARE_IPV6.sub(lambda m: f'{m["lead"]}"{m["address"]}"' if m["lead"] else m[0], text)


def _place(path: Path, match: re.Match[str]) -> str:
    line = match.string.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}"
