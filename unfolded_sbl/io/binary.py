"""NumPy, MATLAB and PyTorch files. Each reader lists what a file holds before it loads any."""

import math
import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import scipy.io
import scipy.sparse
import torch

MAX_ENTRIES = 2**30
MATLAB_NUMBERS = ("double", "single", "logical", "sparse", "int", "uint")


class Stored(NamedTuple):
    """An array that is still in its file."""

    shape: tuple[int, ...]
    load: Callable[[], Any]


Contents = dict[str, Stored]


def read_binary(path: Path, key: str | None) -> np.ndarray:
    """Load the array named `key`, or the only one, as a dense array in native byte order."""
    with _explained(path):
        contents = READERS[path.suffix.lower()](path)
    stored = _pick(path, contents, key)
    if math.prod(stored.shape) > MAX_ENTRIES:
        raise ValueError(
            f"{path} declares an array of shape {stored.shape}, "
            f"{math.prod(stored.shape) * 8 / 1e9:,.0f} GB as dense float64, and the limit is "
            f"{MAX_ENTRIES:,} entries; if the file is not damaged, save a part of it"
        )
    with _explained(path):
        array = _dense(stored.load())
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds values of type {array.dtype}; save an array of numbers")
    return array.astype(array.dtype.newbyteorder("="), order="C", copy=False)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """The libraries raise a dozen kinds of error for a damaged file, and none names the file."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        raise ValueError(f"cannot read {path} as a {path.suffix} file: {error}") from error


def _pick(path: Path, contents: Contents, key: str | None) -> Stored:
    if key in contents:
        return contents[key]
    if not contents:
        raise ValueError(f"{path} holds no array of numbers; save one as a variable of its own")
    if key is None and len(contents) == 1:
        return next(iter(contents.values()))
    if "" in contents:
        raise ValueError(f"{path} holds one array, without a name; leave out ':{key}'")
    problem = "holds several arrays" if key is None else f"has no numeric array named {key!r}"
    listing = ", ".join(f"{name} {stored.shape}" for name, stored in contents.items())
    raise ValueError(f"{path} {problem}; pick one of {listing}, as in {path}:{min(contents)}")


def _dense(array: Any) -> np.ndarray:
    if not scipy.sparse.issparse(array):
        return np.asarray(array)
    if hasattr(array, "check_format"):
        array.check_format()  # toarray() trusts the indices.
    return array.toarray()


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _list_npy(path: Path) -> Contents:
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


def _list_npz(path: Path) -> Contents:
    def load(name: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    headers = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = _npy_header(file)
    if {"format", "shape", "data"} <= headers.keys() and headers.keys() & {"indptr", "row"}:
        return {"": Stored(tuple(load("shape").tolist()), partial(scipy.sparse.load_npz, path))}
    return {
        name: Stored(shape, partial(load, name))
        for name, (shape, dtype) in headers.items()
        if dtype.kind in "biufc"
    }


def _list_mat(path: Path) -> Contents:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name])[name]

    if h5py.is_hdf5(path):
        return _list_mat73(path)
    return {
        name: Stored(shape, partial(load, name))
        for name, shape, kind in scipy.io.whosmat(path)
        if kind.startswith(MATLAB_NUMBERS) and not name.startswith("__")
    }


def _list_mat73(path: Path) -> Contents:
    contents = {}
    with h5py.File(path) as file:
        for name, node in file.items():
            kind = np.asarray(node.attrs.get("MATLAB_class", "double"), dtype=str).item()
            if not kind.startswith(MATLAB_NUMBERS) or "MATLAB_empty" in node.attrs:
                continue
            if "MATLAB_sparse" in node.attrs:
                shape = (int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1)
            elif isinstance(node, h5py.Dataset):
                shape = node.shape[::-1]
            else:
                continue
            contents[name] = Stored(shape, partial(_load_mat73, path, name, shape))
    return contents


def _load_mat73(path: Path, name: str, shape: tuple[int, ...]) -> Any:
    def values(dataset: h5py.Dataset) -> np.ndarray:
        stored = dataset[...]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    with h5py.File(path) as file:
        node = file[name]
        if isinstance(node, h5py.Dataset):
            return values(node).T  # MATLAB is column-major, so HDF5 sees the axes reversed.
        if "data" not in node:
            return np.zeros(shape)
        indices = (node["ir"][...].astype(np.int64), node["jc"][...].astype(np.int64))
        return scipy.sparse.csc_array((values(node["data"]), *indices), shape=shape)


def _list_pt(path: Path) -> Contents:
    try:
        with torch.sparse.check_sparse_tensor_invariants():
            saved = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        # PyTorch's own message advises the unsafe way to load.
        raise ValueError(
            "it is damaged, or holds Python objects, which could run code; "
            "save a tensor or a dictionary of tensors"
        ) from None
    named = saved if isinstance(saved, Mapping) else {"": saved}
    return {
        str(name): Stored(tuple(tensor.shape), partial(_to_numpy, tensor))
        for name, tensor in named.items()
        if isinstance(tensor, torch.Tensor)
    }


def _to_numpy(tensor: torch.Tensor) -> np.ndarray:
    tensor = tensor.to_dense()
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


READERS: dict[str, Callable[[Path], Contents]] = {
    ".npy": _list_npy,
    ".npz": _list_npz,
    ".mat": _list_mat,
    ".pt": _list_pt,
    ".pth": _list_pt,
}
