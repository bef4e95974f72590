"""Reads named columns of numbers from a CSV file, however it was saved.

Only blank rows, and a title above the header, are skipped. Any other row is read or refused.
"""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxga.experiments._unbiased.csv_numbers import Number, parse_number

_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = {  # UTF-32's little-endian mark starts with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_BINARY_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip and xlsx, xls, gzip
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average):?")
_MOST_HEADER_LINES = 5  # A quoted name may hold line breaks.


class _Header(NamedTuple):
    start: int  # The number of lines above it.
    delimiter: str
    names: list[str]


class _Entry(NamedTuple):
    place: str
    text: str
    number: Number


def read_columns(path: Path, names: Sequence[str]) -> np.ndarray:
    """Returns (rows, names) numbers. A ValueError gives the row and column of any fault.

    Rows are numbered as an editor numbers lines.
    """
    try:
        lines = io.StringIO(_decode(path.read_bytes()), newline=None).readlines()
        header = _find_header(lines, names)
        columns = [_column(header, name) for name in names]
        entries = [
            _entry(f"row {row}, column {name}", cells[column].strip())
            for row, cells in _data_rows(lines, header, columns)
            for name, column in zip(names, columns, strict=True)
        ]
        if not entries:
            raise ValueError(f"there are no data below the header in row {header.start + 1}")
        _refuse_ambiguous(entries, header.delimiter)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return np.array([entry.number.value for entry in entries]).reshape(-1, len(names))


def _decode(raw: bytes) -> str:
    if raw.startswith(_BINARY_STARTS):
        raise ValueError("this is a workbook or an archive: unpack it, or save it as CSV")
    encoding = next((e for mark, e in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:  # ASCII in UTF-16 is half zeros.
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(f"this is damaged {encoding} text: save it again as CSV") from error
        # Windows code pages agree on ASCII, so which one this is cannot change a number.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return text.translate(_INVISIBLE).removesuffix("\x1a")  # DOS's end-of-file mark.


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _records(lines: Sequence[str], delimiter: str, start: int) -> Iterator[tuple[int, list[str]]]:
    """Yields each record's row number and cells, for lines that have `start` lines above them."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    row = start + 1
    try:
        for cells in reader:
            yield row, cells
            row = start + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"row {row} is not CSV ({error}): look for an unclosed quote") from error


def _find_header(lines: Sequence[str], names: Sequence[str]) -> _Header:
    """Returns the first row, and the delimiter, that give the most of `names`."""
    wanted = {_plain(name) for name in names}
    best, most = None, 0
    for start in range(len(lines)):
        for delimiter in _DELIMITERS:
            _, cells = next(_records(lines[start : start + _MOST_HEADER_LINES], delimiter, start))
            if (count := len(wanted.intersection(map(_plain, cells)))) > most:
                best, most = _Header(start, delimiter, [cell.strip() for cell in cells]), count
        if most == len(wanted):
            break
    if best is None:
        raise ValueError(
            f"no row names the columns {', '.join(names)}: add that header, with commas, "
            "semicolons or tabs between the names"
        )
    if missing := [name for name in names if _plain(name) not in map(_plain, best.names)]:
        raise ValueError(
            f"the header in row {best.start + 1} has no column {', '.join(missing)}: "
            "add it, or correct its name"
        )
    for row, line in enumerate(lines[: best.start], 1):
        if _holds_data(line, best.delimiter, len(names)):
            raise ValueError(
                f"row {row} holds data above the header in row {best.start + 1}: move the header up"
            )
    return best


def _holds_data(text: str, delimiter: str, numbers: int) -> bool:
    cells = text.replace('"', "").replace("\n", delimiter).split(delimiter)
    return sum(parse_number(cell) is not None for cell in cells) >= numbers


def _column(header: _Header, name: str) -> int:
    first, *others = (i for i, found in enumerate(header.names) if _plain(found) == _plain(name))
    if others:
        raise ValueError(
            f"the header in row {header.start + 1} has {name} in columns {first + 1} and "
            f"{others[0] + 1}: rename or remove one"
        )
    return first


def _data_rows(
    lines: Sequence[str], header: _Header, columns: Sequence[int]
) -> Iterator[tuple[int, list[str]]]:
    """Yields the rows that are not blank, once sure that their cells line up with the header."""
    _, *records = _records(lines[header.start :], header.delimiter, header.start)
    records = [(row, cells) for row, cells in records if "".join(cells).strip()]
    named = max(index for index, name in enumerate(header.names) if name) + 1
    # Where the last column may be empty, an empty cell too many may mean that the rest have moved.
    ends_in_number = named - 1 in columns
    for row, cells in records:
        for cell in cells:
            if "\n" in cell and _holds_data(cell, header.delimiter, len(columns)):
                raise ValueError(f"row {row} opens a quote that takes in later rows: close it")
            if _SUMMARY.fullmatch(_plain(cell)):
                raise ValueError(f"row {row} is a summary ({cell!r}), not a sample: remove it")
        if len(cells) < named:
            raise ValueError(
                f"row {row} ends before column {header.names[len(cells)] or len(cells) + 1}: "
                f"it has {len(cells)} of the header's {named} cells. Complete the row, or remove it"
            )
        uneven = len(cells) not in (len(header.names), len(records[0][1]))
        if "".join(cells[named:]).strip() or (uneven and not ends_in_number):
            raise ValueError(
                f"row {row} has {len(cells)} cells, but the header names {named}: name every "
                f"column, and quote any cell that holds {header.delimiter!r}"
            )
        yield row, cells


def _entry(place: str, text: str) -> _Entry:
    if not text:
        raise ValueError(f"{place} is empty: fill it in, or remove the row")
    if (number := parse_number(text)) is None:
        raise ValueError(f"{place} holds {text[:40]!r}, which is not a finite number: correct it")
    return _Entry(place, text, number)


def _refuse_ambiguous(entries: Sequence[_Entry], delimiter: str) -> None:
    """Lets 1,234 or 1.234 pass only where the rest of the file has that decimal mark alone."""
    marks = {entry.number.mark for entry in entries if not entry.number.ambiguous} - {None}
    if not marks and delimiter == ",":
        marks = {"."}
    for place, text, number in entries:
        if number.ambiguous and marks != {number.mark}:
            raise ValueError(
                f"{place} holds {text!r}, where {number.mark!r} may mark decimals or thousands: "
                f"write {text}0 or {text.replace(str(number.mark), '')}"
            )
