"""Separable operators, factorised one small factor at a time."""

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.convert import as_operator
from unfolded_sbl.operators.matrix_free import Map
from unfolded_sbl.tensors import ArrayLike


class Kronecker(Operator):
    """`numpy.kron(A1, A2)`, which maps a flattened image X to `A1 X A2ᵀ`.

    Each factor is a matrix or an operator.

    Examples:
        >>> row_sums = usbl.operators.Kronecker(torch.eye(2), torch.ones(1, 3))
        >>> row_sums(torch.tensor([[1.0, 2, 3], [4, 5, 6]]).flatten())
        tensor([ 6., 15.])
    """

    def __init__(self, A1: ArrayLike | Operator, A2: ArrayLike | Operator) -> None:
        first, second = as_operator(A1), as_operator(A2)
        # The values are the factors'; this unit gain carries the dtype and the device.
        dtype = torch.promote_types(first.dtype, second.dtype)
        gain = torch.ones(1, dtype=dtype, device=first.device)
        super().__init__(_product_shape(first.shape, second.shape), gain)
        self.first, self.second = first, second

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return _along_both(self.first, self.second, x, self.second.shape[1])

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return _along_both(self.first.adjoint, self.second.adjoint, y, self.second.shape[0])

    @property
    def has_transform(self) -> bool:
        return self.first.has_transform and self.second.has_transform

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return self.transform(values.real.dtype, normalize)

    def transform(self, precision: torch.dtype, normalize: bool) -> Transform:
        # Not kept here: each factor keeps its own, and knows when that is stale.
        first, second = (part.transform(precision, normalize) for part in (self.first, self.second))
        return _KroneckerTransform(first, second, y_width=self.second.shape[0])


class _KroneckerTransform(Transform):
    def __init__(self, first: Transform, second: Transform, y_width: int) -> None:
        self.first, self.second, self.y_width = first, second, y_width
        self.shape = _product_shape(first.shape, second.shape)
        self.spectrum = first.spectrum.outer(second.spectrum).flatten()
        norms = [factor.column_norms.expand(factor.shape[1]) for factor in (first, second)]
        self.column_norms = norms[0].outer(norms[1]).flatten()

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        half, outside_second = self.second.rotate(y.unflatten(-1, (-1, self.y_width)))
        r, outside_first = self.first.rotate(half.mT)
        return r.mT.flatten(-2), outside_first.sum(-2) + outside_second.sum(-2)

    def forward(self, x: Tensor) -> Tensor:
        return _along_both(self.first.forward, self.second.forward, x, self.second.shape[1])

    def adjoint(self, s: Tensor) -> Tensor:
        return _along_both(self.first.adjoint, self.second.adjoint, s, len(self.second.spectrum))

    def coupling(self, s: Tensor) -> Tensor | None:
        grid = s.unflatten(-1, (-1, len(self.second.spectrum)))
        down, across = self.first.coupling(grid.mT), self.second.coupling(grid)
        if down is None and across is None:
            return None
        total = torch.zeros_like(grid)
        if down is not None:
            total = total + down.mT * self.second.spectrum
        if across is not None:
            total = total + across * self.first.spectrum[:, None]
        return total.flatten(-2)


def _product_shape(first: tuple[int, int], second: tuple[int, int]) -> tuple[int, int]:
    return first[0] * second[0], first[1] * second[1]


def _along_both(down: Map, across: Map, flat: Tensor, width: int) -> Tensor:
    return down(across(flat.unflatten(-1, (-1, width))).mT).mT.flatten(-2)
