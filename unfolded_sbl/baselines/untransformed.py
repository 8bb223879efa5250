"""`A` as it is, for the algorithms that make no unitary transform and so need no SVD."""

import torch
from torch import Tensor

from unfolded_sbl.fast import Product
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Dense, Transform
from unfolded_sbl.tensors import abs2, safe_norm


class Untransformed(Transform):
    """U = I and Φ = A, multiplied as in the other solvers. `spectrum` is the rows' energy."""

    def __init__(self, A: Tensor, normalize: bool) -> None:
        self.shape = (A.shape[0], A.shape[1])
        self.column_norms = safe_norm(A, 0)[0] if normalize else A.real.new_ones(1)
        A = A / self.column_norms
        squared = abs2(A).contiguous()
        self.spectrum = squared.sum(-1)
        self._forward, self._adjoint = Product(A.T), Product(A.conj())
        self._squared_forward, self._squared_adjoint = Product(squared.T), Product(squared)

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def forward(self, x: Tensor) -> Tensor:
        return self._forward(x)

    def adjoint(self, s: Tensor) -> Tensor:
        return self._adjoint(s)

    def tau_p(self, tau_x: Tensor) -> Tensor:
        """`|A|² τx`."""
        return self._squared_forward(tau_x)

    def tau_q(self, tau_s: Tensor) -> Tensor:
        """`1 / (|Aᴴ|² τs)`: huge, but finite, for a zero column."""
        precision, limits = self._squared_adjoint(tau_s), torch.finfo(tau_s.dtype)
        return 1 / (precision + limits.eps**2 * precision.mean(-1, keepdim=True))


class _Unfactorised(Dense):
    def factorise(self, values: Tensor, normalize: bool) -> Untransformed:
        return Untransformed(values, normalize)


def untransformed(batch: Batch) -> Batch:
    """The same input, whose `Problem` will hold `y` and `A` themselves."""
    return batch._replace(operator=_Unfactorised(batch.operator.matrix().detach()))
