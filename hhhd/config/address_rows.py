"""Cuts a file of networks into rows and cells, whether it is a plain list or a table."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from hhhd.config.addresses import parse_cidr
from hhhd.units import printable

SAMPLE_ROWS = 200
"""The layout of a file is judged by this many rows."""
_SAMPLE_CHARACTERS = 1000

# These patterns also match an address with a typing error, so that it is reported and not skipped.
# They do not match a date, a time of day or a MAC address.
_IPV4 = r"\d\w{0,3}(?:(?:\.[\w*]+){3,}|(?:\.\w+){1,2}(?=/\d))"
_IPV6 = r"(?=[\w:]*::|(?:\w+:){6}|(?:\w+:)+\w+/\d)[0-9a-f]{0,5}:[\w:.%]*"
ADDRESS = rf"(?<![\w.:])(?:{_IPV4}|{_IPV6})"
MASK = r"(?:255|0)(?:\.\d+){3}"
_LENGTH = rf"\s*/\s*[\w.]*|\s+(?:(?:net)?mask\s+)?{MASK}"
_DASH = r"\s*[-\u2010-\u2015\u2212]\s*"
_RANGE_END = rf"(?:{_DASH}|\s+to\s+){ADDRESS}(?:/\d+)?"
_NETWORK = rf"{ADDRESS}(?:{_DASH}\d+(?![\w.:])|(?:{_LENGTH})?(?:{_RANGE_END})?)"
NETWORK = re.compile(_NETWORK, re.IGNORECASE)

_WORD = re.compile(rf"{_NETWORK}[^\s,;|\"'\])]*|!|[^\s,;|\"'\[\]()]+", re.IGNORECASE)
_DELIMITER_BY_A_NETWORK = re.compile(
    rf"(?:\w.*?|^(?=,))([,;\t|])[ \"']*{ADDRESS}|{_NETWORK}[ \"']*([,;\t|])", re.IGNORECASE
)
# Cisco begins a comment with "!", and Excel begins a file with "sep=;".
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#|//|!(?![ \t]*[\d:])|sep=.$).*", re.MULTILINE)
_COMMENT = re.compile(r"(?:#|//|^;).*", re.DOTALL)
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f]")
_CONTENT = re.compile(r"[^\W_]|::")


class LineError(ValueError):
    def __init__(self, line: int, message: object) -> None:
        super().__init__(f"line {line}: {message}")


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def __str__(self) -> str:
        return printable(" ".join(filter(None, self.cells)))[:80]


def lines_of(text: str) -> list[str]:
    """A line of comment becomes an empty line, so that the others keep their numbers."""
    return _COMMENT_LINE.sub("", _INVISIBLE.sub("", text.replace("\xa0", " "))).split("\n")


def delimiter_of(lines: Iterable[str]) -> str | None:
    """The character that most often stands next to a network, if one does on most lines."""
    beginnings = (line[:_SAMPLE_CHARACTERS] for line in lines)
    sample = list(islice(filter(NETWORK.search, beginnings), SAMPLE_ROWS))
    found = (_DELIMITER_BY_A_NETWORK.search(_COMMENT.sub("", line) or line) for line in sample)
    votes = Counter(match[1] or match[2] for match in found if match)
    is_json = bool(sample) and sample[0].lstrip().startswith("[")
    return votes.most_common(1)[0][0] if 2 * votes.total() > len(sample) and not is_json else None


def rows_of(lines: list[str], delimiter: str | None) -> Iterator[Row]:
    """The rows that hold more than punctuation. With no delimiter, each word is a cell."""
    plain = (Row(number, words_of(line)) for number, line in enumerate(lines, 1))
    rows = _table(lines, delimiter) if delimiter else plain
    return (row for row in rows if any(map(_CONTENT.search, row.cells)))


def words_of(text: str) -> list[str]:
    """Splits text into words, keeping a network with its mask or its range as one."""
    return [text] if parse_cidr(text) else _WORD.findall(_COMMENT.sub("", text.strip()))


def _table(lines: list[str], delimiter: str) -> Iterator[Row]:
    padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
    unpadded = (padding.sub('"', line) + "\n" for line in lines)
    # A reader that is not strict would let an open quote swallow the rows after it.
    reader = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            yield Row(start, [cell.strip().lstrip("=").strip("'\"") for cell in cells])
            start = reader.line_num + 1
    except csv.Error:
        raise LineError(start, "the quotes here do not pair up: close or remove them") from None
