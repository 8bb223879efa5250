"""Operators that the FFT diagonalises. Images are flattened row by row, as `reshape(-1)` does."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftn, ifftn

from unfolded_sbl.operators.base import Operator, Transform, defining_values
from unfolded_sbl.operators.layout import Layout
from unfolded_sbl.tensors import ArrayLike, abs2, safe_norm


class Convolution(Operator):
    """Circular convolution, 1-D or 2-D. `kernel` has the signal's shape and its centre at 0.

    Examples:
        >>> echo = usbl.operators.Convolution(torch.tensor([1.0, 0.5, 0, 0]))
        >>> echo(torch.tensor([0.0, 0, 0, 2]))  # it wraps around
        tensor([1., 0., 0., 2.])
    """

    def __init__(self, kernel: ArrayLike) -> None:
        kernel = defining_values(kernel, "kernel", ranks=(1, 2))
        super().__init__((kernel.numel(), kernel.numel()), kernel)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        y = _unitary(ifftn, fftn(values).flatten() * _unitary(fftn, x, values.shape), values.shape)
        return y if values.is_complex() or x.is_complex() else y.real

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        axes = tuple(range(values.ndim))
        return self.multiply(values.flip(axes).roll((1,) * values.ndim, axes).conj(), y)

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return _ConvolutionTransform(values, normalize)


class _ConvolutionTransform(Transform):
    """Uᴴ is the DFT F. For real signals it is the Hartley transform Re((1+i)F), which is real."""

    def __init__(self, kernel: Tensor, normalize: bool) -> None:
        self.shape = (kernel.numel(), kernel.numel())
        self.grid = tuple(kernel.shape)
        self.column_norms = safe_norm(kernel.flatten(), 0) if normalize else kernel.real.new_ones(1)
        self.response = fftn(kernel * (1 / self.column_norms)).flatten()
        self.spectrum = abs2(self.response)

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        r = _unitary(fftn, y, self.grid)
        return r if y.is_complex() else r.real - r.imag, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        z = self.response * _unitary(fftn, x, self.grid)
        return z if x.is_complex() else z.real - z.imag

    def adjoint(self, s: Tensor) -> Tensor:
        x = _unitary(ifftn, self.response.conj() * s, self.grid)
        return x if s.is_complex() else x.real + x.imag


class PartialFourier(Operator):
    """Some rows of the unitary DFT.

    `n` is the signal's length, or an image's shape. `rows` holds indices into the flattened
    spectrum, in the order of the measurements, or is a boolean mask of the spectrum.

    Examples:
        >>> usbl.operators.PartialFourier(4, rows=[0, 2])(torch.ones(4))
        tensor([2.+0.j, 0.+0.j])
    """

    def __init__(self, n: int | Sequence[int], rows: ArrayLike) -> None:
        (grid,) = Layout.of(n, "n").bands
        indices = _row_indices(rows, math.prod(grid))
        device = rows.device if isinstance(rows, Tensor) else None
        # The DFT has no values of its own: this unit gain carries the dtype and the device.
        gain = torch.ones(1, dtype=torch.complex64, device=device)
        super().__init__((len(indices), math.prod(grid)), gain)
        self.grid, self.rows = grid, indices

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return _sampled(x, self.grid, self.rows.to(x.device))

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return _zero_filled(y, self.grid, self.rows.to(y.device))

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        M, N = self.shape
        norms = values.real * (math.sqrt(M / N) if normalize else 1)
        return _PartialFourierTransform(self.grid, self.rows.to(values.device), norms)


class _PartialFourierTransform(Transform):
    """The rows are orthogonal already, so U is the identity."""

    def __init__(self, grid: tuple[int, ...], rows: Tensor, column_norms: Tensor) -> None:
        self.shape = (len(rows), math.prod(grid))
        self.grid, self.rows, self.column_norms = grid, rows, column_norms
        self.spectrum = column_norms.pow(-2).repeat(len(rows))

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        return _sampled(x, self.grid, self.rows) * (1 / self.column_norms)

    def adjoint(self, s: Tensor) -> Tensor:
        return _zero_filled(s * (1 / self.column_norms), self.grid, self.rows)


def _sampled(x: Tensor, grid: Sequence[int], rows: Tensor) -> Tensor:
    return _unitary(fftn, x, grid).gather(-1, rows.expand(*x.shape[:-1], -1))


def _zero_filled(y: Tensor, grid: Sequence[int], rows: Tensor) -> Tensor:
    full = y.new_zeros(*y.shape[:-1], math.prod(grid))
    return _unitary(ifftn, full.scatter_add_(-1, rows.expand_as(y), y), grid)


def _unitary(fft: Callable[..., Tensor], flat: Tensor, grid: Sequence[int]) -> Tensor:
    """The unitary `fft` of signals of shape `grid` that lie flattened along the last axis."""
    if flat.numel() == 0:  # the FFT libraries refuse an empty batch
        return flat * 1j
    axes = tuple(range(-len(grid), 0))
    return fft(flat.unflatten(-1, grid), dim=axes, norm="ortho").flatten(axes[0])


def _row_indices(rows: ArrayLike, size: int) -> Tensor:
    indices = np.asarray(rows.cpu() if isinstance(rows, Tensor) else rows)
    if indices.dtype == bool:
        if indices.size != size:
            raise ValueError(f"rows is a mask of {indices.size} entries, but the DFT has {size}")
        indices = np.flatnonzero(indices)
    if indices.ndim != 1 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(
            "rows must be a non-empty 1-D list of integers or a boolean mask, "
            f"but has shape {indices.shape} and dtype {indices.dtype}"
        )
    if indices.min() < -size or indices.max() >= size:
        raise ValueError(
            f"rows runs from {indices.min()} to {indices.max()}, but the DFT has {size} rows"
        )
    indices = indices.astype(np.int64) % size
    counts = np.bincount(indices)
    if counts.max() > 1:
        raise ValueError(f"rows repeats row {counts.argmax()}; average its measurements instead")
    return torch.from_numpy(indices)
