"""A file reads the same however it was saved, or is refused with the place of its fault."""

import codecs
import re

import numpy as np
import pytest

from jaxga.experiments._unbiased.csv_columns import read_columns
from jaxga.experiments._unbiased.csv_numbers import parse_number

NAMES = ("temp", "RH", "area")
CLEAN = "place,temp,RH,area\nSão Brás,-1.5,40,0\nÉvora,20.25,55,1090.84\nFaro,7,61,0.125\n"
VALUES = [[-1.5, 40, 0], [20.25, 55, 1090.84], [7, 61, 0.125]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def each_row(change):
    return "".join(",".join(change(line.split(","))) + "\n" for line in CLEAN.splitlines())


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_columns(path, NAMES)

    return read


SAME = {
    "clean": CLEAN,
    "byte-order mark": each_row(lambda cells: cells[::-1]).encode("utf-8-sig"),
    **{name: CLEAN.encode(name) for name in ("utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "big-endian mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "western code page": EUROPEAN.replace("1090", "1\u00a0090").encode("cp1252"),
    "japanese code page": CLEAN.replace("São Brás", "表").replace("É", "E").encode("cp932"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "dos end mark": CLEAN + "\x1a",
    "decimal commas": EUROPEAN,
    "quoted decimal commas": each_row(lambda cells: [f'"{c.replace(".", ",")}"' for c in cells]),
    "thousands points": EUROPEAN.replace("1090", "1.090"),
    "thousands commas": CLEAN.replace("1090.84", '"1,090.84"'),
    "three decimals": EUROPEAN.replace("20,25", "20,250"),
    "tabs": CLEAN.replace(",", "\t"),
    "quotes and spaces": each_row(lambda cells: [f' "{cell}" ' for cell in cells]),
    "header case and spaces": CLEAN.replace("temp,RH", " TEMP\u00a0, rh "),
    "extra columns": each_row(lambda cells: ["", *cells, "note", ""]),
    "line break in a cell": CLEAN.replace("São Brás", '"São,\nBrás"'),
    "line break in the header": CLEAN.replace("place", '"name of\nplace"'),
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,\n"),
    "title": 'sep=;\n"Fires, by area\narea\n2007;;;\n\n' + EUROPEAN,
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_reads_as_the_clean_file(read, content):
    np.testing.assert_array_equal(read(content), VALUES)


REFUSED = [
    (CLEAN.replace("RH", "humidity"), "the header in row 1 has no column RH"),
    (CLEAN.replace("place", "Area"), "has area in columns 1 and 4"),
    (CLEAN.replace("55", ""), "row 3, column RH is empty"),
    ("Title\n\n" + CLEAN.replace("55", "n/a"), "row 5, column RH holds 'n/a'"),
    (CLEAN.replace("Évora", '"a\nb"').replace("61", "NaN"), "row 5, column RH holds 'NaN'"),
    (CLEAN + CLEAN, "row 5, column temp holds 'temp'"),
    (CLEAN.replace(",55", ""), "row 3 ends before column area"),
    (CLEAN.replace("20.25", "20,25"), "row 3 has 5 cells, but the header names 4"),
    ("temp,RH,area,note\n1,2,3,\n4,5,6,7,\n", "row 3 has 5 cells"),
    ("1,2,3\ntemp,RH,area\n4,5,6\n", "row 1 holds data above the header in row 2"),
    ('temp,RH,area,note\n1,2,3,"\n4,5,6,"\n7,8,9,\n', "row 2 opens a quote"),
    (CLEAN + "Total,25.75,156,1090.965\n", "row 5 is a summary"),
    ("temp;RH;area\n1;2;1,234\n", "row 2, column area holds '1,234', where ','"),
    (EUROPEAN.replace("1090,84", "1.091"), "write 1.0910 or 1091"),
    (CLEAN.replace("1090.84", '"1,091"'), "row 3, column area holds '1,091'"),
    ("temp,RH,area\n,,\n", "no data below the header"),
    ("", "no row names the columns temp, RH, area"),
    (b"PK\x03\x04\x14\x00", "save it as CSV"),
    (CLEAN.encode("utf-16")[:-1], "damaged utf-16"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_refuses_with_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*{re.escape(message)}"):
        read(content)


def test_a_point_is_decimal_in_a_file_of_commas(read):
    assert read("temp,RH,area\n1,2,1.234\n").tolist() == [[1, 2, 1.234]]


def test_names_a_file_that_is_missing(tmp_path):
    with pytest.raises(ValueError, match=r"cannot read .*absent\.csv"):
        read_columns(tmp_path / "absent.csv", NAMES)


@pytest.mark.parametrize(
    ("text", "value"),
    [(".5", 0.5), ("5.", 5), ("−2,5", -2.5), ("+1,5E-2", 0.015), ("1.234.567", 1234567),
     ("1'234.5", 1234.5), ("８６．２", 86.2)],
)  # fmt: skip
def test_spellings_of_numbers(text, value):
    assert parse_number(text).value == value


@pytest.mark.parametrize(
    "text",
    [".", "-", "e5", "inf", "1e999", "1_000", "10²", "1.2.3", "1,23.4", "1 2", "5%", "5.Jan"],
)
def test_what_is_not_a_number(text):
    assert parse_number(text) is None
