"""`A` as the matrix-free posterior sees it: two products, and what is known of its columns."""

import copy
from functools import partial
from typing import Self

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.operators import (
    Convolution,
    Dense,
    Layout,
    Operator,
    PartialFourier,
    Sparse,
    Transform,
)
from unfolded_sbl.operators.dense import dense_product
from unfolded_sbl.operators.matrix_free import Map, MatrixFree, linear, probes
from unfolded_sbl.tensors import abs2, dtype_of, is_concrete, is_plain, precision_of, safe_norm

PROBES = 8  # products that estimate the columns' energies, to 35 or 50 % each before pooling
MOST_PROBES = 128  # where neighbours differ, so that pooling does not help
# By the number of axes, the radius of a box that holds enough entries to average a probe over.
POOLING_RADIUS = (24, 3, 2)
FAINTEST = 1e-8  # of the mean energy: a column that A does not see at all
# A squared singular value over this many times their mean stands out. A random matrix reaches 4.
OUTLIER = 20
PARALLEL = 0.8  # the cosine of columns that a pooled τq hardly tells apart
IN_ORDER = 0.5  # the correlation between neighbours' log energies, from which they lie on a grid


class Products(Transform):
    """U = I and Φ = A / column_norms. The rows are not orthogonal: `spectrum` is their mean energy.

    A matrix gets unit columns, and so does an operator whose columns are in no order. Any other
    keeps its own: a faint column of a basis is an entry that is hardly measured, not one in other
    units.

    A common mean gives A one huge singular value, which would swamp the norms and the start. That
    one direction of y is turned down in both A and y, and so counts as noisier than it is.
    """

    def __init__(self, batch: Batch) -> None:
        operator, layout, dtype = batch.operator, batch.structure.layout, batch.y.dtype
        self.operator, self.shape = operator, operator.shape
        (M, N), device = self.shape, operator.device
        self.degrees = 2 if dtype.is_complex else 1
        self.layout = layout or own_grid(operator)
        parts = (part for part in operator.modules() if isinstance(part, Operator))
        self._is_learned = any(part.values.requires_grad for part in parts)
        self._matrices: tuple[Tensor, Tensor] | None = None
        if type(operator) is Dense and operator.values.ndim == 2 and is_plain(operator.values):
            self._matrices = operator.matrix().T, operator.matrix().detach().conj()
        self._loud: Tensor | None = None  # that direction u; y becomes y − u·uᴴy
        self.twin_x = probes(batch.twins, N, dtype, device, 1)
        self.twin_noise = probes(batch.twins, M, dtype, device, 2)
        # What is only estimated needs no more digits than A has.
        own = dtype_of(precision_of(operator.dtype), dtype.is_complex)
        if batch.in_basis or (norms := _column_norms(operator)) is None:
            self._probe(own)
        else:
            self._gain = 1 / norms.to(device, own.to_real())
            self.energies = torch.ones(1, dtype=own.to_real(), device=device)
            if (lost := self._turn_down(own)) is not None:
                self._gain = self._gain * (1 - lost).clamp(min=torch.finfo(lost.dtype).eps).rsqrt()
        self.energies = self.energies.to(dtype.to_real())
        self.in_basis, self.nearby_energies = batch.in_basis, self.energies
        if self.in_basis and self.layout:
            self.nearby_energies = _weighted_nearby(self.energies, self.layout)
        self.column_norms = 1 / self._gain.to(dtype.to_real())
        self.spectrum = (self.energies.mean() * N / M).expand(M)

    @property
    def twins(self) -> int:
        return len(self.twin_noise)

    def in_single_precision(self) -> Self:
        """An operator that is in double itself still multiplies in double, unless it is sparse."""
        single = copy.copy(self)
        for name in ("energies", "nearby_energies", "spectrum", "twin_x", "twin_noise"):
            values = getattr(self, name)
            setattr(single, name, values.to(dtype_of(torch.float32, values.is_complex())))
        # Its products wait for memory. Turning a loud direction down would cancel their digits.
        is_double = precision_of(self.operator.dtype) == torch.float64
        if isinstance(self.operator, Sparse) and is_double and self._loud is None:
            single.operator = self.operator.scaled_to_single(self._gain)
            single._gain = single.energies.new_ones(1)
        return single

    def turned(self, turn: Tensor) -> Self:
        """With each column multiplied by a phase, at no cost to a product."""
        other = copy.copy(self)
        other._gain, other.twin_x = self._gain * turn, self.twin_x * turn.conj()
        return other

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        return self.quieter(self._times(0, x * self._gain)).to(x.dtype)

    def adjoint(self, s: Tensor) -> Tensor:
        return (self._times(1, self.quieter(s)) * self._gain.conj()).to(s.dtype)

    def pooled_ratio(self, above: Tensor, below: Tensor, draws: int = 1) -> Tensor:
        """The ratio of two means of squared probes, taken as locally as their noise allows."""
        layout = self.layout
        if layout is None:
            return above.mean(-1, keepdim=True) / below.mean(-1, keepdim=True)
        both = torch.stack([above, below])
        radius = _radius(layout)
        fine, coarse = layout.local_mean(both, radius), layout.band_mean(both)
        draws *= self.degrees * (2 * radius + 1) ** layout.ndim
        return _shrunk(fine[0] / fine[1], coarse[0] / coarse[1], layout.band_mean, draws)

    def twins_ratio(self, above: Tensor, below: Tensor) -> Tensor:
        """The same for each entry over the twins, `(B, T, N)`, or over neighbours for just one."""
        if self.twins == 1:
            return self.pooled_ratio(above, below)
        return above.mean(1, keepdim=True) / below.mean(1, keepdim=True)

    def diagonal(self, d: Tensor) -> Tensor:
        """What a preconditioner should take for that of AᴴA, where `d` of each entry is in use.

        In a basis, a column that is fainter than its neighbours lies on a rim, as of a coil's map,
        and is mostly a copy of theirs. Beside them, its own energy would cut every step short.
        """
        if not (self.in_basis and self.layout):
            return self.energies
        in_use = (2 * self.layout.band_mean(d)).clamp(max=1)  # in full from half of a band on
        return self.energies + in_use * (self.nearby_energies - self.energies)

    def highest_cosine(self, columns: Tensor) -> Tensor:
        """Of each of `columns (B, K, 1)` with any other."""
        spikes = self.twin_x.new_zeros(*columns.shape[:2], self.shape[1]).scatter(-1, columns, 1)
        overlap = self.adjoint(self.forward(spikes)).abs()
        larger = overlap.gather(-1, columns).maximum(self.energies)
        return (overlap / larger).scatter(-1, columns, 0).amax(-1, keepdim=True)

    def _probe(self, dtype: torch.dtype) -> None:
        """Divide by the columns' RMS norm, and estimate their energies as E|Aᴴw|²."""

        def sampled(count: int, least: float = FAINTEST) -> Tensor:
            pairs = (probes(2, self.shape[0], dtype, device, 3 + i) for i in range(count // 2))
            return sum((abs2(self.adjoint(w)).sum(0) / count for w in pairs), least * one)

        device, has_order = self.operator.device, self.layout is not None
        # Its entries may well be in an order. If not, the layers notice.
        layout = self.layout = self.layout or Layout.of(self.shape[1])
        one = torch.ones(self.shape[1], dtype=dtype.to_real(), device=device)
        first = self.operator.adjoint(self.twin_noise[:1].to(dtype))[0]
        self._gain = len(one) ** 0.5 / safe_norm(first, 0)
        if self._turn_down(dtype) is not None:
            self._gain = self._gain * sampled(2).mean().rsqrt()
        count, raw = PROBES, sampled(PROBES)
        local = self.pooled_ratio(raw, one, count)
        # By chance alone, half of the logarithms are within 0.95/√draws.
        scatter = (raw / local).log().abs().median() * (count * self.degrees) ** 0.5
        if is_concrete(scatter) and scatter > 1.25:
            seen = sampled(MOST_PROBES, least=0)
            count, raw = MOST_PROBES, seen + FAINTEST
            if not (has_order or _runs_smoothly(raw.log())):
                rounding = min(FAINTEST, torch.finfo(dtype).eps)
                self._gain = self._gain * seen.where(seen > rounding, 1).rsqrt()
                self.energies = one[:1]
                return
            local = self.pooled_ratio(raw, one, count)
        nearby = partial(layout.local_mean, radius=_radius(layout))
        energies = _shrunk(raw, local, nearby, count * self.degrees)
        self._gain, self.energies = self._gain * energies.mean().rsqrt(), energies / energies.mean()

    def _turn_down(self, dtype: torch.dtype) -> Tensor | None:
        """Bring an outlying singular value down to the others. The energy each column loses."""
        # One probe finds the direction by power iteration, and another measures all the others.
        trials = probes(2, self.shape[1], dtype, self.operator.device)
        start, y = self.forward(trials).split(1, -2)
        u = self.forward(self.adjoint(start))
        u = u * (1 / safe_norm(u, -1))
        along = abs2(self.adjoint(u))
        top, others = along.sum(-1, keepdim=True), y - u * (u.conj() * y).sum(-1, keepdim=True)
        rest = abs2(others).sum(-1, keepdim=True) / max(min(self.shape) - 1, 1)
        rest = rest + torch.finfo(top.dtype).eps * top
        stands_out = (top > OUTLIER * rest) & (min(self.shape) > OUTLIER)
        if is_concrete(top) and not stands_out.any():
            return None
        kept = rest / top.where(stands_out, rest)
        self._loud = u * (1 - kept.sqrt()).clamp(min=torch.finfo(kept.dtype).tiny).sqrt()
        return along * (1 - kept)

    def quieter(self, y: Tensor) -> Tensor:
        """With the loud direction turned down, if there is one."""
        u = self._loud
        return y if u is None else y - u * (u.conj() * y).sum(-1, keepdim=True)

    def _times(self, way: int, given: Tensor) -> Tensor:
        """A, for way 0, or Aᴴ."""
        maps = self.operator, self.operator.adjoint
        if self._matrices and given.dtype == self.operator.dtype and is_plain(given):
            return dense_product(given, self._matrices[way])
        if given.requires_grad and not self._is_learned and is_concrete(given):
            # The adjoint is faster than autograd's way back through a transform, and keeps nothing.
            return linear(maps[way], maps[1 - way], given)
        return maps[way](given)


def pose(batch: Batch) -> Problem:
    """The problem at unit scale, with nothing factorised."""
    products = Products(batch)
    y = products.quieter(batch.y).to(batch.y.dtype)
    whole = batch._replace(operator=_Unfactorised(products), y=y, directions=None)
    return Problem.of(whole, normalize=True)


class _Unfactorised(MatrixFree):
    def __init__(self, products: Products) -> None:
        super().__init__(products.shape, products.operator.dtype, products.operator.device)
        self.products = products

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return self.products.operator(x)

    def transform(self, precision: torch.dtype, normalize: bool) -> Products:
        return self.products


def _radius(layout: Layout) -> int:
    return POOLING_RADIUS[min(layout.ndim, len(POOLING_RADIUS)) - 1]


def _weighted_nearby(energies: Tensor, layout: Layout) -> Tensor:
    """For each column, the mean energy around it, in which the louder ones count for more."""
    squares, plain = layout.local_mean(torch.stack([energies.square(), energies]), _radius(layout))
    return squares / plain


def _runs_smoothly(values: Tensor) -> bool:
    centred = values - values.mean()
    return bool(centred[1:] @ centred[:-1] > IN_ORDER * centred @ centred)


def _shrunk(fine: Tensor, coarse: Tensor, mean: Map, draws: int) -> Tensor:
    """`fine` where it differs from `coarse` by more than chance, in the way of James and Stein."""
    chance = 3 / draws  # the variance of the logarithm of a mean of squares is 2 / draws, or more
    deviation = (fine / coarse).log()
    weight = 1 - chance / mean(deviation.square()).clamp(min=chance)
    return coarse * (weight * deviation).exp()


def _column_norms(operator: Operator) -> Tensor | None:
    """Where they cost next to nothing."""
    if isinstance(operator, Dense):
        return safe_norm(operator.matrix(), -2)
    if isinstance(operator, Sparse):
        return operator.column_norms()
    if isinstance(operator, PartialFourier | Convolution):
        return operator.transform(precision_of(operator.dtype), normalize=True).column_norms
    return None


def own_grid(operator: Operator) -> Layout | None:
    """The grid of a Fourier operator that x meets first, even inside another."""
    if isinstance(operator, PartialFourier):
        return Layout.of(operator.grid)
    if isinstance(operator, Convolution):
        return Layout.of(operator.values.shape)
    inner = [part for part in operator.children() if isinstance(part, Operator)]
    return own_grid(inner[-1]) if inner and inner[-1].shape[1] == operator.shape[1] else None
