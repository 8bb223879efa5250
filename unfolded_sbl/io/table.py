"""From rows of cells to numbers. Titles and labels go, and what reads two ways is refused."""

import re
from collections import Counter

import numpy as np

from unfolded_sbl.io.cells import IMAGINARY, MISSING, TRUTH, Row, counts, is_name, number
from unfolded_sbl.io.labels import could_be_an_index, marks_an_index, without_index

THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def numbers_of(rows: list[Row], delimiter: str | None = None, missing: bool = False) -> np.ndarray:
    """With `missing`, `rows` includes the blank ones, and an empty cell is NaN."""
    rows = _with_gaps_as_nan(rows) if missing else rows
    rows = data_rows(_with_bare_units_as_numbers(rows), delimiter)
    return np.array([_numbers(row) for row in rows])


def data_rows(rows: list[Row], delimiter: str | None) -> list[Row]:
    """The rows, and the cells in them, that should be numbers."""
    header, rows = _split_header(rows)
    _check_rectangular(rows)
    if delimiter == ",":
        _check_not_one_column(header, rows)
    rows = without_index(header, _without_margins(header, rows))
    _check_decimal_commas(rows)
    return rows


def _with_gaps_as_nan(rows: list[Row]) -> list[Row]:
    """Every cell below the names counts, since to skip one would shift all that follow it."""
    filled = [row for row in rows if any(row.cells)]
    header, data = _split_header(filled)
    titles = filled[: len(filled) - len(data)]
    width, top = len(data[-1].cells), titles[-1].line if titles else 0
    # A line with nothing on it is an empty cell only in a single column.
    body = [row for row in rows if row.line > top and (width == 1 or row.cells != [""])]
    _check_rectangular(body)
    margins = {
        place
        for place in range(width if header else 0)
        if not any(header[place : place + 1]) and not any(row.cells[place] for row in data)
    }

    def marked(place: int, cell: str) -> str:
        return "nan" if MISSING.fullmatch(cell) or not (cell or place in margins) else cell

    return titles + [
        row._replace(cells=[marked(*each) for each in enumerate(row.cells)]) for row in body
    ]


def _with_bare_units_as_numbers(rows: list[Row]) -> list[Row]:
    """Excel writes 0+1i as `i`, which is a name anywhere but among complex numbers."""
    if not any("i" in row.cells or "j" in row.cells for row in rows):
        return rows
    found = (IMAGINARY.search(cell) for row in rows for cell in row.cells if not is_name(cell))
    units = {match[1] for match in found if match}
    labelled = sum(map(is_name, {row.cells[0] for row in rows} - units)) > len(rows) / 2
    started = False
    for row in rows:
        cells = row.cells[labelled:]
        if all(cell in units or number(cell) is not None for cell in cells):
            if not started and cells and set(cells) <= units:
                raise ValueError(
                    f"line {row.line}: {cells[0]!r} may be a name or the imaginary unit; "
                    f"write 1{cells[0]}, or use another name"
                )
            row.cells[labelled:] = [f"1{cell}" if cell in units else cell for cell in cells]
            started = True
    return rows


def _split_header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The column names, if there are any, and the rows below the titles and the names."""
    header: list[str] = []
    for position, row in enumerate(rows):
        no_numbers = all(number(cell) is None or cell.lower() in TRUTH for cell in row.cells)
        words = no_numbers and any(map(is_name, row.cells))
        if header and len(rows[-1].cells) == 1 and re.search(r"\s[-+]?\d", " ".join(row.cells)):
            return header, rows[position:]  # "about 0.5" under a name is a faulty value.
        if not (words or _has_corner(rows, position) or _is_title(row.cells, rows[-1].cells)):
            return header, rows[position:]
        header = row.cells
    raise ValueError("found no rows of numbers")


def _has_corner(rows: list[Row], position: int) -> bool:
    """Column names may be numbers when the corner shows that an index lies below it."""
    margin, cells = 0, rows[position].cells
    while margin < len(cells) - 1 and not any(any(row.cells[margin : margin + 1]) for row in rows):
        margin += 1
    corner, *names = cells[margin:]
    if not names or not marks_an_index(corner):
        return False
    below = [cell for row in rows[position + 1 :] for cell in row.cells[margin : margin + 1]]
    if below and all(map(is_name, below)):
        # "sensor_id" above other such labels is a label itself.
        return not corner or not all(map(marks_an_index, below))
    if corner or (names[0] and marks_an_index(names[0])):
        return bool(below)
    return counts(below) or (counts(names) and could_be_an_index(below))


def _is_title(cells: list[str], data: list[str]) -> bool:
    """Whether a line such as "Run 3" starts with a word and has another shape than the data."""
    if not is_name(cells[0]) or is_name(data[0]):
        return False
    filled = [cell for cell in cells if cell]
    return len(filled) < len(data) or sum(map(is_name, cells)) > 1 or len(data) == 1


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
        if (value := number(cell)) is None:
            found = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
            raise ValueError(f"line {row.line}, column {column}: {found}; expected a number")
        numbers.append(value)
    return numbers
