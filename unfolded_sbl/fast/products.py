"""Products with a dense matrix, by the fastest means at hand."""

from functools import cache
from inspect import unwrap
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from unfolded_sbl.fast import panels
from unfolded_sbl.fast.code import has_compiler
from unfolded_sbl.fast.integers import Known, Rounded
from unfolded_sbl.fast.panels import Panels
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.dense import DenseTransform, dense_product
from unfolded_sbl.operators.matrix_free import Map, on_both_parts
from unfolded_sbl.operators.platform import ALWAYS_FITS, memory_limit
from unfolded_sbl.tensors import DTYPES

PANELS_FROM = 2**21  # multiplications; fewer would not repay the copy and the compilation
PANELS_SHARE = 1 / 16  # of the memory, at most, for each of a matrix's two copies
# Rounding repays its copies of Φ and its compilation from so many rows, and multiplications.
ROUNDED_FROM_ROWS, ROUNDED_FROM = 32, 2**24
EXACT_EVERY = 4  # layers; in between, the error falls by about 30 dB at most
# From this τx on, float32's own rounding would count as noise if one product served several layers.
NEAR_ROUNDING_LEVEL = 1e-9

_products: WeakKeyDictionary[Transform, tuple[Map, Map]] = WeakKeyDictionary()
_rounded: WeakKeyDictionary[Transform, tuple[Rounded, Rounded]] = WeakKeyDictionary()
_by_matrix = WeakTensorKeyDictionary()


class Product:
    """`rows @ matrix` without gradients, for a matrix that is used many times."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.detach().resolve_conj()
        self.panels: Panels | None = None
        self.by_panels = matrix.is_cpu and matrix.dtype in DTYPES and _beats_blas()
        size = matrix.nbytes * (1 + matrix.is_complex())
        if self.by_panels and size > ALWAYS_FITS:
            self.by_panels = size <= PANELS_SHARE * memory_limit()

    def __call__(self, rows: Tensor) -> Tensor:
        K, N = self.matrix.shape
        if rows.is_complex() and not self.matrix.is_complex():
            return on_both_parts(self, rows)
        is_valid = rows.is_cpu and rows.dtype == self.matrix.dtype and rows.shape[-1] == K
        # A single row waits for the matrix as long as a whole tile does.
        repays = max(rows.numel(), panels.TILE_ROWS * K) * N >= PANELS_FROM and rows.numel() > 0
        if not (self.by_panels and is_valid and repays and has_compiler()):
            return rows @ self.matrix
        if self.panels is None:
            self.panels = Panels(self.matrix)
        rows = rows.resolve_conj().resolve_neg().contiguous()
        return self.panels.multiply(rows, rows.new_empty(*rows.shape[:-1], N))


@cache
def _beats_blas() -> bool:
    """MKL is tuned for Intel's processors alone. Older versions of torch do not name theirs."""
    known = torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
    is_tuned = torch.backends.mkl.is_available() and "Intel" in known.get("cpu_name", "")
    return panels.TILE_VECTORS is not None and not is_tuned


def _dense_product(rows: Tensor, matrix: Tensor) -> Tensor:
    if (product := _by_matrix.get(matrix)) is None:
        product = _by_matrix[matrix] = Product(matrix)
    return product(rows)


STAND_INS = {unwrap(dense_product): _dense_product}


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
        return repays and r.real.dtype == torch.float32 and panels.TILE_VECTORS is not None

    def forward(self, x: Tensor) -> Tensor:
        self.count += 1
        if self.count % EXACT_EVERY and not self.tau_x.min() < NEAR_ROUNDING_LEVEL:
            return self.rounded(x, self.known)
        product = self.exact(x)
        self.known.origin.copy_(x)
        self.known.offset.copy_(product)  # the layer overwrites the product itself
        return product
