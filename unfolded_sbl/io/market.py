"""Matrix Market files, dense or sparse."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from unfolded_sbl.io.contents import Contents, Stored
from unfolded_sbl.io.lines import TYPOGRAPHY, open_text

BANNER = re.compile(r"^[ \t]*%+ ?MatrixMarket\b(.*)", re.IGNORECASE | re.MULTILINE)
VALUES_IN_AN_ENTRY = {"pattern": 0, "complex": 2}  # and otherwise one


def list_market(path: Path) -> Contents:
    with open_text(path) as file:
        text = file.read().translate(TYPOGRAPHY)
    if not (banner := BANNER.search(text)):
        raise ValueError(
            "it does not begin with %%MatrixMarket; if it is a plain table, rename it to .txt"
        )
    lines = [line.strip() for line in text[banner.end() :].lower().split("\n")]
    # Fortran writes 1.0D+00.
    lines = [line.replace("d", "e") for line in lines if line and not line.startswith("%")]
    tidy = "\n".join([f"%%MatrixMarket {banner[1].strip().lower()}", *lines, ""]).encode()
    rows, columns, _, layout, field, _ = scipy.io.mminfo(io.BytesIO(tidy))

    def load() -> Any:
        # SciPy reads as much of a line as it understands, so that 1,5 would pass for 1.
        width = 2 * (layout == "coordinate") + VALUES_IN_AN_ENTRY.get(field, 1)
        if lines[1:]:
            entries = np.loadtxt(lines[1:], comments="%", ndmin=2)
            if entries.shape[1] != width or ("integer" in field and (entries % 1).any()):
                raise ValueError(f"its entries do not fit its first line, {banner[0].strip()!r}")
        return scipy.io.mmread(io.BytesIO(tidy))

    return {"": Stored((rows, columns), load)}
