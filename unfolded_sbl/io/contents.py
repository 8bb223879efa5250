"""What a file holds, listed before it is loaded, and the choice of one array from that."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np
import scipy.sparse

MAX_ENTRIES = 2**30  # 8 GB of float64; a header that declares more is most likely damaged
MOST_LISTED = 20  # names in a message


class Stored(NamedTuple):
    """An array that may still be in its file."""

    shape: tuple[int, ...] | None  # None for what cannot be read
    load: Callable[[], Any]
    minor: bool = False  # inside a struct or a cell, or unreadable
    sparse: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape or ())


Contents = dict[str, Stored]
Lister = Callable[[Path], Contents]


def unreadable(reason: str) -> Stored:
    """A variable that must not keep the others from being read."""

    def refuse() -> NoReturn:
        raise ValueError(reason)

    return Stored(None, refuse, minor=True)


def load_one(lister: Lister, file: Path, path: Path, key: str | None, sparse: bool = False) -> Any:
    """The array named `key`, or the obvious one, in native byte order.

    `file` is the user's `path`, or an unpacked copy of it. Only with `sparse` does a sparse matrix
    stay so.
    """
    with explained(path):
        contents = lister(file)
    stored = _pick(path, contents, key)
    sparse = sparse and stored.sparse and len(stored.shape or ()) == 2
    if sparse and max(stored.shape or ()) > MAX_ENTRIES:
        raise ValueError(
            f"{path} declares a sparse matrix of shape {stored.shape}, and the limit is "
            f"{MAX_ENTRIES:,} rows or columns; if the file is not damaged, save a part of it"
        )
    if not sparse and stored.size > MAX_ENTRIES:
        raise ValueError(
            f"{path} declares an array of shape {stored.shape}, "
            f"{stored.size * 8 / 1e9:,.0f} GB as dense float64, and the limit is "
            f"{MAX_ENTRIES:,} entries; if the file is not damaged, save a part of it"
        )
    with explained(path):
        array = _checked(stored.load(), sparse)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds values of type {array.dtype}; save an array of numbers")
    native = array.dtype.newbyteorder("=")
    return array.astype(native, copy=False) if sparse else array.astype(native, "C", copy=False)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """The libraries raise a dozen kinds of error for a damaged file, and none names the file."""
    try:
        yield
    except PermissionError:
        raise
    except Exception as error:
        kind = f" as a {path.suffix} file" if path.suffix else ""
        raise ValueError(f"cannot read {path}{kind}: {error}") from error


def _pick(path: Path, contents: Contents, key: str | None) -> Stored:
    if key in contents:
        return contents[key]
    if not contents:
        raise ValueError(f"{path} holds no array of numbers; save one as a variable of its own")
    if key is None:
        largest, *others = sorted(contents.values(), key=lambda stored: -stored.size)
        # A matrix beside a struct of settings is meant. A number beside a struct is not.
        clear = all(other.minor and other.size < largest.size for other in others)
        if not others or (clear and not largest.minor):
            return largest
    if "" in contents:
        raise ValueError(f"{path} holds one array, without a name; leave out ':{key}'")
    problem = "holds several arrays" if key is None else f"has no numeric array named {key!r}"
    names = sorted(contents, key=lambda name: -contents[name].size)
    listing = [f"{name} {_shape_of(contents[name])}" for name in names[:MOST_LISTED]]
    listing += ["..."] * (len(names) > MOST_LISTED)
    raise ValueError(f"{path} {problem}; pick one of {', '.join(listing)}, as in {path}:{names[0]}")


def _shape_of(stored: Stored) -> str:
    return "(unreadable)" if stored.shape is None else str(stored.shape)


def _checked(array: Any, sparse: bool) -> Any:
    if not scipy.sparse.issparse(array):
        return np.asarray(array)
    if hasattr(array, "check_format"):
        array.check_format()  # SciPy's compiled code trusts the indices.
    return scipy.sparse.coo_array(array) if sparse else array.toarray()
