"""`A` as the matrix-free posterior sees it: two products, and what is known of its columns."""

import torch
from torch import Tensor

from unfolded_sbl.batch import Batch
from unfolded_sbl.operators import (
    Convolution,
    Dense,
    Layout,
    Operator,
    PartialFourier,
    Sparse,
    Transform,
)
from unfolded_sbl.operators.matrix_free import MatrixFree, linear, probes
from unfolded_sbl.problem import Problem
from unfolded_sbl.tensors import abs2, is_concrete, safe_norm

PROBES = 12  # products that estimate the columns' energies, to about 30 % each before pooling
# By the number of axes, the radius of a box that holds enough entries to average a probe over.
POOLING_RADIUS = (24, 3, 2)
FAINTEST = 1e-8  # of the mean energy: a column that A does not see at all


class Products(Transform):
    """U = I and Φ = A / column_norms. The rows are not orthogonal: `spectrum` is their mean energy.

    A matrix gets unit columns. Any other operator keeps its own: a faint column of a basis is an
    entry that is hardly measured, not one in other units.
    """

    def __init__(self, operator: Operator, layout: Layout | None, dtype: torch.dtype) -> None:
        self.operator, self.shape = operator, operator.shape
        (M, N), device = self.shape, operator.device
        self.degrees = 2 if dtype.is_complex else 1
        self.layout = layout or _own_grid(operator)
        norms = _column_norms(operator)
        if norms is None:
            # Its entries may well be in an order. If not, the layers notice.
            self.layout = self.layout or Layout.of(N)
            self.column_norms, self.energies = self._probe(self.layout, dtype)
        else:
            self.column_norms = norms.to(device, dtype.to_real())
            self.energies = torch.ones(1, dtype=dtype.to_real(), device=device)
        self.spectrum = (self.energies.mean() * N / M).expand(M)
        self.twin_x, self.twin_noise = (probes(1, n, dtype, device, s) for n, s in ((N, 1), (M, 2)))
        parts = (part for part in operator.modules() if isinstance(part, Operator))
        self._is_learned = any(part.values.requires_grad for part in parts)
        self._gain = 1 / self.column_norms

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        A, x = self.operator, x * self._gain
        return linear(A, A.adjoint, x) if self._adjoint_is_gradient(x) else A(x)

    def adjoint(self, s: Tensor) -> Tensor:
        A = self.operator
        x = linear(A.adjoint, A, s) if self._adjoint_is_gradient(s) else A.adjoint(s)
        return x * self._gain

    def pooled_ratio(self, above: Tensor, below: Tensor, draws: int = 1) -> Tensor:
        """The ratio of two means of squared probes, taken as locally as their noise allows."""
        layout = self.layout
        if layout is None:
            return above.mean(-1, keepdim=True) / below.mean(-1, keepdim=True)
        both = torch.stack([above, below])
        radius = POOLING_RADIUS[min(layout.ndim, len(POOLING_RADIUS)) - 1]
        fine, coarse = layout.local_mean(both, radius), layout.band_mean(both)
        draws *= self.degrees * (2 * radius + 1) ** layout.ndim
        return _shrunk(fine[0] / fine[1], coarse[0] / coarse[1], layout, draws)

    def _probe(self, layout: Layout, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The columns' RMS norm, and their energies after dividing by it: E|Aᴴw|²."""
        signs = probes(PROBES, self.shape[0], dtype, self.operator.device)
        sizes = torch.cat([self.operator.adjoint(pair).abs() for pair in signs.split(2)])
        norm = safe_norm(sizes, (0, 1))[0] / sizes.numel() ** 0.5
        raw = abs2(sizes / norm).mean(0) + FAINTEST
        local = self.pooled_ratio(raw, torch.ones_like(raw), PROBES)
        return norm, _shrunk(raw, local, layout, PROBES * self.degrees)

    def _adjoint_is_gradient(self, given: Tensor) -> bool:
        """Which is faster than autograd's way back through a transform, and keeps nothing."""
        return given.requires_grad and not self._is_learned and is_concrete(given)


def pose(batch: Batch) -> Problem:
    """The problem at unit scale, with nothing factorised."""
    products = Products(batch.operator, batch.structure.layout, batch.y.dtype)
    whole = batch._replace(operator=_Unfactorised(products), directions=None)
    return Problem.of(whole, normalize=True)


class _Unfactorised(MatrixFree):
    def __init__(self, products: Products) -> None:
        super().__init__(products.shape, products.operator.dtype, products.operator.device)
        self.products = products

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return self.products.operator(x)

    def transform(self, precision: torch.dtype, normalize: bool) -> Products:
        return self.products


def _shrunk(fine: Tensor, coarse: Tensor, layout: Layout, draws: int) -> Tensor:
    """`fine` where it differs from `coarse` by more than chance, in the way of James and Stein."""
    chance = 3 / draws  # the variance of the logarithm of a mean of squares is 2 / draws, or more
    deviation = (fine / coarse).log()
    weight = 1 - chance / layout.band_mean(deviation.square()).clamp(min=chance)
    return coarse * (weight * deviation).exp()


def _column_norms(operator: Operator) -> Tensor | None:
    """Where they cost next to nothing."""
    if isinstance(operator, Dense):
        return safe_norm(operator.matrix(), -2)
    if isinstance(operator, Sparse):
        return operator.column_norms()
    if isinstance(operator, PartialFourier | Convolution):
        return operator.transform(torch.float32, normalize=True).column_norms
    return None


def _own_grid(operator: Operator) -> Layout | None:
    """The grid of a Fourier operator that x meets first, even inside another."""
    if isinstance(operator, PartialFourier):
        return Layout.of(operator.grid)
    if isinstance(operator, Convolution):
        return Layout.of(operator.values.shape)
    inner = [part for part in operator.children() if isinstance(part, Operator)]
    return _own_grid(inner[-1]) if inner and inner[-1].shape[1] == operator.shape[1] else None
