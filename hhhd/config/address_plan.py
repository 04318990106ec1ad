"""A file of networks, as an IPAM, a spreadsheet or a person saved it.

Whatever could mean two things is refused with its line, since a network that is misread or left
out may be one that must never be blocked.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from hhhd.config.addresses import parse_cidr, parse_networks
from hhhd.config.document import MAX_ITEMS
from hhhd.config.entry import suggestion
from hhhd.config.text import read_text
from hhhd.errors import InputError
from hhhd.prefix import Prefix, outermost
from hhhd.units import printable

MAX_FILE_BYTES = 64 << 20

_SAMPLE_ROWS = 200
"""The layout is judged by this many rows."""
_WORKBOOKS = ("PK\x03\x04", "\udcd0\udccf\x11")

# These patterns also match an address with a typing error, so that it is reported and not skipped.
_IPV4 = r"\d\w{0,3}(?:(?:\.[\w*]+){3,}|(?:\.\w+){1,2}(?=/\d))"
_IPV6 = r"(?=[\w:]*::|(?:\w+:){6}|(?:\w+:)+\w+/\d)[0-9a-f]{0,5}:[\w:.%]*"
_ADDRESS = rf"(?<![\w.:])(?:{_IPV4}|{_IPV6})"
_MASK = r"(?:255|0)(?:\.\d+){3}"
_NETWORK = (
    rf"{_ADDRESS}(?:\s*/\s*[\w.]*|\s+(?:(?:net)?mask\s+)?{_MASK})?"
    rf"(?:(?:\s*[-\u2010-\u2015\u2212]\s*|\s+to\s+){_ADDRESS}(?:/\d+)?|-\d+)?"
)
_FIND_NETWORK = re.compile(_NETWORK, re.IGNORECASE)
_WORDS = re.compile(rf"{_NETWORK}[^\s,;|\"'\])]*|!|[^\s,;|\"'\[\]()]+", re.IGNORECASE)
_DELIMITER = re.compile(
    rf"(?:\w.*?|^(?=,))([,;\t|])[ \"']*{_ADDRESS}|{_NETWORK}[ \"']*([,;\t|])", re.IGNORECASE
)
_COMMENT_LINE = re.compile(r"^[ \t]*(?:#|//|!(?![ \t]*[\d:])|sep=.$).*", re.MULTILINE)
_COMMENT = re.compile(r"(?:#|//|^;).*", re.DOTALL)
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f]")
_LINE_WITH_ADDRESS = re.compile(r"(?:\.\d+\.|::).*")
_LETTERS = re.compile(r"[^\W\d_]{2}")
_LETTER_OR_DIGIT = re.compile(r"[^\W_]|::")
_HOST_NAME = re.compile(r"[\w-]+(?:\.[\w-]+)*\.[a-z]{2,}", re.IGNORECASE)
_WHOLE_FLOAT = re.compile(r"\d{1,3}\.0+", re.ASCII)
_TOTAL = re.compile(r"(?:grand )?total\b", re.IGNORECASE)
_EXCLUSION = re.compile(r"!|deny|except", re.IGNORECASE)

_NETWORK_HEADING = re.compile(
    r"(ip)?(v[46])?(prefix|network|subnet|cidr|range|(net)?block)(e?s|address|cidr)?((ip)?v[46])?"
)
_HOST_HEADING = re.compile(r"(ip)?(v[46])?(ip|address|host)(e?s)?")
_FIRST_HEADING = re.compile(r"(ip|range)?(start|first|from|begin)(ip)?(address)?")
_LAST_HEADING = re.compile(r"(ip|range)?(end|last|to|stop)(ip)?(address)?")
_MASK_HEADING = re.compile(r".*(mask.*|len(gth)?|bits|cidr|prefix)")


class _Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def begins_the_list(self) -> bool:
        return any(_FIND_NETWORK.match(cell) for cell in self.cells)

    def network_is_first(self) -> bool:
        return _FIND_NETWORK.match(self.cells[0]) is not None

    def is_a_total(self) -> bool:
        return bool(_TOTAL.match(self.cells[0])) and not _FIND_NETWORK.search(" ".join(self.cells))

    def has_text(self) -> bool:
        return any(map(_LETTER_OR_DIGIT.search, self.cells))

    def __str__(self) -> str:
        return printable(" ".join(filter(None, self.cells)))[:80]


class _Layout(NamedTuple):
    """Which columns hold the networks. With none, they are looked for anywhere in each row."""

    heading: list[str] | None = None
    networks: tuple[int, ...] = ()
    mask: int | None = None
    last: int | None = None
    """The column with the end of each range."""
    expects_prefixes: bool = True
    """Whether a bare address may be a network whose length is somewhere else."""

    def fits(self, row: _Row) -> bool:
        return any(_FIND_NETWORK.match(row.cell(column)) for column in self.networks)


def read_address_plan(path: Path, column: str | None = None) -> tuple[Prefix, ...]:
    """`column` is a heading, or a number from 1. Raises InputError."""
    text = read_text(path, MAX_FILE_BYTES)
    if text.startswith(_WORKBOOKS) or "\0" in text:
        raise InputError(f"{path} is not text, or is damaged: save the list as CSV")
    if not text.strip():
        raise InputError(f"{path} is empty: if no networks are meant, put a comment in it")
    text = _COMMENT_LINE.sub("", _INVISIBLE.sub("", text.replace("\xa0", " ")))
    if len(_LINE_WITH_ADDRESS.findall(text)) > MAX_ITEMS + _SAMPLE_ROWS:
        raise _too_long(path)
    reader = _Reader(text.split("\n"))
    networks: dict[Prefix, None] = {}
    try:
        for found in reader.networks(column):
            networks.update(dict.fromkeys(found))
            if len(networks) > MAX_ITEMS:
                raise _too_long(path)
    except ValueError as error:
        raise InputError(f"{path}, line {reader.line}: {error}") from None
    return tuple(networks)


def _too_long(path: Path) -> InputError:
    return InputError(f"{path} is too long: a list can have at most {MAX_ITEMS:,} networks")


class _Reader:
    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self._delimiter = _delimiter(self._lines)
        self.line = 1
        """The line to blame for a ValueError."""

    def networks(self, column: str | None) -> Iterator[list[Prefix]]:
        # A list of nothing but prefixes is the common case, and needs no layout.
        lines = list(filter(None, self._lines))
        plain = list(takewhile(bool, map(parse_cidr, lines)))
        if len(plain) == len(lines) and not column:
            yield list(filter(None, plain))
        else:
            yield from self._by_row(column)

    def _by_row(self, column: str | None) -> Iterator[list[Prefix]]:
        rows = filter(
            _Row.has_text, self._table(self._delimiter) if self._delimiter else self._plain()
        )
        titles: list[_Row] = []
        while (first := next(rows, None)) and not first.begins_the_list():
            titles.append(first)
        sample = [first, *islice(rows, _SAMPLE_ROWS)] if first else []
        layout = _layout(titles, sample, column) if sample else _Layout()
        if not (self._delimiter or column or all(map(layout.fits, sample))):
            # Words make no columns when a name has a space in it.
            layout = _Layout(layout.heading)
        for row in [] if layout.networks else titles:
            self.line = row.line
            _check_title(row)
        headings = {tuple(title.cells) for title in titles}
        for row in chain(sample, rows):
            self.line = row.line
            if tuple(row.cells) in headings or row.is_a_total():
                continue
            yield _in_columns(row, layout) if layout.networks else _anywhere(row, layout)
            if not layout.networks and row.network_is_first() != sample[0].network_is_first():
                raise ValueError(
                    f"this line and line {sample[0].line} have their networks in different "
                    "places, so one may be a title or a remark: if so, put a # before it"
                )

    def _plain(self) -> Iterator[_Row]:
        for number, line in enumerate(self._lines, 1):
            yield _Row(number, _words(line))

    def _table(self, delimiter: str) -> Iterator[_Row]:
        padding = re.compile(f'" +(?={re.escape(delimiter)}|$)')
        lines = (padding.sub('"', line) + "\n" for line in self._lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        start = 1
        try:
            for cells in reader:
                yield _Row(start, [cell.strip().lstrip("=").strip("'\"") for cell in cells])
                start = reader.line_num + 1
        except csv.Error:
            self.line = start
            raise ValueError("the quotes here do not pair up: close or remove them") from None


def _delimiter(lines: Iterable[str]) -> str | None:
    """The character that most often stands next to a network, if one does on most lines."""
    sample = list(islice(filter(_FIND_NETWORK.search, lines), _SAMPLE_ROWS))
    found = (_DELIMITER.search(_COMMENT.sub("", line) or line) for line in sample)
    votes = Counter(match[1] or match[2] for match in found if match)
    is_json = bool(sample) and sample[0].lstrip().startswith("[")
    return votes.most_common(1)[0][0] if 2 * votes.total() > len(sample) and not is_json else None


def _words(text: str) -> list[str]:
    """Splits text into words, keeping a network with its mask or its range as one."""
    return [text] if parse_cidr(text) else _WORDS.findall(_COMMENT.sub("", text.strip()))


def _check_title(row: _Row) -> None:
    """A row above the list is skipped only if it cannot have been meant as a network."""
    text = " ".join(row.cells).strip()
    if _FIND_NETWORK.search(text) or _HOST_NAME.fullmatch(text) or not _LETTERS.search(text):
        raise _not_a_network(str(row))


def _not_a_network(text: str) -> ValueError:
    return ValueError(
        f"expected a network such as 192.0.2.0/24, not {text!r}: "
        "correct the line, or put a # before it"
    )


def _layout(titles: list[_Row], sample: list[_Row], column: str | None) -> _Layout:
    """Goes by the headings, which are in the last row above the list that has any that fit."""
    for title in reversed(titles or [_Row(0, [])]):
        if (layout := _by_headings(title.cells, sample, column)).networks:
            return layout
    headings = [cell for cell in titles[-1].cells if cell] if titles else []
    if column:
        advice = suggestion(column, headings) if headings else "give the column's number"
        raise ValueError(f"no column {column!r} holds networks; {advice}")
    return _Layout(headings or None)


def _by_headings(headings: list[str], sample: list[_Row], column: str | None) -> _Layout:
    names = [re.sub(r"[\W_]", "", heading.lower()) for heading in headings]

    def columns(heading: re.Pattern[str], value: re.Pattern[str] = _FIND_NETWORK) -> list[int]:
        named = (n for n, name in enumerate(names) if heading.fullmatch(name))
        return [n for n in named if any(value.match(row.cell(n)) for row in sample)]

    # A column of masks is known by its heading alone, so that a bad value in it is reported.
    masks = columns(_MASK_HEADING, re.compile(""))
    not_masks = columns(_MASK_HEADING, re.compile(rf"(?!255\.){_ADDRESS}", re.IGNORECASE))
    mask = next((n for n in masks if n not in not_masks), None)
    if column:
        named = columns(re.compile(re.sub(r"[\W_]", "", column.lower())))
        chosen = [int(column) - 1] if column.isdecimal() and int(column) else named[:1]
        return _Layout(headings, tuple(chosen), mask, expects_prefixes=False)
    if networks := [n for n in columns(_NETWORK_HEADING) if n != mask]:
        return _Layout(headings, tuple(networks), mask)
    if (first := columns(_FIRST_HEADING)) and (last := columns(_LAST_HEADING)):
        return _Layout(headings, (first[0],), last=last[0])
    return _Layout(headings, tuple(columns(_HOST_HEADING)), mask, expects_prefixes=False)


def _in_columns(row: _Row, layout: _Layout) -> list[Prefix]:
    texts: list[str] = []
    for column in layout.networks:
        words = _words(row.cell(column))
        if words and not _FIND_NETWORK.match(words[0]):
            raise _not_a_network(printable(row.cell(column)))
        texts += (
            _completed(word, row, column, layout) for word in words if _FIND_NETWORK.match(word)
        )
    return _networks_of_row(texts, row)


def _completed(text: str, row: _Row, column: int, layout: _Layout) -> str:
    """Gives a bare address the mask or the end of its range, from another column."""
    if "/" in text:
        return text
    if layout.last is not None:
        return f"{text}-{row.cell(layout.last)}"
    if not (host := parse_cidr(text)):
        return text
    if mask := row.cell(layout.mask).removeprefix("/"):
        return f"{text}/{round(float(mask)) if _WHOLE_FLOAT.fullmatch(mask) else mask}"
    if layout.expects_prefixes:
        text = _with_masks([text, row.cell(column + 1)])[0]
    looks_like_a_network = layout.expects_prefixes and "/" not in text and not host.network & 0xFF
    if layout.mask is not None or looks_like_a_network:
        raise ValueError(f"{text} has no prefix length: add it, or write {host} for the host")
    return text


def _anywhere(row: _Row, layout: _Layout) -> list[Prefix]:
    if len(row.cells) == 1 and (prefix := parse_cidr(row.cells[0])):
        return [prefix]
    cells = (_words(cell) if _FIND_NETWORK.match(cell) else [cell] for cell in row.cells if cell)
    words = _with_masks(list(chain.from_iterable(cells)))
    texts = list(filter(_FIND_NETWORK.match, words))
    if texts and any(map(_EXCLUSION.fullmatch, words[: words.index(texts[0])])):
        raise ValueError(f"{str(row)!r} excludes a network, which a list cannot do: remove it")
    networks = _networks_of_row(texts, row)
    is_plain_list = layout.heading is None and len(texts) == len(words)
    if not is_plain_list and not any(networks == parse_networks(text) for text in texts):
        raise _several(texts)
    if len(texts) == 2 == len(networks) and all(each.is_host for each in networks):
        raise ValueError(
            f"{texts[0]} and {texts[1]} could be two hosts or the ends of a range: "
            f"write {texts[0]}-{texts[1]}, or put each on a line of its own"
        )
    return networks


def _with_masks(words: list[str]) -> list[str]:
    """Joins each bare address with a mask that follows it."""
    joined = words[:1]
    for word in words[1:]:
        before = joined[-1]
        host = None if "/" in before else parse_cidr(before)
        if host and re.fullmatch(rf"/\d+|{_MASK}", word):
            joined[-1] += "/" + word.removeprefix("/")
            continue
        if host and (network := parse_cidr(f"{before}/{word}")) and network != host:
            raise ValueError(
                f"{before} with {word} beside it could be a host or a network: "
                f"write {network} or {host}, or give the column of lengths the heading 'mask'"
            )
        joined.append(word)
    return joined


def _networks_of_row(texts: list[str], row: _Row) -> list[Prefix]:
    if not texts:
        raise _not_a_network(str(row))
    if len(texts) == 1:
        return parse_networks(texts[0])
    found = list(dict.fromkeys(chain.from_iterable(map(parse_networks, texts))))
    # An address inside the row's own network is its gateway or one of its ends, and adds nothing.
    outer = set(outermost(found))
    if any(each not in outer and not each.is_host for each in found):
        raise _several(texts)
    return [each for each in found if each in outer]


def _several(texts: list[str]) -> ValueError:
    return ValueError(
        f"it is unclear whether {texts[0]} or {texts[1]} is meant: "
        "choose a column with {file: PATH, column: NAME}, or keep one network on each line"
    )
