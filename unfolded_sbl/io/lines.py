"""From the bytes of a text file to rows of cells: its encoding, comments and delimiter."""

import codecs
import csv
import re
from collections import Counter
from itertools import filterfalse, islice
from pathlib import Path
from typing import TextIO

from unfolded_sbl.io.cells import MISSING, Row, has_fractions
from unfolded_sbl.io.labels import marks_an_index

# UTF-32's mark begins with UTF-16's, so it comes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
TYPOGRAPHY = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\x1a": None}
)
SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=(?:[\d.,]+(?:[eE][+-]?\d+)?)?[ij]\b)")
FIRST_CELL_QUOTED = re.compile(r'\s*"[^",]*"[^"]*')
ENOUGH_OF_A_LINE = 10_000  # characters, to tell its delimiter


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(4)
    encoding = next((name for mark, name in MARKS.items() if start.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in start[:2]:
        encoding = "utf-16-be" if start[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every code page, so a wrong guess can only garble a heading.
    return path.open(encoding=encoding, errors="replace")


def rows_of(text: str, missing: bool = False) -> tuple[str, list[Row]]:
    """The delimiter, and the lines that are not comments, nor blank unless cells are `missing`."""
    if "\0" in text:
        raise ValueError(
            "this is not text; expected .npy, .npz, .mat, .pt, .xlsx, .mtx or delimited text"
        )
    every_line = text.translate(TYPOGRAPHY).removesuffix("\n").split("\n")
    lines = {
        number: SPACED_COMPLEX.sub(r"\1", line) if "i" in line or "j" in line else line
        for number, line in enumerate(every_line, start=1)
        if (missing or not _is_blank(line)) and not is_comment(line.lstrip())
    }
    # The last lines are the furthest from any title.
    last = islice(filterfalse(_is_blank, reversed(lines.values())), 3)
    delimiters = Counter(_delimiter(line[:ENOUGH_OF_A_LINE], missing) for line in last)
    if not delimiters:
        return " ", []
    delimiter = max(delimiters, key=delimiters.__getitem__)
    rows = [
        Row(number, _cells(line, delimiter), 1, bool(FIRST_CELL_QUOTED.fullmatch(line)))
        for number, line in lines.items()
    ]
    if above := rows[0].line - 1:
        # `numpy.savetxt` writes the column names as a comment, and one may mark an index.
        names = _cells(every_line[above - 1].lstrip("#% "), delimiter)
        fits = len(names) == len(rows[0].cells) and all(names) and marks_an_index(names[0])
        if fits and not has_fractions([row.cells[0] for row in rows]):
            rows.insert(0, Row(above, names))
    return delimiter, rows


def _is_blank(line: str) -> bool:
    # A lone "" is how CSV writers mark an empty cell in a single column.
    return not line.strip(' \t,;|"') and line != '""'


def is_comment(line: str) -> bool:
    cell = re.match(rf"#[,;\t]|{MISSING.pattern}", line)
    return line.startswith(("#", "%", "```", "sep=")) and not cell


def _delimiter(line: str, missing: bool) -> str:
    line = re.sub(r'"[^"]*"', "0", line)
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    if re.search(r",\s|\s,", line):
        return ","
    if "\t" in (line if missing else line.strip()) and not re.search(r"\d +[-+\d]", line):
        return "\t"
    spaced_numbers = re.search(r"\d,\d+\S*\s+[-+(]?\d|^\s*[-+\d]+\s+[-+(]?\d", line)
    return "," if "," in line and not spaced_numbers else " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells] or [""]
