"""The user's own signals: a share held back, and the rest dealt into folds."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.examples import Examples
from unfolded_sbl.io import read_array, split_spec
from unfolded_sbl.tensors import as_tensor

FEWEST = 10
HELD_BACK_SHARE, MOST_HELD_BACK = 0.2, 1000
FOLDS = 5
# The second moments come from at most this many signals, which fix a variance to about 4 %.
MOST_EXAMPLES, MOST_EXAMPLE_ENTRIES = 1500, 2**23


class OwnSignals:
    """A `.npy` file is mapped into memory, and only the signals in use are read."""

    def __init__(self, spec: str, length: int) -> None:
        self.spec, self.length = spec, length
        order = np.random.default_rng(0).permutation(len(self.rows))
        held = min(round(HELD_BACK_SHARE * len(order)), MOST_HELD_BACK)
        self.held_back, self.training = order[:held], order[held:]
        most = min(MOST_EXAMPLES, max(MOST_EXAMPLE_ENTRIES // length, 4 * FOLDS))
        x, folds = self.read(self.training[:most]), torch.arange(most) % FOLDS
        used = x.any(1)
        if (count := int(used.sum() + self.read(self.held_back[:most]).any(1).sum())) < FEWEST:
            raise ValueError(
                f"{spec} has {count} signals that are not all zero, and training needs {FEWEST}"
            )
        x, folds = x[used], folds[: len(used)][used]
        self.examples = Examples.of(x)
        # A signal that shaped the moments fits them far better than a new one will. So each fold
        # is shown those of the others.
        self.other_folds = [Examples.of(x[folds != fold]) for fold in range(FOLDS)]

    @cached_property
    def rows(self) -> np.ndarray:
        """The signals, along the first axis."""
        stored = _open(self.spec)
        if stored.ndim > 1 and math.prod(stored.shape[1:]) == self.length:
            if stored.shape == (self.length, self.length):
                raise ValueError(
                    f"{self.spec} is square, so its signals could be rows or columns; "
                    "leave one signal out, or add an axis: (count, 1, N)"
                )
            return stored
        if stored.ndim > 1 and math.prod(stored.shape[:-1]) == self.length:
            return np.moveaxis(stored, -1, 0)
        raise ValueError(
            f"{self.spec} has shape {stored.shape}, but should hold signals of {self.length} "
            "entries, to match the matrix, counted along its first or last axis"
        )

    def read(self, numbers: np.ndarray) -> Tensor:
        """These signals, `(count, N)`, in double precision."""
        x = as_tensor(np.array(self.rows[numbers]).reshape(-1, self.length), self.spec)
        if not (finite := x.isfinite().all(1)).all():
            number = numbers[int((~finite).nonzero()[0])]
            raise ValueError(f"signal {number} of {self.spec} has a NaN or an infinity")
        return x.to(torch.promote_types(x.dtype, torch.float64))

    def draw(self, rng: np.random.Generator, size: int) -> tuple[Tensor, Examples]:
        """Training signals `(size, 1, N)` of one fold, and what the other folds have in common."""
        while True:
            fold = int(rng.integers(FOLDS))
            x = self.read(rng.choice(self.training[fold::FOLDS], size))
            if x.any():
                return x[x.any(1)][:, None], self.other_folds[fold]

    def validation(self, count: int) -> Tensor:
        """`count` of those held back, `(count, 1, N)`, repeated if they are fewer."""
        x = self.read(self.held_back)
        if not x.any():
            raise ValueError(f"the signals held back from {self.spec} are all zero; remove those")
        x = x[x.any(1)]
        return x[torch.arange(count) % len(x), None]

    def __getstate__(self) -> dict[str, Any]:
        """A worker process maps the file again, and is not sent a copy."""
        return {name: value for name, value in vars(self).items() if name != "rows"}


def _open(spec: str) -> np.ndarray:
    path, key = split_spec(spec)
    if path.suffix.lower() == ".npy" and key is None:
        try:
            stored = np.load(path, mmap_mode="r", allow_pickle=False)
        except (OSError, ValueError, EOFError):  # the reader says better what is wrong
            stored = None
        if isinstance(stored, np.ndarray) and stored.dtype.kind in "biufc":
            return stored
    return read_array(spec)
