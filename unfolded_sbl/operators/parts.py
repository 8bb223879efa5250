"""Operators and transforms that are cut from others, or rearranged."""

from weakref import WeakKeyDictionary

import scipy  # which loads its parts on first use
import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform
from unfolded_sbl.operators.dense import Dense
from unfolded_sbl.operators.matrix_free import MatrixFree
from unfolded_sbl.operators.product import Product
from unfolded_sbl.operators.sparse import Sparse
from unfolded_sbl.tensors import precision_of

_REAL_FORMS: WeakKeyDictionary[Operator, Operator] = WeakKeyDictionary()


def real_form(operator: Operator) -> Operator:
    """For a real x: the real parts of `Ax`, then its imaginary parts."""
    if not isinstance(operator, Dense | Sparse):
        return _RealForm(operator)
    stacked = _REAL_FORMS.get(operator)
    if stacked is None or (stacked.device, stacked.dtype) != (
        operator.device,
        precision_of(operator.dtype),
    ):
        stacked = _stacked(operator)
        if not operator.followed:  # so that it is copied and factorised once
            _REAL_FORMS[operator] = stacked
    return stacked


def _stacked(operator: Dense | Sparse) -> Operator:
    """A matrix of the same kind, which then still knows its columns' norms."""
    if isinstance(operator, Sparse):
        parts = [operator.entries.real, operator.entries.imag]
        return Sparse(scipy.sparse.vstack(parts)).to(operator.device, precision_of(operator.dtype))
    A = operator.matrix() + 0j
    return Dense(torch.cat([A.real, A.imag], -2))


class _RealForm(MatrixFree):
    def __init__(self, whole: Operator) -> None:
        M, N = whole.shape
        super().__init__((2 * M, N), precision_of(whole.dtype), whole.device)
        self.whole, self.layout = whole, whole.layout
        self.followed = any(part.followed for part in self.modules() if isinstance(part, Operator))

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        y = self.whole(x) + 0j
        return torch.cat([y.real, y.imag], -1)

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        whole, y = self.whole, torch.complex(*y.chunk(2, -1))
        if isinstance(whole, Product) and not whole.right.dtype.is_complex:  # half of its work
            return whole.right.adjoint(whole.left.adjoint(y).real)
        return whole.adjoint(y).real


class SomeRows(Transform):
    """`whole` with only these rows of Φ, as if `A` had no others."""

    def __init__(self, whole: Transform, rows: Tensor) -> None:
        self.whole, self.rows, self.shape = whole, rows, (len(rows), whole.shape[1])
        self.spectrum, self.column_norms = whole.spectrum[rows], whole.column_norms

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        r, outside = self.whole.rotate(y)
        return r[..., self.rows], torch.zeros_like(outside)

    def forward(self, x: Tensor) -> Tensor:
        return self.whole.forward(x)[..., self.rows]

    def adjoint(self, s: Tensor) -> Tensor:
        full = s.new_zeros(*s.shape[:-1], len(self.whole.spectrum))
        return self.whole.adjoint(full.index_copy(-1, self.rows, s))
