"""`A` as it is, for the algorithms that make no unitary transform and so need no SVD."""

import torch
from torch import Tensor

from unfolded_sbl.batch import Batch
from unfolded_sbl.operators.dense import Dense, DenseTransform
from unfolded_sbl.tensors import abs2, safe_norm


class Untransformed(DenseTransform):
    """U = I and Φ = A, multiplied as in the other solvers. `spectrum` is the rows' energy."""

    def __init__(self, A: Tensor, normalize: bool) -> None:
        self.shape = (A.shape[0], A.shape[1])
        self.column_norms = safe_norm(A, 0)[0] if normalize else A.real.new_ones(1)
        self.Phi = A / self.column_norms
        self.squared = abs2(self.Phi).contiguous()
        self.spectrum = self.squared.sum(-1)

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return y, torch.zeros_like(y.real[..., :1])

    def tau_p(self, tau_x: Tensor) -> Tensor:
        """`|A|² τx`."""
        return tau_x @ self.squared.T

    def tau_q(self, tau_s: Tensor) -> Tensor:
        """`1 / (|Aᴴ|² τs)`: huge, but finite, for a zero column."""
        precision, limits = tau_s @ self.squared, torch.finfo(tau_s.dtype)
        return 1 / (precision + limits.eps**2 * precision.mean(-1, keepdim=True))


class _Unfactorised(Dense):
    def factorise(self, values: Tensor, normalize: bool) -> Untransformed:
        return Untransformed(values, normalize)


def untransformed(batch: Batch) -> Batch:
    """The same input, whose `Problem` will hold `y` and `A` themselves."""
    return batch._replace(operator=_Unfactorised(batch.operator.matrix().detach()))
