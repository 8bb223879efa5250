"""Delimited text as people and spreadsheets write it. What could be read two ways is refused."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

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
MISSING = re.compile(r"#?N/?A|null|none|#[A-Z/0]+[!?]", re.IGNORECASE)
SPACED_COMPLEX = re.compile(r"(?<=[\d.]) +([+-]) +(?=[\d.,]+(?:[eE][+-]?\d+)?[ij])")
THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
INDEX_NAMES = {"", "#", "id", "idx", "index", "no", "no.", "row", "unnamed: 0"}


class Row(NamedTuple):
    line: int
    cells: list[str]
    first_column: int = 1

    def without_first_cell(self) -> "Row":
        return Row(self.line, self.cells[1:], self.first_column + 1)


def read_text(path: Path) -> np.ndarray:
    """Read a table of real or complex numbers as a 2-D array."""
    try:
        delimiter, rows = _rows(_decode(path.read_bytes()))
        header, rows = _split_header(rows)
        _check_rectangular(rows)
        if delimiter == ",":
            _check_not_one_column(header, rows)
        rows = _without_index(header, _without_margins(header, rows))
        _check_decimal_commas(rows)
        return np.array([_numbers(row) for row in rows])
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(raw: bytes) -> str:
    encoding = next((name for mark, name in MARKS.items() if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    # Numbers are ASCII in every code page, so a wrong guess can only garble a heading.
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError("this is not text; expected .npy, .npz, .mat, .pt or delimited text")
    return text.translate(TYPOGRAPHY)


def _rows(text: str) -> tuple[str, list[Row]]:
    lines = {
        number: SPACED_COMPLEX.sub(r"\1", line) if "i" in line or "j" in line else line
        for number, line in enumerate(re.split(r"\r*\n|\r", text), start=1)
        if not _is_blank(line) and not _is_comment(line.lstrip())
    }
    # The last lines are the furthest from any title.
    delimiters = Counter(_delimiter(line) for line in list(lines.values())[:-4:-1])
    delimiter = max(delimiters, key=delimiters.__getitem__, default=" ")
    return delimiter, [Row(number, _cells(line, delimiter)) for number, line in lines.items()]


def _is_blank(line: str) -> bool:
    # A lone "" is how CSV writers mark an empty cell in a single column.
    return not line.strip(' \t,;|"') and line != '""'


def _is_comment(line: str) -> bool:
    cell = re.match(rf"#[,;\t]|{MISSING.pattern}", line)
    return line.startswith(("#", "%", "```", "sep=")) and not cell


def _delimiter(line: str) -> str:
    line = re.sub(r'"[^"]*"', "0", line)
    for delimiter in ";|":
        if delimiter in line:
            return delimiter
    if re.search(r",\s|\s,", line):
        return ","
    if "\t" in line.strip() and not re.search(r"\d +[-+\d]", line):
        return "\t"
    spaced_numbers = re.search(r"\d,\d+\S*\s+[-+(]?\d|^\s*[-+\d]+\s+[-+(]?\d", line)
    return "," if "," in line and not spaced_numbers else " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _number(cell: str) -> float | complex | None:
    if "_" in cell:  # Python alone reads 1_000.
        return None
    cell = cell.replace(",", ".")
    try:
        if re.search(r"[\d.][ijIJ]\)?$", cell):
            return complex(re.sub("[iI]", "j", cell).replace("+-", "-"))
        return float(cell.replace("D", "e"))  # Fortran writes 1.0D+00.
    except ValueError:
        return None


def _is_name(cell: str) -> bool:
    """Whether a cell is a label, as opposed to a number, a mistyped number or a missing one."""
    mistyped = re.fullmatch(r"[-+(]?[\d.]\S*", cell) or MISSING.fullmatch(cell)
    return any(map(str.isalpha, cell)) and not mistyped and _number(cell) is None


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, if there are any, and the rows below the titles and the names."""
    header: list[str] = []
    for position, row in enumerate(rows):
        words = any(map(_is_name, row.cells)) and all(_number(cell) is None for cell in row.cells)
        below = [other.cells[0] for other in rows[position + 1 :]]
        # Column names may be numbers when the corner shows that an index lies below it.
        corner = len(row.cells) > 1 and row.cells[0].lower() in INDEX_NAMES and _is_index(below)
        if header and len(rows[-1].cells) == 1 and re.search(r"\s[-+]?\d", " ".join(row.cells)):
            return header, rows[position:]  # "about 0.5" under a name is a faulty value.
        if not (words or corner or _is_title(row.cells, rows[-1].cells)):
            return header, rows[position:]
        header = row.cells
    raise ValueError("found no rows of numbers")


def _is_title(cells: list[str], data: list[str]) -> bool:
    """Whether a line such as "Run 3" starts with a word and has another shape than the data."""
    filled = [cell for cell in cells if cell]
    other_shape = len(filled) < len(data) or sum(map(_is_name, cells)) > 1 or len(data) == 1
    return _is_name(cells[0]) and not _is_name(data[0]) and other_shape


def _counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(
        all(cell == str(count) for count, cell in enumerate(cells, start)) for start in (0, 1)
    )


def _is_index(cells: list[str]) -> bool:
    return _counts(cells) or (bool(cells) and all(map(_is_name, cells)))


def _check_rectangular(rows: list[Row]) -> None:
    [(width, _)] = Counter(len(row.cells) for row in rows).most_common(1)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(
                f"line {row.line}, column {min(len(row.cells), width) + 1}: this row has "
                f"{len(row.cells)} cells where others have {width}; make all rows equally long"
            )


def _without_margins(header: list[str], rows: list[Row]) -> list[Row]:
    """Drop empty, unnamed columns at either side, such as a delimiter that ends every line."""
    if not any(any(row.cells) for row in rows):
        return rows
    while not any(row.cells[-1] for row in rows) and not any(header[len(rows[0].cells) - 1 :]):
        rows = [row._replace(cells=row.cells[:-1]) for row in rows]
    while not any(row.cells[0] for row in rows) and not any(header[: rows[0].first_column]):
        rows = [row.without_first_cell() for row in rows]
    return rows


def _without_index(header: list[str], rows: list[Row]) -> list[Row]:
    """Drop a first column that labels the rows, and refuse a count that may or may not be data."""
    top = rows[0]
    column = [row.cells[0] for row in rows]
    if len(top.cells) == 1:
        return rows
    names = header[top.first_column - 1 :]
    # R leaves the name of the index out; pandas leaves it blank.
    unnamed = len(names) == len(top.cells) - 1 > 1
    marked = unnamed or (len(names) >= len(top.cells) and names[0].lower() in INDEX_NAMES)
    labels = all(map(_is_name, column)) and (len(rows) > 1 or bool(header))
    blank_corner = len(names) == len(top.cells) and not names[0]
    if labels or blank_corner or (marked and _counts(column)):
        return [row.without_first_cell() for row in rows]
    if _counts(column) and _stands_out(len(column), [row.cells[1:] for row in rows]):
        raise ValueError(
            f"line {top.line}, column {top.first_column}: this column counts {column[0]}, "
            f"{column[1]}, ..., so it may be an index or data; delete it or head it 'index', "
            f"or write {column[0]}.0 to keep it"
        )
    body = [row.cells for row in rows[1:]]
    if not header and body and _counts(top.cells) and _stands_out(len(top.cells), body):
        raise ValueError(
            f"line {top.line}: this row counts {top.cells[0]}, {top.cells[1]}, ..., so it may be "
            f"a header or data; delete it, or write {top.cells[0]}.0 to keep it"
        )
    return rows


def _stands_out(length: int, others: list[list[str]]) -> bool:
    """Whether a count is unlikely to be chance: it is long, or the only whole numbers around."""
    fractions = all(any(not cell.lstrip("+-").isdigit() for cell in cells) for cells in others)
    return length >= 8 or (length >= 2 and fractions)


def _check_not_one_column(header: list[str], rows: list[Row]) -> None:
    """Refuse comma-separated pairs that are just as much one column with decimal commas."""
    pair = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
    if len(header) != 2 and all(pair.fullmatch(",".join(row.cells)) for row in rows):
        raise ValueError(
            f"line {rows[0].line}: {','.join(rows[0].cells)!r} may be two numbers or one with a "
            "decimal comma; use decimal points, or end each line with ';' to keep the commas"
        )


def _check_decimal_commas(rows: list[Row]) -> None:
    """Refuse commas inside cells unless they can only be decimal marks."""
    commas = [(row, cell) for row in rows for cell in row.cells if "," in cell]
    thousands = [found for found in commas if THOUSANDS.fullmatch(found[1])]
    points = any("." in cell for row in rows for cell in row.cells)
    if commas and (points or thousands == commas):
        row, cell = commas[0]
        reason = ", as the file has points too" if points else ""
        raise ValueError(
            f"line {row.line}, column {row.first_column + row.cells.index(cell)}: the comma in "
            f"{cell[:40]!r} may mark decimals or thousands{reason}; "
            "use decimal points and no grouping"
        )


def _numbers(row: Row) -> list[float | complex]:
    numbers = []
    for column, cell in enumerate(row.cells, start=row.first_column):
        if (number := _number(cell)) is None:
            found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
            raise ValueError(f"line {row.line}, column {column}: {found}; expected a number")
        numbers.append(number)
    return numbers
