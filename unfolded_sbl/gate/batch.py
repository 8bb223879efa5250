"""The one gate for users' input, and the way back to their shapes and types."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from sys import _getframe
from types import FrameType
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.gate.progress import Bar
from unfolded_sbl.gate.structure import Structure, yes_or_no
from unfolded_sbl.operators import Operator, as_operator
from unfolded_sbl.operators.dense import matrix_count, select_matrices
from unfolded_sbl.operators.parts import real_form
from unfolded_sbl.operators.platform import without_autocast
from unfolded_sbl.result import PER_ENTRY, Result, Status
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
# glibc gives a tile's temporaries back to the system at once, and faulting them in again can take a
# quarter of the time. After freeing a block this large, it keeps up to twice as much for reuse.
torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")

Fields = dict[str, Tensor]  # named as in `Result`: (B, L or 1, N) for entries, else (B, 1, 1)
Solver = Callable[["Batch"], Fields]


class Batch(NamedTuple):
    """Checked input. Its L samples in a row share one support; L is 1 unless they are joint."""

    operator: Operator
    y: Tensor  # (B, L, M), in the dtype that x will have
    noise_variance: Tensor | None  # (B, 1, 1)
    sample_shape: tuple[int, ...]  # the user's y.shape[:-1]
    numpy: bool  # whether the user gets NumPy arrays back
    structure: Structure = Structure()
    parts: int = 1  # 2 where a complex measurement has become two real ones
    directions: Tensor | None = None  # the rows of Φ that measure anything, if not all do
    redundant: bool = False  # whether a tall A lost rows that would prove y to be noiseless
    snapshots: int = 0  # how many independent samples the L are worth, if that is fewer
    in_basis: bool = False  # whether x holds a basis's coefficients; a whitened A no longer tells
    twins: int = 1  # that conjugate gradients solve beside each sample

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
        if finite and not (y.sum().isfinite() or y.isfinite().all()):
            rows = (~y.isfinite()).any(-1).flatten().nonzero()
            try:
                require_finite(y, "y")
            except ValueError as error:
                raise ValueError(f"row {int(rows[0])} of {error}") from None
        precision = precision_of(operator.dtype, y.dtype)
        y = y.to(operator.device, dtype_of(precision, operator.dtype.is_complex or y.is_complex()))
        groups = y.reshape(-1, y.shape[-2] if joint else 1, y.shape[-1])
        if noise_variance is not None:
            noise_variance = _per_sample(noise_variance, y)
            noise_variance = noise_variance.reshape(*groups.shape[:2], 1).mean(1, keepdim=True)
        if (count := matrix_count(operator)) is not None:
            _require_one_each(count, tuple(y.shape), joint)
            if len(groups) > count:
                each = torch.arange(count).repeat_interleave(len(groups) // count)
                operator = select_matrices(operator, each)
        shape, in_basis = tuple(y.shape[:-1]), operator.layout is not None
        return cls(operator, groups, noise_variance, shape, numpy, in_basis=in_basis)

    def knowing(self, structure: Structure, real: bool = False) -> "Batch":
        """With what the user knows about x. A basis supplies its own grid."""
        if (own := self.operator.layout) is not None:
            if structure.positive:
                warn("positive=True holds the basis's coefficients to x ≥ 0, and not the signal")
            if structure.layout not in (None, own):
                warn("the basis in A lays x out by itself, so grid is ignored; leave it out")
            structure = structure._replace(layout=own)
        if not ((yes_or_no(real, "real") or structure.positive) and self.y.is_complex()):
            return self._replace(structure=structure)
        return self._replace(
            operator=real_form(self.operator),
            y=torch.cat([self.y.real, self.y.imag], -1),
            noise_variance=None if self.noise_variance is None else self.noise_variance / 2,
            structure=structure,
            parts=2,
        )

    def select(self, rows: Tensor | slice) -> "Batch":
        return self._replace(
            operator=select_matrices(self.operator, rows),
            y=self.y[rows],
            noise_variance=None if self.noise_variance is None else self.noise_variance[rows],
        )

    def tiles(self) -> Iterator[slice]:
        """Even slices of the batch, at least one, each small enough to work on at once."""
        B, L, _ = self.y.shape
        # Below about 128 rows a matrix product waits for memory, so a tile holds that many
        # unless they are huge.
        length = (L + self.twins - 1) * max(self.operator.shape)
        most = max(TILE_ENTRIES // length, min(128, 4 * TILE_ENTRIES // length), 1)
        size = math.ceil(B / math.ceil(B / most)) if B else 1
        return (slice(start, start + size) for start in range(0, max(B, 1), size))

    def by_tiles(self, solver: Solver, progress: bool = False) -> Fields:
        """What `solver(self)` would give, with only one tile's working memory in use."""
        tiles = list(self.tiles())
        if len(tiles) == 1 and not progress:
            return solver(self)
        B, L, _ = self.y.shape

        def answers() -> Iterator[tuple[slice, Fields]]:
            with Bar(total=B * L, unit="sample", disable=not progress) as bar:
                for rows in tiles:
                    tile = self.select(rows)
                    yield rows, solver(tile)
                    bar.update(len(tile.y) * L)

        return assemble(B, answers())

    def restore(self, values: Tensor) -> Tensor:
        """`(B, L or 1, n)` to the user's `(..., n)`."""
        values = values.expand(-1, self.y.shape[1], -1)
        return values.reshape(*self.sample_shape, values.shape[-1])

    def solve(self, solver: Callable[["Batch"], Result], progress: bool = False) -> Result:
        """Run `solver` tile by tile, and give the user one `Result`."""
        return self.answer(lambda batch: batch.by_tiles(lambda t: solver(t).everything(), progress))

    def answer(self, solver: Solver) -> Result:
        """Run `solver` without gradients, and give its fields the user's shapes and types."""
        with torch.no_grad(), without_autocast(self.y.device):
            fields = {name: self.restore(f).contiguous() for name, f in solver(self).items()}
        fields = {name: f if name in PER_ENTRY else f[..., 0] for name, f in fields.items()}
        fields["noise_variance"] = self.parts * fields["noise_variance"]
        warn_of_divergence(fields["status"] == Status.DIVERGED)
        return Result.of(**{k: f.cpu().numpy() if self.numpy else f for k, f in fields.items()})


def assemble(B: int, answers: Iterable[tuple[Tensor | slice, Fields]]) -> Fields:
    """The fields of B samples from those of some rows at a time. A later answer wins."""
    whole: Fields = {}
    for rows, part in answers:
        for name, field in part.items():
            if name not in whole:
                whole[name] = field.new_empty(B, *field.shape[1:])
            whole[name][rows] = field
    return whole


def rows_of(result: Result, rows: Tensor | slice) -> Result:
    return Result.of(**{name: field[rows] for name, field in result.everything().items()})


def overwritten(
    result: Result, rows: Tensor, other: Result, better: Tensor | slice = slice(None)
) -> Result:
    """`result` with `other` in those rows, or in those of them where it is `better`."""
    rows, new = rows[better], rows_of(other, better).everything()
    return Result.of(**{k: f.index_put((rows,), new[k]) for k, f in result.everything().items()})


def warn_of_divergence(diverged: Tensor) -> None:
    if is_concrete(diverged) and diverged.any():
        warn(
            f"{int(diverged.sum())} of {diverged.numel()} samples diverged: their x is zero and "
            "their status is DIVERGED. Message passing needs columns that are far from parallel; "
            "for other matrices use posterior='cholesky', or recover(A, y)"
        )


def warn(message: str) -> None:
    """A warning that points at the user's own line."""
    ours = (str(Path(__file__).parents[1]), str(Path(torch.__file__).parent))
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


def _require_one_each(count: int, given: tuple[int, ...], joint: bool) -> None:
    if given[: -1 - joint][:1] != (count,):
        expected = f"({count}, {'L, ' * joint}{given[-1]})"
        raise ValueError(
            f"A holds {count} matrices, one for each sample, so y must have shape {expected}, "
            f"but has {given}"
        )


def _per_sample(noise_variance: ArrayLike, y: Tensor) -> Tensor:
    values = as_tensor(noise_variance, "noise_variance")
    require_finite(values, "noise_variance")
    if values.is_complex() or (values < 0).any():
        raise ValueError(f"noise_variance must be real and not negative, but is {noise_variance}")
    try:
        return values.to(y.real.dtype).to(y.device).broadcast_to(y.shape[:-1])
    except RuntimeError:
        raise ValueError(
            f"noise_variance has shape {tuple(values.shape)}; "
            f"give one number, or one per sample in shape {tuple(y.shape[:-1])}"
        ) from None
