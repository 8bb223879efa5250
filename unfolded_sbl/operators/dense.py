"""Any matrix, through its SVD."""

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform, defining_values, require_memory
from unfolded_sbl.tensors import ArrayLike, abs2, is_concrete, precision_of, safe_norm


class Dense(Operator):
    """The matrix `A` of shape `(M, N)`: wide, square, tall or rank-deficient."""

    def __init__(self, A: ArrayLike) -> None:
        # Ask before converting: a sparse matrix or a memory map may be far larger in full.
        if len(getattr(A, "shape", ())) == 2 and not torch.compiler.is_compiling():
            require_memory(A.shape, max(4, getattr(getattr(A, "dtype", None), "itemsize", 8)))
        A = defining_values(A, "A", ranks=(2,))
        super().__init__((A.shape[0], A.shape[1]), A)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return _times(x, values.T)

    def matrix(self) -> Tensor:
        return self._values_in(precision_of(self.dtype))

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return DenseTransform(values, normalize)


class DenseTransform(Transform):
    def __init__(self, A: Tensor, normalize: bool) -> None:
        # A dead sensor says nothing about x, and would pass for one without noise.
        self.live_rows = None
        inspect = normalize and is_concrete(A) and not A.requires_grad
        if inspect and not A.any(1).all():
            self.live_rows = A.any(1).nonzero()[:, 0]
            A = A[self.live_rows]
        M, N = self.shape = (A.shape[0], A.shape[1])
        self.column_norms = safe_norm(A, 0)[0] if normalize else A.real.new_ones(1)
        A = A * (1 / self.column_norms)
        # A tall A that is being learned can turn out of its thin U, so it needs the full one.
        self.U = torch.linalg.svd(A.detach(), full_matrices=A.requires_grad and M > N).U
        self.Phi = self.U.mH @ A
        self.spectrum = abs2(self.Phi).sum(-1)
        if normalize and N > 1:
            rounding = (30 * torch.finfo(A.dtype).eps) ** 2 * self.spectrum[0]
            self.rank_one = M == 1 or (inspect and bool(self.spectrum[1] <= rounding))
        self.off_diagonal = None
        if A.requires_grad:
            gram = self.Phi @ self.Phi.mH
            gram = gram - gram.diagonal().diag()
            self.off_diagonal = gram - gram.detach()

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y if self.live_rows is None else y[..., self.live_rows]
        r = _times(y, self.U.conj())
        if self.U.shape[0] == self.U.shape[1]:
            return r, torch.zeros_like(y.real[..., :1])
        # Not ‖y‖² − ‖r‖², which loses a faint noise to rounding.
        return r, abs2(y - _times(r, self.U.T)).sum(-1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        return _times(x, self.Phi.T)

    def adjoint(self, s: Tensor) -> Tensor:
        return _times(s.conj(), self.Phi).conj().resolve_conj()

    def coupling(self, s: Tensor) -> Tensor | None:
        return None if self.off_diagonal is None else _times(s, self.off_diagonal.T)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, also when only one of them is complex."""
    if rows.is_complex() and not matrix.is_complex():
        return torch.complex(rows.real.contiguous() @ matrix, rows.imag.contiguous() @ matrix)
    return rows.to(matrix.dtype) @ matrix


def as_operator(A: ArrayLike | Operator) -> Operator:
    return A if isinstance(A, Operator) else Dense(A)
