"""MATLAB's files. What lies in a struct or a cell is named as there: `s.A`, `s(2).A`, `c{1}`."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unfolded_sbl.io.contents import Contents, Stored, unreadable

HEADER_BYTES = 128
NUMBERS = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
OBJECT = unreadable(
    "it holds a MATLAB object, such as a table or a string; "
    "save an array of numbers, as table2array gives"
)

Entries = Iterator[tuple[str, Stored]]


def list_mat(path: Path) -> Contents:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            variables = {name: node for name, node in file.items() if not name.startswith("#")}
            return {k: v for name, node in variables.items() for k, v in _walk73(path, name, node)}
    # One at a time, since SciPy cannot list a file with an object anywhere in it.
    return dict(entry for part in _parts(path) for entry in _variables(part))


def _parts(path: Path) -> Iterator[Callable[[], io.BytesIO]]:
    """For each variable, a function that gives it as a file of its own."""

    def part(start: int, size: int) -> io.BytesIO:
        with path.open("rb") as source:
            source.seek(start)
            return io.BytesIO(header + source.read(size))

    with path.open("rb") as file:
        if scipy.io.matlab.matfile_version(file)[0] == 0:  # v4 has no header, and no objects
            yield lambda: io.BytesIO(path.read_bytes())
            return
        file.seek(0)
        header = file.read(HEADER_BYTES)
        while tag := file.read(8):  # the type of what follows, and its size
            size = int.from_bytes(tag[4:], "little" if header.endswith(b"IM") else "big")
            yield partial(part, file.tell() - len(tag), len(tag) + size)
            file.seek(size, io.SEEK_CUR)


def _variables(part: Callable[[], io.BytesIO]) -> Entries:
    def load(name: str) -> Any:
        return scipy.io.loadmat(part(), variable_names=[name])[name]

    try:
        listing = scipy.io.whosmat(part())
    except TypeError:  # an object has no shape, and SciPy does not find its name
        yield "objects", OBJECT
        return
    for name, shape, kind in listing:
        if name.startswith("__"):
            continue
        if kind in NUMBERS:
            yield name, Stored(shape, partial(load, name), sparse=kind == "sparse")
        elif kind in ("struct", "cell"):
            try:
                yield from _walk(name, load(name))
            except Exception as error:  # of a dozen kinds; the other variables may be sound
                yield name, unreadable(f"{name} is damaged: {error}")
        elif kind != "char":
            yield name, OBJECT


def _walk(name: str, value: Any) -> Entries:
    if type(value) is not np.ndarray and not scipy.sparse.issparse(value):
        yield name, OBJECT
    elif value.dtype.kind in "biufc":
        if 0 not in value.shape:
            yield name, Stored(value.shape, lambda: value, True, scipy.sparse.issparse(value))
    elif value.dtype.names:
        for number, element in enumerate(value.ravel("F"), start=1):
            prefix = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _walk(f"{prefix}.{field}", element[field])
    elif value.dtype == object:
        for number, element in enumerate(value.ravel("F"), start=1):
            yield from _walk(f"{name}{{{number}}}", element)


def _walk73(path: Path, name: str, node: Any, minor: bool = False) -> Entries:
    """v7.3 is HDF5. MATLAB is column-major, so HDF5 sees the axes reversed."""
    kind = np.asarray(node.attrs.get("MATLAB_class", "double"), dtype=str).item()
    if "MATLAB_empty" in node.attrs or kind == "char":
        return
    if kind == "cell":
        for number, reference in enumerate(node[...].flat, start=1):
            yield from _walk73(path, f"{name}{{{number}}}", node.file[reference], True)
    elif kind == "struct":
        for field, child in node.items():
            if "MATLAB_class" in child.attrs or getattr(child, "dtype", None) != h5py.ref_dtype:
                yield from _walk73(path, f"{name}.{field}", child, True)
            else:  # an array of structs, in which a field refers to each element's value
                for number, reference in enumerate(child[...].flat, start=1):
                    yield from _walk73(
                        path, f"{name}({number}).{field}", node.file[reference], True
                    )
    elif kind not in NUMBERS:
        yield name, OBJECT
    elif "MATLAB_sparse" in node.attrs:
        shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
        yield name, Stored(shape, partial(_load73, path, node.ref, shape), minor, sparse=True)
    elif isinstance(node, h5py.Dataset):
        shape = node.shape[::-1]
        yield name, Stored(shape, partial(_load73, path, node.ref, shape), minor)


def _load73(path: Path, reference: h5py.Reference, shape: tuple[int, ...]) -> Any:
    def values(dataset: h5py.Dataset) -> np.ndarray:
        stored = dataset[...]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    with h5py.File(path) as file:
        node = file[reference]
        if isinstance(node, h5py.Dataset):
            return values(node).T
        if "data" not in node:
            return scipy.sparse.coo_array(shape)
        indices = (node["ir"][...].astype(np.int64), node["jc"][...].astype(np.int64))
        return scipy.sparse.csc_array((values(node["data"]), *indices), shape=shape)
