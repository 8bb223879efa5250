"""What one cell of a table says: a number, a name, or neither."""

import re
from typing import NamedTuple

MISSING = re.compile(r"#?N/?A|null|none|#[A-Z/0]+[!?]", re.IGNORECASE)
IMAGINARY = re.compile(r"[\d.+-]([ijIJ])\)?$")
TRUTH = {"true": 1.0, "false": 0.0}


class Row(NamedTuple):
    line: int
    cells: list[str]
    first_column: int = 1
    quotes_first_alone: bool = False  # as R writes a row's name

    def without_first_cell(self) -> "Row":
        return Row(self.line, self.cells[1:], self.first_column + 1)


def number(cell: str) -> float | complex | None:
    if "_" in cell:  # Python alone reads 1_000.
        return None
    cell = cell.replace(",", ".")
    try:
        if IMAGINARY.search(cell):
            return complex(re.sub("[iI]", "j", cell).replace("+-", "-"))
        return float(cell.replace("D", "e"))  # Fortran writes 1.0D+00.
    except ValueError:
        return TRUTH.get(cell.lower())


def is_name(cell: str) -> bool:
    """Whether a cell is a label, as opposed to a number, a mistyped number or a missing one."""
    mistyped = re.fullmatch(r"[-+(]?[\d.]\S*", cell) or MISSING.fullmatch(cell)
    return any(map(str.isalpha, cell)) and not mistyped and number(cell) is None


def counts(cells: list[str]) -> bool:
    """Whether the cells read 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(cells) and any(
        all(cell == str(count) for count, cell in enumerate(cells, start)) for start in (0, 1)
    )


def has_fractions(cells: list[str]) -> bool:
    values = (value for value in map(number, cells) if value is not None)
    return any(isinstance(value, complex) or not value.is_integer() for value in values)
