"""Writing by extension, so that a reader sees the old file or the whole new one, never a part."""

import os
import stat
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import torch

Arrays = Mapping[str, Any]


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a temporary path with the same extension, which replaces `path` if the block succeeds.

    Missing folders are created, and a file that is replaced keeps its permissions.

    Examples:
        >>> from unfolded_sbl import io
        >>> with io.atomic_path("x.npy") as temporary:
        ...     np.save(temporary, [1, 2])
        >>> np.load("x.npy")
        array([1, 2])
    """
    target = Path(path).expanduser().resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    mode = stat.S_IMODE(target.stat().st_mode) if target.is_file() else None
    try:
        if mode is not None:  # from the start, so that private data is never open to others
            temporary.touch(mode | stat.S_IRUSR | stat.S_IWUSR)
        yield temporary
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        if mode is not None:
            temporary.chmod(mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_output(path: Path, extensions: Iterable[str], keep: Iterable[Path] = ()) -> None:
    """Refuse, before any work is done, a path that cannot be written or is one of `keep`.

    Examples:
        >>> from pathlib import Path
        >>> from unfolded_sbl import io
        >>> io.check_output(Path("x.doc"), io.WRITERS)
        Traceback (most recent call last):
        ValueError: ...
    """
    path, extensions = path.expanduser(), list(extensions)
    for kept in keep:
        linked = path.exists() and kept.exists() and path.samefile(kept)
        if linked or path.resolve() == kept.resolve():
            raise ValueError(f"writing {path} would overwrite the input {kept}; pick another name")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write")
    if path.suffix.lower() not in extensions:
        raise ValueError(f"cannot write {path}; end its name with one of {', '.join(extensions)}")
    folder = next(parent for parent in path.resolve().parents if parent.exists())
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise PermissionError(f"cannot write {path}: {folder} is not a folder open to writing")


def write_arrays(path: str | Path, arrays: Arrays) -> None:
    """Write named arrays atomically, in the format that the extension names.

    `.npz`, `.mat` and `.pt` hold them all; `.npy` and text hold the first alone.

    Examples:
        >>> from unfolded_sbl import io
        >>> io.write_arrays("result.npz", usbl.recover(np.eye(4), [0, 1, 0, 0]).everything())
        >>> np.load("result.npz")["variance"].shape
        (4,)
    """
    path = Path(path)
    check_output(path, WRITERS)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        WRITERS[path.suffix.lower()](file, arrays)


def _first(arrays: Arrays) -> np.ndarray:
    return np.asarray(next(iter(arrays.values())))


def _write_pt(file: BinaryIO, arrays: Arrays) -> None:
    torch.save({name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}, file)


def _write_text(delimiter: str, file: BinaryIO, arrays: Arrays) -> None:
    table = np.atleast_2d(_first(arrays))
    for row in table.reshape(-1, table.shape[-1]):
        # NumPy prints the shortest digits that read back exactly.
        file.write(delimiter.join(str(value).strip("()") for value in row).encode() + b"\n")


WRITERS: dict[str, Callable[[BinaryIO, Arrays], None]] = {
    ".npy": lambda file, arrays: np.save(file, _first(arrays), allow_pickle=False),
    ".npz": lambda file, arrays: np.savez(file, **arrays),
    ".mat": lambda file, arrays: scipy.io.savemat(file, arrays, oned_as="column"),
    ".pt": _write_pt,
    ".csv": partial(_write_text, ","),
    ".tsv": partial(_write_text, "\t"),
    ".txt": partial(_write_text, " "),
}
