"""Orthonormal bases, which map coefficients to a signal. Both are flattened row by row."""

import math
from abc import abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Transform
from unfolded_sbl.operators.layout import Layout
from unfolded_sbl.operators.matrix_free import Map, MatrixFree, on_both_parts
from unfolded_sbl.operators.platform import without_autocast
from unfolded_sbl.tuned import tuned


class Basis(MatrixFree):
    """`basis(x)` is the signal, and `basis.adjoint(signal)` its coefficients."""

    layout: Layout

    def __init__(self, shape: int | Sequence[int]) -> None:
        layout = Layout.of(shape, "shape")
        super().__init__((layout.size, layout.size), torch.float32, None)
        self.grid, self.layout = layout.bands[0], layout

    @abstractmethod
    def _synthesise(self, x: Tensor) -> Tensor:
        """Real coefficients `(B, N)` to signals `(B, N)`."""

    @abstractmethod
    def _analyse(self, signal: Tensor) -> Tensor:
        """The way back."""

    @tuned
    def synthesise(self, x: Tensor) -> Tensor:
        return _on_real_rows(self._synthesise, x)

    @tuned
    def analyse(self, signal: Tensor) -> Tensor:
        return _on_real_rows(self._analyse, signal)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return self.synthesise(x)

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return self.analyse(y)

    @property
    def has_transform(self) -> bool:
        return True

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return _BasisTransform(self, values)


def _on_real_rows(function: Map, values: Tensor) -> Tensor:
    def on_rows(real: Tensor) -> Tensor:
        return function(real.reshape(-1, real.shape[-1])).reshape(real.shape)

    if values.numel() == 0:  # the FFT libraries refuse an empty batch
        return values
    with without_autocast(values.device):
        return on_both_parts(on_rows, values)


class _BasisTransform(Transform):
    """The rows are orthonormal already, so U is the identity."""

    def __init__(self, basis: Basis, one: Tensor) -> None:
        self.basis, self.shape = basis, basis.shape
        self.column_norms, self.spectrum = one, one.repeat(basis.shape[0])

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        return self.basis.synthesise(x)

    def adjoint(self, s: Tensor) -> Tensor:
        return self.basis.analyse(s)


class DCT(Basis):
    """The cosine basis of signals of this shape: `scipy.fft.idctn(x, norm="ortho")`.

    Examples:
        >>> usbl.operators.DCT(4)(torch.tensor([2.0, 0, 0, 0]))
        tensor([1., 1., 1., 1.])
    """

    def _synthesise(self, x: Tensor) -> Tensor:
        x = x.unflatten(-1, self.grid)
        for n in reversed(self.grid):
            x = torch.fft.ifft(x * _half_step(n, x).conj(), 2 * n, norm="forward")
            x = x.real[..., :n].movedim(-1, 1)
        return x.flatten(1)

    def _analyse(self, signal: Tensor) -> Tensor:
        x = signal.unflatten(-1, self.grid)
        for n in reversed(self.grid):
            x = (torch.fft.rfft(x, 2 * n)[..., :n] * _half_step(n, x)).real.movedim(-1, 1)
        return x.flatten(1)


def _half_step(n: int, like: Tensor) -> Tensor:
    """What turns a DFT of length 2n into cosines of unit norm, sampled between the grid points."""
    k = torch.arange(n, dtype=like.dtype, device=like.device)
    return torch.polar(((1 + k.sign()) / n).sqrt(), -math.pi / (2 * n) * k)
