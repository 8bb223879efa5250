"""A sparse matrix that is never written out."""

from functools import partial
from typing import Any

import numpy as np
import scipy  # which loads its parts on first use
import torch
from torch import Tensor

from unfolded_sbl.operators.matrix_free import MatrixFree, linear, on_both_parts
from unfolded_sbl.tensors import as_tensor, dtype_of, precision_of


class Sparse(MatrixFree):
    """A copy of a SciPy or torch sparse matrix. SciPy multiplies by it, on the CPU.

    Examples:
        >>> usbl.operators.Sparse(torch.eye(3).to_sparse())(torch.arange(3.0))
        tensor([0., 1., 2.])
    """

    def __init__(self, A: Any) -> None:
        device = A.device if isinstance(A, Tensor) else None
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A must be 2-D and not empty, but has shape {tuple(A.shape)}")
        if isinstance(A, Tensor):
            A = A.detach().cpu().to_sparse_coo().coalesce()
            stored = as_tensor(A.values(), "A").numpy(force=True)
            A = scipy.sparse.coo_array((stored, tuple(A.indices().numpy())), tuple(A.shape))
        # Compressed along the longer side, so that both products jump about in the shorter vector.
        compressed = scipy.sparse.csc_array if A.shape[0] < A.shape[1] else scipy.sparse.csr_array
        A = compressed(A, copy=True)
        A.sum_duplicates()
        data = as_tensor(A.data, "A")
        if not data.isfinite().all():
            entries = A.tocoo()
            i = np.argmin(np.isfinite(entries.data))
            raise ValueError(
                f"A must be finite, but A[{entries.row[i]}, {entries.col[i]}] is {entries.data[i]}"
            )
        if not data.any():
            raise ValueError("A is all zero, so y says nothing about x")
        super().__init__((int(A.shape[0]), int(A.shape[1])), data.dtype, device)
        index = np.int32 if max(A.nnz, *A.shape) < 2**31 else np.int64
        indices = (each.astype(index, copy=False) for each in (A.indices, A.indptr))
        self.entries = compressed((data.numpy(), *indices), A.shape)

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return linear(partial(_times, self.entries), self._adjoint_times, x)

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return linear(self._adjoint_times, partial(_times, self.entries), y)

    def column_norms(self) -> Tensor:
        """1 for an empty column."""
        A = abs(self.entries)
        peak = A.data.max()
        A.data = np.square(A.data / peak, dtype=float)
        norms = torch.from_numpy(peak * np.sqrt(A.sum(0)))
        return norms.masked_fill(norms == 0, peak)

    def grams(self, columns: np.ndarray, unit: float) -> Tensor:
        """AᴴA / unit² among each row of `columns (P, n)`: `(P, n, n)`, in double on the CPU."""
        A = self.entries.tocsc().astype(np.result_type(self.entries.dtype, float), copy=False)
        parts = (A[:, each] / unit for each in columns)
        return torch.from_numpy(np.stack([(part.T.conj() @ part).toarray() for part in parts]))

    def scaled_to_single(self, gains: Tensor) -> "Sparse":
        """In single precision, with each column times a gain that brings it into that range."""
        A, each = self.entries, gains.expand(self.shape[1]).numpy(force=True)
        each = each.repeat(np.diff(A.indptr)) if A.format == "csc" else each[A.indices]
        data = (A.data * each).astype("complex64" if self.dtype.is_complex else "float32")
        return Sparse(type(A)((data, A.indices, A.indptr), A.shape)).to(self.device)

    def _adjoint_times(self, y: Tensor) -> Tensor:
        return _times(self.entries.T, y.conj()).conj().resolve_conj()


def _times(A: Any, x: Tensor) -> Tensor:
    is_complex = A.dtype.kind == "c"
    if x.is_complex() and not is_complex:
        return on_both_parts(partial(_times, A), x)
    rows = x.reshape(-1, x.shape[-1]).numpy(force=True)
    y = torch.empty(len(rows), A.shape[0], dtype=dtype_of(precision_of(x.dtype), is_complex))
    # SciPy's product with one vector is faster, for each, than its product with a few.
    for target, row in zip(y.numpy(), rows):
        target[:] = A @ row
    return y.to(x.device).reshape(*x.shape[:-1], A.shape[0])
