"""Matrix Market files, dense or sparse."""

import io
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfolded_sbl.io.contents import Contents, Stored
from unfolded_sbl.io.lines import TYPOGRAPHY, open_text

BANNER = re.compile(r"^[ \t]*%+ ?MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
VALUES_IN_AN_ENTRY = {"pattern": 0, "complex": 2}  # and otherwise one
CHUNK = 2**20  # characters; millions of lines as a list would take ten times the file's size


def list_market(path: Path) -> Contents:
    with open_text(path) as file:
        chunks = ("".join(lines) for lines in iter(partial(file.readlines, CHUNK), []))
        start = next(chunks, "").translate(TYPOGRAPHY)
        if not (banner := BANNER.search(start)):
            raise ValueError(
                "it does not begin with %%MatrixMarket; if it is a plain table, rename it to .txt"
            )
        first = f"%%MatrixMarket {banner[1].strip().lower()}\n".encode()
        tidy = b"".join([first, _tidied(start[banner.end() :]), *map(_tidied, chunks)])
    rows, columns, _, layout, field, _ = scipy.io.mminfo(io.BytesIO(tidy))

    def load() -> Any:
        # SciPy reads as much of a line as it understands, so that 1,5 would pass for 1.
        width = 2 * (layout == "coordinate") + VALUES_IN_AN_ENTRY.get(field, 1)
        if tidy.count(b"\n") > 2:
            entries = np.loadtxt(io.BytesIO(tidy), comments="%", skiprows=2, ndmin=2)
            if entries.shape[1] != width or ("integer" in field and (entries % 1).any()):
                raise ValueError(f"its entries do not fit its first line, {banner[0].strip()!r}")
        return scipy.io.mmread(io.BytesIO(tidy))

    return {"": Stored((rows, columns), load, sparse=layout == "coordinate")}


def _tidied(text: str) -> bytes:
    text = text.translate(TYPOGRAPHY).lower().replace("d", "e")  # Fortran writes 1.0D+00.
    lines = map(str.strip, text.split("\n"))
    return "".join([f"{line}\n" for line in lines if line and line[0] != "%"]).encode()
