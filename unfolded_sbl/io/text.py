"""Delimited text as people and spreadsheets write it, and plain numbers at NumPy's speed."""

import csv
import itertools
from contextlib import suppress
from pathlib import Path
from typing import TextIO

import numpy as np

from unfolded_sbl.io.labels import SUMMARY
from unfolded_sbl.io.lines import open_text, rows_of
from unfolded_sbl.io.table import data_rows, numbers_of

# A file's layout is read from its first lines: this many, or fewer if they are very long.
HEAD_LINES, FEWEST_HEAD_LINES, HEAD_CHARACTERS = 64, 4, 2**20


def read_text(path: Path, name: Path | None = None, missing: bool = False) -> np.ndarray:
    """Read a table of real or complex numbers as a 2-D array. Messages call the file `name`."""
    if not missing:  # `loadtxt` would skip empty rows
        # After a failure here, cell by cell, the file is understood or its fault is located.
        with suppress(ValueError, csv.Error), open_text(path) as file:
            return _read_plain(file)
    try:
        with open_text(path) as file:
            delimiter, rows = rows_of(file.read(), missing)
        return numbers_of(rows, delimiter, missing)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{name or path}: {error}") from None


def _read_plain(file: TextIO) -> np.ndarray:
    """Find the titles and labels in the first lines, and leave the numbers to `loadtxt`."""
    head: list[str] = []
    for line in file:
        head.append(line)
        long = len(head) >= FEWEST_HEAD_LINES and sum(map(len, head)) > HEAD_CHARACTERS
        if long or len(head) == HEAD_LINES:
            break
    delimiter, rows = rows_of("".join(head))
    if any(cell in ("i", "j") for row in rows for cell in row.cells[:1]):
        raise ValueError("this may be the imaginary unit")
    top = data_rows(rows, delimiter)[0]
    cells = next(row.cells for row in rows if row.line == top.line)
    first, last = top.first_column - 1, top.first_column - 1 + len(top.cells)
    unused = [*range(first), *range(last, len(cells))]
    table = np.loadtxt(
        itertools.chain(head[top.line - 1 :], file),
        delimiter=None if delimiter == " " else delimiter,
        comments=None,
        quotechar='"',
        converters={column: _label if cells[column] else _blank for column in unused} or None,
        ndmin=2,
        encoding=None,  # else NumPy 1 gives the converters bytes
    )[:, first:last]
    if len(head) < min(HEAD_LINES, len(table)) and (np.diff(table[:, 0]) == 1).all():
        raise ValueError("this may be an index, which so short a head did not show")
    return np.ascontiguousarray(table)


def _label(cell: str) -> float:
    if cell.lstrip().startswith(("#", "%")) or SUMMARY.fullmatch(cell.strip()):
        raise ValueError("this row may be a comment, or a total")
    return 0


def _blank(cell: str) -> float:
    if cell.strip():
        raise ValueError("this column is no margin")
    return 0
