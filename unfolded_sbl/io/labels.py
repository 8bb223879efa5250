"""Columns that label the rows of a table, and must not become part of the matrix."""

import re

from unfolded_sbl.io.cells import Row, counts, has_fractions, is_name

# What pandas and R call an index that had no name. These are never data.
GENERATED = re.compile(r"|unnamed: \d+(\.\d+|_level_\d+)?|\.\.\.\d+|row[._ ]?names?", re.IGNORECASE)
# What people call one. A column of measurements may be called so too.
CHOSEN = re.compile(
    r"(#|id|idx|index|no\.?|nr\.?|row|rowid|level_\d+|.+[._ ]id)(\.\d+|_[xy])?", re.IGNORECASE
)
RENAMED_BY_R = re.compile(r"X(\.\d+)?")  # its row names, once read and written again
SUMMARY = re.compile(r"((grand |sub)?totals?|sum|mean|average|all)?:?", re.IGNORECASE)  # or blank
UNLIKELY_COUNT = 8  # so many whole numbers in a row are no accident


def marks_an_index(name: str) -> bool:
    return bool(GENERATED.fullmatch(name) or CHOSEN.fullmatch(name))


def could_be_an_index(column: list[str]) -> bool:
    return bool(column) and len(set(column)) == len(column) and not has_fractions(column)


def without_index(header: list[str], rows: list[Row]) -> list[Row]:
    """Drop the leading columns that label the rows, and refuse one that may or may not."""
    names, width = header[rows[0].first_column - 1 :], len(rows[0].cells)
    labelled = rows
    if width > 1 and _has_row_names(names, rows, bool(header)):
        names = names[1:] if len(names) >= width else names
        rows = [row.without_first_cell() for row in rows]
    while len(names) >= len(rows[0].cells) > 1 and _is_named_index(names, rows):
        names, rows = names[1:], [row.without_first_cell() for row in rows]
    if rows is not labelled:
        _refuse_summary(labelled)
    if len(rows[0].cells) > 1:
        _refuse_later_index(names, rows)
        _refuse_counts(rows, check_top=not header and rows is labelled)
    return rows


def _has_row_names(names: list[str], rows: list[Row], has_header: bool) -> bool:
    """Whether the first column holds words, or is the one that R's header leaves out."""
    column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if all(map(is_name, column)):
        return len(rows) > 1 or has_header
    if len(names) >= width or not could_be_an_index(column):
        return False
    if all(row.quotes_first_alone for row in rows) or (
        len(names) == width - 1 > 1 and counts(column)
    ):
        return True
    if len(names) == width - 1 > 0 and (len(names) > 1 or _among_fractions(column, rows)):
        raise _doubt(rows, "is one more than the header has names", "name it 'index' to drop it")
    return False


def _is_named_index(names: list[str], rows: list[Row]) -> bool:
    name, column = names[0], [row.cells[0] for row in rows]
    if GENERATED.fullmatch(name):
        # Not so under a title, which leaves other cells of its row blank too.
        return bool(name) or bool(names[len(rows[0].cells) - 1])
    if CHOSEN.fullmatch(name):
        if could_be_an_index(column):
            return True
        doubtful = name.lower() in ("id", "index") or not has_fractions(column)
    else:
        doubtful = bool(RENAMED_BY_R.fullmatch(name)) and _among_fractions(column, rows)
    if doubtful:
        raise _doubt(rows, f"is named {name!r}", "blank its name to drop it")
    return False


def _doubt(rows: list[Row], fact: str, how_to_drop: str) -> ValueError:
    return ValueError(
        f"line {rows[0].line}, column {rows[0].first_column}: this column {fact}, so it may be an "
        f"index or data; {how_to_drop}, or give it another name to keep it"
    )


def _refuse_summary(rows: list[Row]) -> None:
    label = rows[-1].cells[0]
    if SUMMARY.fullmatch(label) and all(row.cells[0] not in ("", label) for row in rows[:-1]):
        raise ValueError(
            f"line {rows[-1].line}: the last row is labelled {label!r}, so it may sum up the "
            "others; delete it, or label it otherwise to keep it"
        )


def _refuse_later_index(names: list[str], rows: list[Row]) -> None:
    for place, name in enumerate(names if len(names) == len(rows[0].cells) else []):
        named = name.lower() in ("id", "index") or (name and GENERATED.fullmatch(name))
        if named and could_be_an_index([row.cells[place] for row in rows]):
            moved = [rows[0]._replace(first_column=rows[0].first_column + place)]
            raise _doubt(moved, f"is named {name!r}", "move it to the front to drop it")


def _refuse_counts(rows: list[Row], check_top: bool) -> None:
    top, column = rows[0], [row.cells[0] for row in rows]
    if counts(column) and _stands_out(len(column), [row.cells[1:] for row in rows]):
        raise ValueError(
            f"line {top.line}, column {top.first_column}: this column counts {column[0]}, "
            f"{column[1]}, ..., so it may be an index or data; delete it or head it 'index', "
            f"or write {column[0]}.0 to keep it"
        )
    body = [row.cells for row in rows[1:]]
    if check_top and body and counts(top.cells) and _stands_out(len(top.cells), body):
        raise ValueError(
            f"line {top.line}: this row counts {top.cells[0]}, {top.cells[1]}, ..., so it may be "
            f"a header or data; delete it, or write {top.cells[0]}.0 to keep it"
        )


def _among_fractions(column: list[str], rows: list[Row]) -> bool:
    """Whether a first column of distinct natural numbers has fractions beside it."""
    natural = all(map(str.isdigit, column)) and len(set(column)) == len(column) > 1
    return natural and any(has_fractions(row.cells[1:]) for row in rows)


def _stands_out(length: int, others: list[list[str]]) -> bool:
    """Whether a count is unlikely to be chance: it is long, or the only whole numbers around."""
    fractions = all(any(not cell.lstrip("+-").isdigit() for cell in cells) for cells in others)
    return length >= UNLIKELY_COUNT or (length >= 2 and fractions)
