"""The one gate for users' input, and the way back to their shapes and types."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from sys import _getframe
from types import FrameType
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from unfolded_sbl.operators import Operator, as_operator
from unfolded_sbl.result import Result, Status
from unfolded_sbl.tensors import (
    ArrayLike,
    as_tensor,
    dtype_of,
    is_concrete,
    precision_of,
    require_finite,
)

# Entries of x that are worked on at once. It bounds memory, and keeps the state in cache.
TILE_ENTRIES = 2**18


class Batch(NamedTuple):
    """Checked input. Its L samples in a row share one support; L is 1 unless they are joint."""

    operator: Operator
    y: Tensor  # (B, L, M), in the dtype that x will have
    noise_variance: Tensor | None  # (B, 1, 1)
    sample_shape: tuple[int, ...]  # the user's y.shape[:-1]
    numpy: bool  # whether the user gets NumPy arrays back

    @classmethod
    def of(
        cls,
        A: ArrayLike | Operator,
        y: ArrayLike,
        joint: bool = False,
        noise_variance: ArrayLike | None = None,
        finite: bool = True,
    ) -> "Batch":
        """Check and convert. With `finite=False` the numbers in `y` are not looked at."""
        operator, numpy = as_operator(A), not isinstance(y, Tensor)
        y = as_tensor(y, "y")
        _require_shape(tuple(y.shape), operator.shape, joint)
        if finite and not y.isfinite().all():
            rows = (~y.isfinite()).any(-1).flatten().nonzero()
            try:
                require_finite(y, "y")
            except ValueError as error:
                raise ValueError(f"row {int(rows[0])} of {error}") from None
        precision = precision_of(operator.dtype, y.dtype)
        y = y.to(operator.device, dtype_of(precision, operator.dtype.is_complex or y.is_complex()))
        groups = y.reshape(-1, y.shape[-2] if joint else 1, y.shape[-1])
        if noise_variance is not None:
            noise_variance = _per_sample(noise_variance, y).to(precision)
            noise_variance = noise_variance.reshape(*groups.shape[:2], 1).mean(1, keepdim=True)
        return cls(operator, groups, noise_variance, tuple(y.shape[:-1]), numpy)

    def select(self, rows: Tensor | slice) -> "Batch":
        noise_variance = None if self.noise_variance is None else self.noise_variance[rows]
        return self._replace(y=self.y[rows], noise_variance=noise_variance)

    def tiles(self) -> Iterator[slice]:
        """Even slices of the batch, at least one, each small enough to work on at once."""
        B, L, _ = self.y.shape
        # Below about 64 rows a matrix product waits for memory, so a tile holds that many
        # unless they are huge.
        length = L * max(self.operator.shape)
        most = max(TILE_ENTRIES // length, min(64, 4 * TILE_ENTRIES // length), 1)
        size = math.ceil(B / math.ceil(B / most)) if B else 1
        return (slice(start, start + size) for start in range(0, max(B, 1), size))

    def by_tiles(
        self, function: Callable[["Batch"], Sequence[Tensor]], progress: bool = False
    ) -> Sequence[Tensor]:
        """What `function(self)` would give, with only one tile's working memory in use."""
        tiles = list(self.tiles())
        if len(tiles) == 1 and not progress:
            return function(self)
        B, L, _ = self.y.shape
        whole: list[Tensor] = []
        with tqdm(total=B * L, unit="sample", disable=not progress) as bar:
            for rows in tiles:
                part = function(self.select(rows))
                whole = whole or [field.new_empty(B, *field.shape[1:]) for field in part]
                for target, field in zip(whole, part):
                    target[rows] = field
                bar.update(len(part[0]) * L)
        return whole

    def restore(self, values: Tensor) -> Tensor:
        """`(B, L or 1, n)` to the user's `(..., n)`."""
        values = values.expand(-1, self.y.shape[1], -1)
        return values.reshape(*self.sample_shape, values.shape[-1])

    def solve(self, solver: Callable[["Batch"], Result], progress: bool = False) -> Result:
        """Run `solver` tile by tile without gradients, and give the user one `Result`.

        The solver's fields are tensors of shape `(B, L or 1, N)`, then `(B, 1, 1)`.
        """
        with torch.no_grad(), torch.autocast(self.y.device.type, enabled=False):
            fields = [self.restore(field).contiguous() for field in self.by_tiles(solver, progress)]
        result = Result(*fields[:3], *(field[..., 0] for field in fields[3:]))
        warn_of_divergence(result.status == Status.DIVERGED)
        return Result(*(field.cpu().numpy() for field in result)) if self.numpy else result


def warn_of_divergence(diverged: Tensor) -> None:
    if is_concrete(diverged) and diverged.any():
        warn(
            f"{int(diverged.sum())} of {diverged.numel()} samples diverged: their x is zero and "
            "their status is DIVERGED. Message passing needs columns that are far from parallel; "
            "for other matrices recover(A, y) has a fallback, up to its size limit"
        )


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    ours = (str(Path(__file__).parent), str(Path(torch.__file__).parent))
    frame: FrameType | None = _getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def _require_shape(given: tuple[int, ...], matrix: tuple[int, int], joint: bool) -> None:
    M = matrix[0]
    if given[-1:] != (M,):
        advice = f"its last axis must have length {M}"
        if given[-2:-1] == (M,):
            advice = "samples go last, so pass the transpose, y.T"
        elif len(given) > 1 and given[-2] * given[-1] == M:
            advice = "flatten each image first"
        raise ValueError(f"y has shape {given} but A has {M} rows, in shape {matrix}; {advice}")
    if joint and (len(given) < 2 or given[-2] == 0):
        raise ValueError(f"with joint=True y must be (..., L, {M}) with L ≥ 1, but it is {given}")


def _per_sample(noise_variance: ArrayLike, y: Tensor) -> Tensor:
    values = as_tensor(noise_variance, "noise_variance").to(y.device)
    require_finite(values, "noise_variance")
    if values.is_complex() or (values < 0).any():
        raise ValueError(f"noise_variance must be real and not negative, but is {noise_variance}")
    try:
        return values.broadcast_to(y.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"noise_variance has shape {tuple(values.shape)}; "
            f"give one number, or one per sample in shape {tuple(y.shape[:-1])}"
        ) from None
