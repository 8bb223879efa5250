"""The periodic wavelet basis, in any number of dimensions.

One level filters along each axis in turn, and leaves averages at even positions and details at odd
ones. The last sample of an odd length is carried over as an average, so every size is orthonormal.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.operators.basis import Basis
from unfolded_sbl.operators.layout import Layout
from unfolded_sbl.tensors import is_concrete

# Samples that one small matrix filters at once. Products run several times as fast as convolutions.
BLOCK = 16
# An axis of up to this many blocks takes one matrix, which costs less than cutting it up.
SHORT = 4

Filters = tuple[tuple[float, ...], tuple[float, ...]]  # low-pass and high-pass


class Wavelet(Basis):
    """Wavelet coefficients to a signal of this shape. It needs PyWavelets, for the filters.

    x holds the coarsest averages, then the details from coarse to fine: `layout.split(x)`. Where
    the sides halve evenly, it is `pywt.ravel_coeffs` of `wavedecn(mode="periodization")`.

    Args:
        shape: A length, or the shape of an image or a volume.
        wavelet: The name of an orthogonal wavelet, such as "haar", "db4", "sym8" or "coif2".
        levels: By default, until the longest side is about as short as the filter.

    Examples:
        >>> basis = usbl.operators.Wavelet(4, "haar", levels=2)
        >>> basis.adjoint(torch.tensor([3.0, 3, 1, 1])).round()  # a step has two coefficients
        tensor([4., 2., 0., 0.])
    """

    def __init__(
        self, shape: int | Sequence[int], wavelet: str = "db4", levels: int | None = None
    ) -> None:
        super().__init__(shape)
        self.wavelet, self.filters = wavelet, _filters(wavelet)
        longest = max(self.grid)
        deepest = (longest - 1).bit_length()
        if levels is None:
            levels = min(max((longest // (len(self.filters[0]) - 1)).bit_length() - 1, 1), deepest)
        elif not isinstance(levels, int | np.integer) or not 0 <= levels <= deepest:
            raise ValueError(
                f"levels must be a whole number up to {deepest} for shape {self.grid}, "
                f"but is {levels!r}"
            )
        # From coarse to fine: the shape that each level splits, and where its details lie in it.
        self.levels: list[tuple[tuple[int, ...], list[tuple[int, ...]]]] = []
        grid = self.grid
        for _ in range(levels):
            self.levels.insert(0, (grid, list(product(*(range(min(n, 2)) for n in grid)))[1:]))
            grid = band_shape(grid, (0,) * len(grid))
        details = [(i, kind) for i, (_, kinds) in enumerate(self.levels) for kind in kinds]
        position = {detail: index for index, detail in enumerate(details, 1)}
        self.layout = Layout(
            bands=(grid, *(band_shape(self.levels[i][0], kind) for i, kind in details)),
            parents=(None, *(position.get((i - 1, kind)) for i, kind in details)),
        )

    def _synthesise(self, x: Tensor) -> Tensor:
        bands = iter(self.layout.split(x))
        signal = next(bands)
        for grid, kinds in self.levels:
            mixed = x.new_empty(len(x), *grid)
            mixed[_positions((0,) * len(grid))] = signal
            for kind in kinds:
                mixed[_positions(kind)] = next(bands)
            signal = _filter_all_axes(mixed, self.filters, inverse=True)
        return signal.flatten(1)

    def _analyse(self, signal: Tensor) -> Tensor:
        signal = signal.unflatten(-1, self.grid)
        details: list[Tensor] = []
        for grid, kinds in reversed(self.levels):
            mixed = _filter_all_axes(signal, self.filters, inverse=False)
            details[:0] = [mixed[_positions(kind)].flatten(1) for kind in kinds]
            signal = mixed[_positions((0,) * len(grid))]
        return torch.cat([signal.flatten(1), *details], 1)

    def extra_repr(self) -> str:
        return f"{self.grid}, {self.wavelet!r}, levels={len(self.levels)}"


def band_shape(grid: tuple[int, ...], kind: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a band. `kind` has 0 for averages and 1 for details, along each axis."""
    return tuple((n + 1 - odd) // 2 for n, odd in zip(grid, kind))


def _positions(kind: tuple[int, ...]) -> tuple[slice, ...]:
    return slice(None), *(slice(odd, None, 2) for odd in kind)


def _filter_all_axes(values: Tensor, filters: Filters, inverse: bool) -> Tensor:
    shape = values.shape
    for axis in range(1, len(shape)):
        lines = values.reshape(-1, shape[axis], math.prod(shape[axis + 1 :]))
        values = _filter(lines, filters, inverse)
    return values.reshape(shape)


def _filter(lines: Tensor, filters: Filters, inverse: bool) -> Tensor:
    """One level along the middle of three axes."""
    count, n, width = lines.shape
    taps = len(filters[0])
    block, reach = max(BLOCK, taps), taps // 2
    is_short = n <= SHORT * block
    level = _level_matrix(filters, n if is_short else block + 2 * taps, inverse, lines.dtype)
    matrix = torch.as_tensor(level, device=lines.device)
    if is_short:
        return _times(matrix, lines)
    # The level's matrix repeats along its diagonal. Once the lines are wrapped around, each block
    # of the output comes from one block of theirs, and from the start of the next.
    matrix, even = matrix[taps:-taps, reach:-reach], n - n % 2
    ends = lines[:, even - reach : even], lines[:, : block - reach + -even % block]
    blocks = torch.cat([ends[0], lines[:, :even], ends[1]], 1).reshape(-1, block, width)
    filtered = _times(matrix[:, :block], blocks)
    _add_product(filtered[:-1], matrix[:, block:], blocks[1:, :taps])
    filtered = filtered.reshape(count, -1, width)[:, :even]
    return torch.cat([filtered, lines[:, even:]], 1) if n % 2 else filtered


def _times(matrix: Tensor, columns: Tensor) -> Tensor:
    if columns.shape[-1] == 1:
        return (columns[..., 0] @ matrix.T)[..., None]
    return torch.bmm(matrix.expand(len(columns), -1, -1), columns)


def _add_product(total: Tensor, matrix: Tensor, columns: Tensor) -> None:
    if not is_concrete(columns):  # vmap has no rule for the other two
        total += _times(matrix, columns)
    elif columns.shape[-1] == 1:
        total[..., 0].addmm_(columns[..., 0], matrix.T)
    else:
        total.baddbmm_(matrix.expand(len(columns), -1, -1), columns)


class Entries(NamedTuple):
    """Of a sparse matrix. Those in one place add up."""

    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray


def level_entries(filters: Filters, n: int) -> Entries:
    """One level on n samples, aligned as in PyWavelets."""
    even, taps = n - n % 2, len(filters[0])
    rows, tap = np.indices((even, taps)).reshape(2, -1)
    odd, carried = rows % 2, np.arange(even, n)
    return Entries(
        np.append(rows, carried),
        np.append((rows - odd + taps // 2 - tap) % max(even, 1), carried),
        np.append(np.array(filters)[odd, tap], np.ones(n % 2)),
    )


@lru_cache(maxsize=128)
def _level_matrix(filters: Filters, n: int, inverse: bool, dtype: torch.dtype) -> np.ndarray:
    rows, columns, weights = level_entries(filters, n)
    matrix = np.zeros((n, n), np.float64 if dtype == torch.float64 else np.float32)
    np.add.at(matrix, (columns, rows) if inverse else (rows, columns), weights)
    return matrix


def _filters(name: str) -> Filters:
    try:
        import pywt
    except ImportError as error:
        raise ImportError(
            "operators.Wavelet needs PyWavelets: pip install 'unfolded-sbl[wavelets]'"
        ) from error
    families = ("haar", "db", "sym", "coif")
    if name not in [each for family in families for each in pywt.wavelist(family)]:
        raise ValueError(
            f"wavelet must name an orthonormal one, but is {name!r}; "
            "choose haar, db1 to db38, sym2 to sym20, or coif1 to coif17"
        )
    wavelet = pywt.Wavelet(name)
    return tuple(wavelet.dec_lo), tuple(wavelet.dec_hi)
