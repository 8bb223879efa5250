"""Any matrix, through its left singular vectors."""

from copy import copy
from typing import Self

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator, Transform, defining_values, require_memory
from unfolded_sbl.operators.platform import full_precision
from unfolded_sbl.tensors import ArrayLike, abs2, dtype_of, is_concrete, precision_of, safe_norm
from unfolded_sbl.tuned import tuned

GRAM_FROM = 32  # rows; with fewer, the SVD is as quick
# The Gram matrix squares κ. Up to this κ² its eigenvectors cost Φ less than two digits.
GRAM_CONDITION = 1e3
# Columns whose norms differ by more might be rounding errors, which only double precision can tell.
SINGLE_RANGE = 1e8


class Dense(Operator):
    """The matrix `A` of shape `(M, N)`: wide, square, tall or rank-deficient.

    With shape `(B, M, N)` it is a matrix for each of B samples, which go along the first axis.

    Examples:
        >>> A = usbl.operators.Dense(torch.randn(40, 100))  # factorised once, for both calls
        >>> [int(usbl.recover(A, A(x)).x.argmax()) for x in torch.eye(100)[[7, 90]]]
        [7, 90]
    """

    def __init__(self, A: ArrayLike) -> None:
        # Ask before converting: a sparse matrix or a memory map may be far larger in full.
        if len(getattr(A, "shape", ())) == 2 and not torch.compiler.is_compiling():
            require_memory(A.shape, max(4, getattr(getattr(A, "dtype", None), "itemsize", 8)))
        A = defining_values(A, "A", ranks=(2, 3))
        if A.ndim == 3 and is_concrete(A) and (blank := ~A.flatten(1).any(1)).any():
            first = int(blank.nonzero()[0])
            raise ValueError(f"A[{first}] is all zero, so y[{first}] says nothing about x")
        super().__init__((A.shape[-2], A.shape[-1]), A)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return _times(x, values.mT)

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return _times(y, values.conj())

    def matrix(self) -> Tensor:
        return self._values_in(precision_of(self.dtype))

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        return DenseTransform(values, normalize)


class Orthogonal(Dense):
    """Matrices whose rows are orthogonal already, and whose columns keep their norms."""

    def factorise(self, values: Tensor, normalize: bool) -> Transform:
        identity = torch.eye(self.shape[0], dtype=values.dtype, device=values.device)
        return DenseTransform(values, False, identity.expand(*values.shape[:-1], -1))


def matrix_count(operator: Operator) -> int | None:
    """B, if the operator holds a matrix for each sample."""
    per_sample = isinstance(operator, Dense) and operator.values.ndim == 3
    return len(operator.values) if per_sample else None


def select_matrices(operator: Operator, samples: Tensor | slice) -> Operator:
    """The operator of those samples, which keeps their factorisations."""
    if matrix_count(operator) is None:
        return operator
    selected = Dense(operator.values[samples]).to(operator.device, precision_of(operator.dtype))
    if not operator.followed:
        for key, transform in operator._transforms.items():
            assert isinstance(transform, DenseTransform)
            selected._transforms[key] = transform.select(samples)
    return selected


def in_single_precision(operator: Dense) -> tuple["DenseTransform", Tensor] | None:
    """The float32 transform of a wide, well-conditioned matrix, and its columns' norms in full."""
    A = operator.matrix().detach()
    if A.ndim == 3 or A.shape[0] >= A.shape[1]:
        return None
    unit = A[0].abs().amax()  # of any row, since they are alike in a well-conditioned matrix
    A = (A * (1 / unit)).to(dtype_of(torch.float32, A.is_complex()))
    norms = abs2(A).sum(0).sqrt()
    least, most = map(float, norms.aminmax())
    if not most < least * SINGLE_RANGE:
        return None
    with full_precision(A.device):
        U = _gram_vectors(A.mul_(1 / norms))
        return None if U is None else (DenseTransform(A, False, U), unit * norms.double())


class DenseTransform(Transform):
    """With a matrix for each sample, `spectrum` is `(B, 1, K)` and `column_norms` `(B, 1, N)`."""

    def __init__(self, A: Tensor, normalize: bool, U: Tensor | None = None) -> None:
        # A dead sensor says nothing about x, and would pass for one without noise.
        self.live_rows = None
        inspect = normalize and is_concrete(A) and not A.requires_grad and A.ndim == 2
        if inspect and not (A[:, 0].all() or A.any(1).all()):
            self.live_rows = A.any(1).nonzero()[:, 0]
            A = A[self.live_rows]
        M, N = self.shape = (A.shape[-2], A.shape[-1])
        self.column_norms = safe_norm(A, -2) if normalize else torch.ones_like(A.real[..., :1, :1])
        A = A * (1 / self.column_norms) if normalize else A
        self.U = _left_vectors(A) if U is None else U
        self.Phi = self.U.mH @ A
        self.spectrum = abs2(self.Phi).sum(-1)[..., None, :]
        if A.ndim == 2:
            self.spectrum, self.column_norms = self.spectrum[0], self.column_norms[0]
        if normalize and N > 1:
            rounding = (30 * torch.finfo(A.dtype).eps) ** 2 * self.spectrum[..., 0]
            self.rank_one = M == 1 or (inspect and bool(self.spectrum[1] <= rounding))
        self.off_diagonal = None
        if A.requires_grad:
            gram = self.Phi @ self.Phi.mH
            gram = gram - gram.diagonal(dim1=-2, dim2=-1).diag_embed()
            self.off_diagonal = gram - gram.detach()

    def select(self, samples: Tensor | slice) -> Self:
        """The transform of those samples. Without gradients."""
        if self.Phi.ndim == 2:
            return self
        selected = copy(self)
        for name in ("column_norms", "U", "Phi", "spectrum"):
            setattr(selected, name, getattr(self, name)[samples])
        return selected

    def rotate(self, y: Tensor) -> tuple[Tensor, Tensor]:
        y = y if self.live_rows is None else y[..., self.live_rows]
        r = _times(y, self.U.conj())
        if self.U.shape[-2] == self.U.shape[-1]:
            return r, torch.zeros_like(y.real[..., :1])
        # Not ‖y‖² − ‖r‖², which loses a faint noise to rounding.
        return r, abs2(y - _times(r, self.U.mT)).sum(-1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        return _times(x, self.Phi.mT)

    def adjoint(self, s: Tensor) -> Tensor:
        return _times(s.conj(), self.Phi).conj().resolve_conj()

    def columns_at(self, entries: Tensor, dtype: torch.dtype) -> Tensor:
        if self.Phi.ndim == 3:
            return super().columns_at(entries, dtype)
        return self.Phi.index_select(1, entries).T

    def coupling(self, s: Tensor) -> Tensor | None:
        return None if self.off_diagonal is None else _times(s, self.off_diagonal.mT)


def _left_vectors(A: Tensor) -> Tensor:
    M, N = A.shape[-2:]
    if M < N and is_concrete(A) and (U := _gram_vectors(A.detach())) is not None:
        return U
    if 2 * M < N and is_concrete(A):  # the triangle of A = LQ has the same U, and no long V
        A = torch.linalg.qr(A.detach().mH, mode="r").R.mH
    # A tall A that is being learned can turn out of its thin U, so it needs the full one.
    return torch.linalg.svd(A.detach(), full_matrices=A.requires_grad and M > N).U


def _gram_vectors(A: Tensor) -> Tensor | None:
    """The eigenvectors of AAᴴ, in a third of the SVD's time. None where they would be worse."""
    if min(A.shape[-2:]) < GRAM_FROM or A.device.type not in ("cpu", "cuda"):
        return None
    gram = A @ A.mH
    mean = gram.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None]
    limits = torch.finfo(A.dtype)
    if not ((mean > limits.tiny / limits.eps**2) & mean.isfinite()).all():  # squares out of range
        return None
    if (pairs := eigenpairs(gram.div_(mean))) is None:
        return None
    values, vectors = pairs
    return vectors if (values[..., -1] * GRAM_CONDITION > values[..., 0]).all() else None


@tuned
def eigenpairs(gram: Tensor) -> tuple[Tensor, Tensor] | None:
    """In falling order. None may stand for a condition number over `GRAM_CONDITION`."""
    # A Cholesky factor turns most such matrices away for a tenth of the price. The shift is
    # from ‖G‖² / trace G, which is at most the largest eigenvalue.
    shift = abs2(gram).sum(-1).mean(-1, keepdim=True) / GRAM_CONDITION
    if torch.linalg.cholesky_ex(gram - shift.expand(gram.shape[:-1]).diag_embed()).info.any():
        return None
    values, vectors = torch.linalg.eigh(gram)
    return values.flip(-1), vectors.flip(-1)


@tuned
def dense_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """The tuned path keeps a copy of `matrix` for as long as that very object lives."""
    return rows @ matrix


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, also when only one of them is complex, or each row has its own matrix."""
    if matrix.ndim == 3 and rows.ndim != 3:
        if rows.shape[:-1][:1] != matrix.shape[:1]:
            raise ValueError(
                f"A holds {len(matrix)} matrices, so it multiplies shape ({len(matrix)}, ..., "
                f"{matrix.shape[1]}), not {tuple(rows.shape)}"
            )
        product = _times(rows.reshape(len(matrix), -1, rows.shape[-1]), matrix)
        return product.reshape(*rows.shape[:-1], -1)
    if rows.is_complex() and not matrix.is_complex():
        return torch.complex(rows.real.contiguous() @ matrix, rows.imag.contiguous() @ matrix)
    return rows.to(matrix.dtype) @ matrix


def as_operator(A: ArrayLike | Operator) -> Operator:
    """The released path of `operators.as_operator`, which builds on this module."""
    from unfolded_sbl.operators import convert

    return convert.as_operator(A)
