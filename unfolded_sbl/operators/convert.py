"""Whatever the user gave for `A`, as an operator."""

import torch
from torch import Tensor

from unfolded_sbl.operators import dense
from unfolded_sbl.operators.base import Operator
from unfolded_sbl.operators.function import from_linear_operator
from unfolded_sbl.operators.matrix_free import is_small
from unfolded_sbl.operators.sparse import Sparse
from unfolded_sbl.tensors import ArrayLike, is_scipy_sparse


def as_operator(A: ArrayLike | Operator) -> Operator:
    """From an array, a sparse matrix, or SciPy's or pylops's `LinearOperator`.

    A small one is written out, and so is a sparse tensor that is being learned.

    Examples:
        >>> import scipy.sparse
        >>> [type(usbl.operators.as_operator(scipy.sparse.eye(n))).__name__ for n in (10, 10**4)]
        ['Dense', 'Sparse']
    """
    if isinstance(A, Operator):
        return A
    if hasattr(A, "matvec"):
        operator = from_linear_operator(A)
        return dense.Dense(operator.matrix()) if operator.has_transform else operator
    if callable(A):
        raise ValueError(
            f"A is a {type(A).__name__}, which has no adjoint and no shape; "
            "give operators.Function(forward, adjoint, shape)"
        )
    if isinstance(A, Tensor):
        is_sparse = A.layout != torch.strided and not A.requires_grad
    else:
        is_sparse = is_scipy_sparse(A)
    return Sparse(A) if is_sparse and A.ndim == 2 and not is_small(A.shape) else dense.Dense(A)
