"""The two products of a layer, by the fastest means at hand."""

from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.fast import integers
from unfolded_sbl.fast.integers import Known, Rounded
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.dense import DenseTransform
from unfolded_sbl.operators.matrix_free import Map
from unfolded_sbl.operators.packed import Packed as Product

# Rounding repays its copies of Φ and its compilation from so many rows, and multiplications.
ROUNDED_FROM_ROWS, ROUNDED_FROM = 32, 2**24
EXACT_EVERY = 4  # layers; in between, the error falls by 30 dB at most

_exact: WeakKeyDictionary[Transform, tuple[Map, Map]] = WeakKeyDictionary()
_rounded: WeakKeyDictionary[Transform, tuple[Rounded, Rounded]] = WeakKeyDictionary()


def products_of(transform: Transform) -> tuple[Map, Map]:
    """`transform.forward` and `transform.adjoint`, or faster equals."""
    if not isinstance(transform, DenseTransform):
        return transform.forward, transform.adjoint
    if transform not in _exact:
        _exact[transform] = Product(transform.Phi.T), Product(transform.Phi.conj())
    return _exact[transform]


class ExactProducts:
    """Of one run, for those `samples` of the batch that are still in it."""

    def __init__(self, problem: Problem) -> None:
        self.maps = products_of(problem.transform)

    def forward(self, x: Tensor, samples: np.ndarray) -> Tensor:
        return self.maps[0](_of(x, samples))

    def adjoint(self, s: Tensor, samples: np.ndarray) -> Tensor:
        return self.maps[1](_of(s, samples))


class RoundedProducts(ExactProducts):
    """Rounds only what is as small as the error that is left: Φᴴs, and a recent change in Φx.

    So x differs from that of exact products by a share of its own error, at any noise level.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        transform, r = problem.transform, problem.r
        assert isinstance(transform, DenseTransform)
        if transform not in _rounded:
            _rounded[transform] = Rounded(transform.Phi.T), Rounded(transform.Phi.conj())
        self.rounded, self.count = _rounded[transform], 0
        self.known = Known(r.new_zeros(*r.shape[:2], transform.shape[1]), r.new_zeros(r.shape))

    @staticmethod
    def suit(problem: Problem) -> bool:
        transform, r = problem.transform, problem.r
        if not isinstance(transform, DenseTransform) or transform.Phi.dtype != r.dtype:
            return False
        rows = r.shape[0] * r.shape[1]
        repays = rows >= ROUNDED_FROM_ROWS and rows * transform.Phi.numel() >= ROUNDED_FROM
        return repays and r.real.dtype == torch.float32 and integers.ROWS_AT_ONCE is not None

    def forward(self, x: Tensor, samples: np.ndarray) -> Tensor:
        self.count += 1
        if self.count % EXACT_EVERY:
            return self.rounded[0](x, samples, self.known)
        product = super().forward(x, samples)
        self.known.origin.copy_(x)
        self.known.offset.index_copy_(0, torch.from_numpy(samples), product)
        return product

    def adjoint(self, s: Tensor, samples: np.ndarray) -> Tensor:
        return self.rounded[1](s, samples)


def _of(values: Tensor, samples: np.ndarray) -> Tensor:
    """Samples keep their order for as long as none has left."""
    is_whole = len(samples) == len(values)
    return values if is_whole else values.index_select(0, torch.from_numpy(samples))
