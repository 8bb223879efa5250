"""The binary formats, which are known by their extensions."""

from pathlib import Path

import numpy as np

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


def read_binary(path: Path, key: str | None, name: Path | None = None) -> np.ndarray:
    """Load the array named `key`, or the obvious one. Messages call the file `name`."""
    return load_one(READERS[path.suffix.lower()], path, name or path, key)
