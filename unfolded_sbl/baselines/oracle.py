"""The bound that the paper compares with: an estimator that is told the support."""

import torch

from unfolded_sbl.baselines.inputs import on_one_matrix
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Operator
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.tensors import ArrayLike, as_tensor, dtype_of, in_double


def support_oracle(
    A: ArrayLike | Operator,
    y: ArrayLike,
    support: ArrayLike,
    noise_variance: ArrayLike,
    signal_variance: float = 1.0,
) -> Result:
    """The posterior of `x` when its non-zeros are known to be N(0, `signal_variance`).

    `support` is a mask, `(N,)` or one per sample. `signal_variance=math.inf` gives least squares.

    Examples:
        >>> A, support = [[1.0, 1, 0], [0, 1, 1]], [False, True, False]
        >>> usbl.baselines.support_oracle(A, [2.0, 2], support, noise_variance=1e-6).x.round(2)
        array([0., 2., 0.])
    """
    batch = on_one_matrix(A, y, noise_variance)
    matrix = in_double(batch.operator.matrix().detach())
    matrix = matrix.to(dtype_of(matrix.real.dtype, batch.y.is_complex()))
    mask = (as_tensor(support, "support") != 0).to(matrix.device)
    shape = (*batch.sample_shape, batch.operator.shape[1])
    try:
        masks = iter(mask.broadcast_to(shape).reshape(-1, shape[-1]))
    except RuntimeError:
        raise ValueError(
            f"support must be a mask of shape {shape}, not {tuple(mask.shape)}"
        ) from None
    if noise_variance is None or not signal_variance > 0:
        raise ValueError("the oracle needs a noise_variance, and a signal_variance above 0")

    def solve_tile(tile: Batch) -> Result:
        assert tile.noise_variance is not None
        y, noises = in_double(tile.y), in_double(tile.noise_variance).flatten()
        x = y.new_zeros(len(y), 1, shape[-1])
        variance, precision = torch.zeros_like(x.real), torch.full_like(x.real, torch.inf)
        for i, (sample, noise, kept) in enumerate(zip(y, noises, masks)):
            columns = matrix[:, kept]
            gram = columns.mH @ columns
            gram.diagonal().add_(noise / signal_variance)
            factor, singular = torch.linalg.cholesky_ex(gram)
            inverse = torch.linalg.pinv(gram) if singular else torch.cholesky_inverse(factor)
            x[i, 0, kept] = inverse @ (columns.mH @ sample[0])
            variance[i, 0, kept] = noise * inverse.diagonal().real
            precision[i, 0, kept] = 1 / signal_variance
        x = x.to(tile.y.dtype).to(tile.y.device)
        variance, precision = (part.to(x.real.dtype).to(x.device) for part in (variance, precision))
        zero = torch.zeros_like(tile.noise_variance)
        status, stage = zero.long() + Status.CONVERGED, zero.long() + Stage.MESSAGE_PASSING
        return Result(x, variance, precision, tile.noise_variance, zero, zero.long(), status, stage)

    return batch.solve(solve_tile)
