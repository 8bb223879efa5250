"""Keeps compiled kernels on disk, where they can neither go stale nor make a call fail."""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class _Cache(FunctionCache):
    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """Numba watches a kernel's own file. Other files and imported constants go into it too."""
        names = self._py_func.__globals__
        constants = {
            k: v for k, v in names.items() if k.isupper() and isinstance(v, int | float | tuple)
        }
        digest = hashlib.sha256(repr(constants).encode())
        for source in sorted(Path(names["__file__"]).parent.glob("*.py")):
            digest.update(source.read_bytes())
        return super()._index_key(sig, codegen), digest.hexdigest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(Exception):  # a full disk, or an index that is damaged and not ours
            super().save_overload(sig, data)


def cached(kernel: Any) -> Any:
    """In place of `cache=True`. It raises a `RuntimeError` if no folder can hold a cache."""
    kernel._cache = _Cache(kernel.py_func)
    return kernel
