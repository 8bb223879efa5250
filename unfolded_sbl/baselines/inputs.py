"""The baselines' gate for input, which is narrower than the other solvers'."""

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Operator, as_operator
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.tensors import ArrayLike


def on_one_matrix(A: ArrayLike | Operator, y: ArrayLike, noise_variance: ArrayLike) -> Batch:
    operator = as_operator(A)
    if (count := matrix_count(operator)) is not None:
        raise ValueError(
            f"A has shape {(count, *operator.shape)}, but a baseline takes one matrix (M, N) for "
            "all samples; call it once for each matrix, or use recover(A, y)"
        )
    return Batch.of(operator, y, noise_variance=noise_variance)
