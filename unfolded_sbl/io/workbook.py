"""Excel workbooks. Each sheet is a table, under the same rules as delimited text."""

import warnings
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_sbl.io.cells import Row, number
from unfolded_sbl.io.contents import Contents, Stored
from unfolded_sbl.io.lines import TYPOGRAPHY, is_comment
from unfolded_sbl.io.table import numbers_of

Sheet = list[tuple[Any, ...]]


def list_workbook(path: Path, missing: bool = False) -> Contents:
    sheets = _sheets(path, results=False)
    if any(_is_formula(value) for sheet in sheets.values() for row in sheet for value in row):
        for name, results in _sheets(path, results=True).items():
            # A formula that was never calculated stays, to be refused. It must not pass for blank.
            sheets[name] = [
                tuple(typed if result is None else result for typed, result in zip(*rows))
                for rows in zip(sheets[name], results)
            ]
    tables = {name: _rows(sheet, missing) for name, sheet in sheets.items()}
    return {
        name: Stored((len(rows), len(rows[0].cells)), partial(_load, name, rows, missing))
        for name, rows in tables.items()
        if any(number(cell) is not None or _is_formula(cell) for row in rows for cell in row.cells)
    }


def _sheets(path: Path, results: bool) -> dict[str, Sheet]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "workbooks need openpyxl; run pip install 'unfolded-sbl[excel]', or save it as CSV"
        ) from None
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it does not know
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=results)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs declare too few cells
            return {sheet.title: list(sheet.values) for sheet in book.worksheets}


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else "Formula" in type(value).__name__


def _rows(sheet: Sheet, missing: bool) -> list[Row]:
    width, rows = max(map(len, sheet), default=0), []
    for line, values in enumerate(sheet, start=1):
        cells = ["" if v is None else str(v).translate(TYPOGRAPHY).strip() for v in values]
        if (missing or any(cells)) and not is_comment("\t".join(cells)):
            rows.append(Row(line, cells + [""] * (width - len(cells))))
    return rows


def _load(name: str, rows: list[Row], missing: bool) -> np.ndarray:
    try:
        return numbers_of(rows, missing=missing)
    except ValueError as error:
        advice = " (save the workbook in Excel, to calculate it)" * (": '=" in str(error))
        raise ValueError(f"sheet {name!r}, {error}{advice}") from None
