"""Matrix products by the fastest library at hand."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.dense import DenseTransform

Map = Callable[[Tensor], Tensor]

# Below this many multiplications, calling oneDNN costs more than it saves.
ONEDNN_FROM = 2**21

_products: WeakKeyDictionary[Transform, tuple[Map, Map]] = WeakKeyDictionary()


class Product:
    """`rows @ matrix` without gradients, for a matrix that is used many times.

    In single precision on a CPU it goes to oneDNN, with the matrix packed once.
    """

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix.detach().resolve_conj()
        self.packed: Tensor | None = None
        self.onednn = (
            matrix.is_cpu
            and matrix.real.dtype == torch.float32
            and torch.backends.mkldnn.is_available()
            and torch.backends.cpu.get_cpu_capability().startswith("AVX")
        )

    def __call__(self, rows: Tensor) -> Tensor:
        if rows.dtype != self.matrix.dtype:  # complex rows, as two real halves
            halves = self(torch.stack([rows.real, rows.imag]))
            return torch.complex(halves[0], halves[1])
        if not self.onednn or rows.numel() * self.matrix.shape[1] < ONEDNN_FROM:
            return rows @ self.matrix
        if self.packed is None:
            self.packed = torch.ops.mkldnn._reorder_linear_weight(self._real_form().T, 256)
        flat = rows.resolve_conj().contiguous().view(torch.float32)
        product = torch.ops.mkldnn._linear_pointwise(flat, self.packed, None, "none", [], "")
        return product.view(rows.dtype)

    def _real_form(self) -> Tensor:
        """A real matrix that does the same to interleaved real and imaginary parts."""
        if not self.matrix.is_complex():
            return self.matrix
        return (
            torch.view_as_real(torch.stack([self.matrix, 1j * self.matrix], 1))
            .flatten(2)
            .flatten(0, 1)
        )


def products_of(transform: Transform) -> tuple[Map, Map]:
    """`transform.forward` and `transform.adjoint`, or faster equals."""
    if not isinstance(transform, DenseTransform):
        return transform.forward, transform.adjoint
    if transform not in _products:
        _products[transform] = Product(transform.Phi.T), Product(transform.Phi.conj())
    return _products[transform]
