"""The binary formats, which are known by their extensions."""

from functools import partial
from pathlib import Path
from typing import Any

from unfolded_sbl.io.contents import Lister, load_one
from unfolded_sbl.io.matlab import list_mat
from unfolded_sbl.io.npy import list_npy, list_npz
from unfolded_sbl.io.pickles import list_pt
from unfolded_sbl.io.workbook import list_workbook

READERS: dict[str, Lister] = {
    ".npy": list_npy,
    ".npz": list_npz,
    ".mat": list_mat,
    ".pt": list_pt,
    ".pth": list_pt,
    ".xlsx": list_workbook,
    ".xlsm": list_workbook,
}


def read_binary(
    path: Path,
    key: str | None,
    name: Path | None = None,
    sparse: bool = False,
    missing: bool = False,
) -> Any:
    """Load the array named `key`, or the obvious one. Messages call the file `name`."""
    lister = READERS[path.suffix.lower()]
    if lister is list_workbook:
        lister = partial(list_workbook, missing=missing)
    return load_one(lister, path, name or path, key, sparse)
