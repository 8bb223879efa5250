"""From a file name to an array, a matrix or a batch of samples."""

import re
from pathlib import Path
from typing import Any, Literal

import numpy as np

from unfolded_sbl.io import market, octave
from unfolded_sbl.io.binary import READERS, read_binary
from unfolded_sbl.io.contents import Lister, load_one
from unfolded_sbl.io.lines import open_text
from unfolded_sbl.io.text import read_text
from unfolded_sbl.io.unpack import unpacked

Layout = Literal["rows", "columns"]

PREAMBLE = 4096  # characters, within which a text format names itself


def split_spec(spec: str | Path) -> tuple[Path, str | None]:
    """Split `file.mat:key` into the path and the key. A file that has that very name wins.

    Examples:
        >>> from unfolded_sbl import io
        >>> path, key = io.split_spec("lab.mat:s.A")
        >>> path.name, key
        ('lab.mat', 's.A')
    """
    path = Path(spec).expanduser()
    keyed = re.fullmatch(r"(.+?\.\w+):([^\\/]+)", str(path))
    if keyed and not path.exists():
        return Path(keyed[1]), keyed[2]
    return path, None


def read_array(spec: str | Path, *, sparse: bool = False, missing: bool = False) -> Any:
    """Read a numeric array from `.npy`, `.npz`, `.mat`, `.pt`, `.xlsx` or text.

    `file.mat:key` picks one array of several. Reading never runs code from the file.

    Args:
        sparse: A sparse matrix comes as SciPy's `coo_array`, and is not written out.
        missing: A table's empty cells, and those that say NA or the like, are NaN.

    Examples:
        >>> from unfolded_sbl import io
        >>> np.savez("lab.npz", A=np.eye(2), Y=np.ones((3, 5, 2)))
        >>> io.read_array("lab.npz:Y").shape
        (3, 5, 2)
    """
    path, key = split_spec(spec)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file in it")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    with unpacked(path) as file:
        if lister := _self_declared(file):
            return load_one(lister, file, path, key, sparse)
        if file.suffix.lower() in READERS:
            return read_binary(file, key, path, sparse, missing)
        if key is not None:
            raise ValueError(f"{path} is read as text, which holds one array; leave out ':{key}'")
        return read_text(file, path, missing)


def _self_declared(path: Path) -> Lister | None:
    """Formats whose headers would pass for comments are known by those, under any extension."""
    with open_text(path) as file:
        start = file.read(PREAMBLE)
    if start.startswith("Octave-1-"):
        return octave.refuse_octave_binary
    if "\0" not in start and octave.VARIABLE.search(start):
        return octave.list_octave
    if path.suffix.lower() == ".mtx" or ("\0" not in start and market.BANNER.search(start)):
        return market.list_market
    return None


def read_matrix(spec: str | Path, *, sparse: bool = False) -> Any:
    """Read an `(M, N)` matrix. With `sparse`, one that is stored so stays so.

    Examples:
        >>> from unfolded_sbl import io
        >>> np.savetxt("A.csv", np.ones((2, 3)), delimiter=";", header="a;b;c", comments="")
        >>> io.read_matrix("A.csv").shape
        (2, 3)
    """
    matrix = read_array(spec, sparse=sparse)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{spec} has shape {matrix.shape}, but a matrix has two axes, and neither is empty"
        )
    return matrix


def read_samples(
    spec: str | Path, length: int, layout: Layout | None = None, *, missing: bool = False
) -> np.ndarray:
    """Read samples of `length` entries each, and return them one per row.

    The file may hold them one per row or one per column; `layout` says which, and only a square
    file needs it. An array of more than two axes keeps its leading ones. With `missing` the
    result is a masked array, in which empty cells and NaN are masked.

    Examples:
        >>> from unfolded_sbl import io
        >>> np.save("y.npy", np.ones((40, 3)))  # one sample per column
        >>> io.read_samples("y.npy", length=40).shape
        (3, 40)
    """
    if layout not in (None, "rows", "columns"):
        raise ValueError(f"layout is {layout!r}; expected 'rows' or 'columns'")
    stored = read_array(spec, missing=missing)
    if missing:
        stored = np.ma.array(stored, mask=np.isnan(stored))
    if stored.ndim < 2:
        samples, layout = stored.reshape(1, -1), "rows"
    else:
        samples = stored
    if layout is None and length > 1 and samples.shape == (length, length):
        raise ValueError(
            f"{spec} is square, {length} by {length}, so its samples could be rows or columns; "
            "say which with --layout rows or --layout columns (layout= in Python)"
        )
    if layout != "columns" and samples.shape[-1] == length:
        return samples
    if layout != "rows" and samples.shape[-2] == length:
        return samples.swapaxes(-1, -2).copy("C")
    where = {None: "row or column", "rows": "row", "columns": "column"}[layout]
    advice = "; every empty cell counts, as does a blank line in a single column" * missing
    raise ValueError(
        f"{spec} has shape {stored.shape}, but each {where} should be a sample of {length} "
        f"entries to match the matrix{advice}"
    )
