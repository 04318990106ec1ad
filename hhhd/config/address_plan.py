"""A file of networks, as an IPAM, a spreadsheet or a person saved it.

Whatever could mean two things is refused with its line, since a network that is misread or left
out may be one that must never be blocked.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice, takewhile
from pathlib import Path
from typing import NamedTuple

from hhhd.config.address_rows import (
    ADDRESS,
    MASK,
    NETWORK,
    SAMPLE_ROWS,
    LineError,
    Row,
    delimiter_of,
    lines_of,
    rows_of,
    words_of,
)
from hhhd.config.addresses import parse_cidr, parse_networks
from hhhd.config.document import MAX_ITEMS
from hhhd.config.entry import suggestion
from hhhd.config.text import read_text
from hhhd.errors import InputError
from hhhd.prefix import Prefix, outermost
from hhhd.units import parse_count, printable

MAX_FILE_BYTES = 64 << 20

_NEARBY_WORDS = 32
_WORKBOOKS = ("PK\x03\x04", "\udcd0\udccf\x11")
_LIKE_AN_ADDRESS = re.compile(r"\.\d+\.|::")
_LETTERS = re.compile(r"[^\W\d_]{2}")
_HOST_NAME = re.compile(r"[\w-]+(?:\.[\w-]+)*\.[a-z]{2,}", re.IGNORECASE)
_TOTAL = re.compile(r"(?:grand )?total\b", re.IGNORECASE)
_EXCLUSION = re.compile(r"!|deny|except", re.IGNORECASE)

# A heading is compared in lower case, without its spaces and punctuation.
_NETWORK_HEADING = re.compile(
    r"(ip)?(v[46])?(prefix|network|subnet|cidr|range|(net)?block)(e?s|address|cidr)?((ip)?v[46])?"
)
_HOST_HEADING = re.compile(r"(ip)?(v[46])?(ip|address|host)(e?s)?")
_FIRST_HEADING = re.compile(r"(ip|range)?(start|first|from|begin)(ip)?(address)?")
_LAST_HEADING = re.compile(r"(ip|range)?(end|last|to|stop)(ip)?(address)?")
_MASK_HEADING = re.compile(r".*(mask.*|len(gth)?|bits|cidr|prefix)")


class _Layout(NamedTuple):
    """Which columns hold the networks. With none, they are looked for anywhere in each row."""

    heading: list[str] | None = None
    networks: tuple[int, ...] = ()
    mask: int | None = None
    last: int | None = None
    """The column with the end of each range."""
    expects_prefixes: bool = True
    """Whether a bare address may be a network whose length is somewhere else."""

    def fits(self, row: Row) -> bool:
        return any(NETWORK.match(row.cell(column)) for column in self.networks)


def read_address_plan(path: Path, column: str | None = None) -> tuple[Prefix, ...]:
    """`column` is a heading, or a number from 1. Raises InputError."""
    text = read_text(path, MAX_FILE_BYTES)
    if text.startswith(_WORKBOOKS) or "\0" in text:
        raise InputError(f"{path} is not text, or is damaged: save the list as CSV")
    if not text.strip():
        raise InputError(f"{path} is empty: if no networks are meant, put a comment in it")
    lines = lines_of(text)
    too_long = InputError(f"{path} is too long: a list can have at most {MAX_ITEMS:,} networks")
    if len(list(filter(_LIKE_AN_ADDRESS.search, lines))) > MAX_ITEMS + SAMPLE_ROWS:
        raise too_long
    networks: dict[Prefix, None] = {}
    try:
        for network in (not column and _plain_list(lines)) or _networks_by_row(lines, column):
            networks[network] = None
            if len(networks) > MAX_ITEMS:
                raise too_long
    except ValueError as error:
        raise InputError(f"{path}, {error}") from None
    return tuple(networks)


def _plain_list(lines: list[str]) -> list[Prefix]:
    """A file of nothing but prefixes is common, and needs no layout. Any other gives nothing."""
    prefixes = []
    for line in filter(None, lines):
        if (prefix := parse_cidr(line)) is None:
            return []
        prefixes.append(prefix)
    return prefixes


def _networks_by_row(lines: list[str], column: str | None) -> Iterator[Prefix]:
    delimiter = delimiter_of(lines)
    rows, titles = rows_of(lines, delimiter), []
    while (first := next(rows, None)) and not any(map(NETWORK.match, first.cells)):
        titles.append(first)
    if first is None:
        # Headings alone are an empty table. Other text may be the error page of a failed export.
        if titles and not any(_NETWORK_HEADING.fullmatch(_name(c)) for c in titles[-1].cells):
            raise LineError(titles[0].line, _not_a_network(str(titles[0])))
        return
    sample = [first, *islice(rows, SAMPLE_ROWS)]
    layout = _layout(titles, sample, column)
    if not (delimiter or column or all(map(layout.fits, sample))):
        # Words make no columns when a name has a space in it.
        layout = _Layout(layout.heading)
    for title in [] if layout.networks else titles:
        _check_title(title)
    headings = {tuple(title.cells) for title in titles}
    for row in chain(sample, rows):
        if tuple(row.cells) in headings or _is_a_total(row):
            continue
        try:
            if layout.networks:
                yield from _in_columns(row, layout)
            else:
                yield from _anywhere(row, layout)
                _check_alike(row, first)
        except ValueError as error:
            raise LineError(row.line, error) from None


def _is_a_total(row: Row) -> bool:
    return bool(_TOTAL.match(row.cells[0])) and not NETWORK.search(" ".join(row.cells))


def _check_alike(row: Row, first: Row) -> None:
    if bool(NETWORK.match(row.cells[0])) != bool(NETWORK.match(first.cells[0])):
        raise ValueError(
            f"this line and line {first.line} have their networks in different places, "
            "so one may be a title or a remark: if so, put a # before it"
        )


def _check_title(row: Row) -> None:
    """A row above the list is skipped only if it cannot have been meant as a network."""
    text = " ".join(row.cells).strip()
    if NETWORK.search(text) or _HOST_NAME.fullmatch(text) or not _LETTERS.search(text):
        raise LineError(row.line, _not_a_network(str(row)))


def _not_a_network(text: str) -> ValueError:
    return ValueError(
        f"expected a network such as 192.0.2.0/24, not {text!r}: "
        "correct the line, or put a # before it"
    )


def _layout(titles: list[Row], sample: list[Row], column: str | None) -> _Layout:
    """Goes by the headings, which are in the last row above the list that has any that fit."""
    for title in reversed(titles or [Row(0, [])]):
        if (layout := _by_headings(title.cells, sample, column)).networks:
            return layout
    headings = [cell for cell in titles[-1].cells if cell] if titles else []
    if column:
        advice = suggestion(column, headings) if headings else "give the column's number"
        raise ValueError(f"no column {column!r} holds networks; {advice}")
    return _Layout(headings or None)


def _name(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def _by_headings(headings: list[str], sample: list[Row], column: str | None) -> _Layout:
    names = list(map(_name, headings))

    def columns(heading: re.Pattern[str], value: re.Pattern[str] = NETWORK) -> list[int]:
        named = (n for n, name in enumerate(names) if heading.fullmatch(name))
        return [n for n in named if any(value.match(row.cell(n)) for row in sample)]

    # A column of masks is known by its heading alone, so that a bad value in it is reported.
    masks = columns(_MASK_HEADING, re.compile(""))
    not_masks = columns(_MASK_HEADING, re.compile(rf"(?!255\.){ADDRESS}", re.IGNORECASE))
    mask = next((n for n in masks if n not in not_masks), None)
    if column:
        named = columns(re.compile(_name(column)))
        chosen = [int(column) - 1] if column.isdecimal() and int(column) else named[:1]
        return _Layout(headings, tuple(chosen), mask, expects_prefixes=False)
    if networks := [n for n in columns(_NETWORK_HEADING) if n != mask]:
        return _Layout(headings, tuple(networks), mask)
    if (first := columns(_FIRST_HEADING)) and (last := columns(_LAST_HEADING)):
        return _Layout(headings, (first[0],), last=last[0])
    return _Layout(headings, tuple(columns(_HOST_HEADING)), mask, expects_prefixes=False)


def _in_columns(row: Row, layout: _Layout) -> list[Prefix]:
    texts: list[str] = []
    for column in layout.networks:
        words = words_of(row.cell(column))
        if words and not NETWORK.match(words[0]):
            raise _not_a_network(printable(row.cell(column)))
        texts += (_completed(word, row, column, layout) for word in words if NETWORK.match(word))
    return _networks_of_row(texts, row)


def _completed(text: str, row: Row, column: int, layout: _Layout) -> str:
    """Gives a bare address the mask or the end of its range, from another column."""
    if "/" in text:
        return text
    if layout.last is not None:
        return f"{text}-{row.cell(layout.last)}"
    if not (host := parse_cidr(text)):
        return text
    if mask := row.cell(layout.mask).removeprefix("/"):
        with suppress(ValueError):
            mask = str(parse_count(mask))  # A spreadsheet may write 24 as 24.0.
        return f"{text}/{mask}"
    if layout.expects_prefixes:
        text = _with_masks([text, row.cell(column + 1)])[0]
    looks_like_a_network = layout.expects_prefixes and "/" not in text and _is_round(host)
    if layout.mask is not None or looks_like_a_network:
        raise ValueError(f"{text} has no prefix length: add it, or write {host} for the host")
    return text


def _anywhere(row: Row, layout: _Layout) -> list[Prefix]:
    if len(row.cells) == 1 and (prefix := parse_cidr(row.cells[0])):
        return [prefix]
    cells = (words_of(cell) if NETWORK.match(cell) else [cell] for cell in row.cells if cell)
    words = _with_masks(list(chain.from_iterable(cells)))
    texts = list(filter(NETWORK.match, words))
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
    for position, word in enumerate(words[1:], 1):
        before = joined[-1]
        host = None if "/" in before else parse_cidr(before)
        if host and re.fullmatch(rf"/\d+|{MASK}", word):
            joined[-1] += "/" + word.removeprefix("/")
            continue
        if host:
            # A length may stand further off, but only a round address is then in doubt.
            _check_no_length(
                host, words[position : position + _NEARBY_WORDS] if _is_round(host) else [word]
            )
        joined.append(word)
    return joined


def _is_round(host: Prefix) -> bool:
    return host.network & 0xFF == 0


def _check_no_length(host: Prefix, words: list[str]) -> None:
    address = str(host).partition("/")[0]
    for word in takewhile(lambda word: not NETWORK.match(word), words):
        if (network := parse_cidr(f"{address}/{word}")) and network != host:
            raise ValueError(
                f"{address} with {word} beside it could be a host or a network: "
                f"write {network} or {host}, or give the column of lengths the heading 'mask'"
            )


def _networks_of_row(texts: list[str], row: Row) -> list[Prefix]:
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
