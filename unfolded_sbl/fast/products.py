"""The two products of a layer, by the fastest means at hand."""

from weakref import WeakKeyDictionary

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
EXACT_EVERY = 4  # layers; in between, the error falls by about 30 dB at most
# From this τx on, float32's own rounding would count as noise if one product served several layers.
NEAR_ROUNDING_LEVEL = 1e-9

_products: WeakKeyDictionary[Transform, tuple[Map, Map]] = WeakKeyDictionary()
_rounded: WeakKeyDictionary[Transform, tuple[Rounded, Rounded]] = WeakKeyDictionary()


def products_of(transform: Transform) -> tuple[Map, Map]:
    """`transform.forward` and `transform.adjoint`, or faster equals."""
    if not isinstance(transform, DenseTransform):
        return transform.forward, transform.adjoint
    if transform not in _products:
        _products[transform] = Product(transform.Phi.T), Product(transform.Phi.conj())
    return _products[transform]


class RoundedProducts:
    """For one run. It rounds only what is as small as the error: Φᴴs, and a recent change in Φx.

    So x differs from that of exact products by a share of its own error, at any noise level.
    """

    def __init__(self, problem: Problem, tau_x: Tensor) -> None:
        """The run keeps `tau_x` up to date."""
        transform, r = problem.transform, problem.r
        assert isinstance(transform, DenseTransform)
        if transform not in _rounded:
            _rounded[transform] = Rounded(transform.Phi.T), Rounded(transform.Phi.conj())
        (self.rounded, self.adjoint), self.exact = _rounded[transform], products_of(transform)[0]
        self.known = Known(r.new_zeros(*r.shape[:2], transform.shape[1]), r.new_zeros(r.shape))
        self.tau_x, self.count = tau_x, 0

    @staticmethod
    def suit(problem: Problem) -> bool:
        transform, r = problem.transform, problem.r
        if not isinstance(transform, DenseTransform) or transform.Phi.dtype != r.dtype:
            return False
        rows = r.shape[0] * r.shape[1]
        repays = rows >= ROUNDED_FROM_ROWS and rows * transform.Phi.numel() >= ROUNDED_FROM
        return repays and r.real.dtype == torch.float32 and integers.ROWS_AT_ONCE is not None

    def forward(self, x: Tensor) -> Tensor:
        self.count += 1
        if self.count % EXACT_EVERY and not self.tau_x.min() < NEAR_ROUNDING_LEVEL:
            return self.rounded(x, self.known)
        product = self.exact(x)
        self.known.origin.copy_(x)
        self.known.offset.copy_(product)  # the layer overwrites the product itself
        return product
