"""NumPy's files, and SciPy's sparse matrices inside them."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse

from unfolded_sbl.io.contents import Contents, Stored

SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}  # `save_npz` writes one of these


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def list_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        present = path.stat().st_size - file.tell()
    if dtype.hasobject:
        raise ValueError("it holds Python objects, which could run code; save an array of numbers")
    if (promised := math.prod(shape) * dtype.itemsize) > present:
        raise ValueError(
            f"its header promises shape {shape}, {promised:,} bytes, but only {present:,} follow; "
            "the file is damaged or cut short"
        )
    return {"": Stored(shape, partial(np.load, path, allow_pickle=False))}


def list_npz(path: Path) -> Contents:
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _npy_header(file)
    if {"format", "shape", "data"} <= headers.keys() and headers.keys() & SPARSE_INDICES:
        shape = tuple(load("shape").tolist())
        return {"": Stored(shape, partial(scipy.sparse.load_npz, path), sparse=True)}
    return {
        name: Stored(shape, partial(load, name))
        for name, (shape, dtype) in headers.items()
        if dtype.kind in "biufc"
    }
