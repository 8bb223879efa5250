"""A compressed file or a pipe as an ordinary file, which readers can open more than once."""

import bz2
import gzip
import lzma
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from unfolded_sbl.io.contents import MAX_ENTRIES, explained

# By their first bytes, since Octave compresses without changing the name.
OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"\xfd7zXZ\0": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
SUFFIXES = (".gz", ".xz", ".bz2")
MAX_BYTES = 8 * MAX_ENTRIES
CHUNK = 2**20


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """`path` itself, or a temporary copy of what it holds, whose name lacks the `.gz`."""
    with path.open("rb") as file:
        opener = next((o for start, o in OPENERS.items() if file.peek().startswith(start)), None)
        if opener is None and path.is_file():
            yield path
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, path.stem if path.suffix.lower() in SUFFIXES else path.name)
            with (
                explained(path),
                opener(file) if opener else file as source,
                copy.open("wb") as out,
            ):
                while chunk := source.read(CHUNK):
                    if out.write(chunk) and out.tell() > MAX_BYTES:
                        raise ValueError(f"it unpacks to more than {MAX_BYTES:,} bytes")
            yield copy
