"""Vector-stepsize AMP. The numbers in comments are the lines of the paper's Algorithm 1."""

from typing import cast

from torch import Tensor

from unfolded_sbl.baselines.denoisers import Denoiser
from unfolded_sbl.baselines.denoising import solve_with_denoiser
from unfolded_sbl.baselines.inputs import on_one_matrix
from unfolded_sbl.baselines.untransformed import Untransformed, untransformed
from unfolded_sbl.iteration.loop import TOLERANCE
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.operators import Operator
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import ArrayLike


def amp(
    A: ArrayLike | Operator,
    y: ArrayLike,
    denoiser: Denoiser,
    noise_variance: ArrayLike,
    max_iter: int = 300,
    tol: float = TOLERANCE,
) -> Result:
    """Algorithm 1. It needs no SVD, and diverges unless `A` is close to i.i.d. with zero mean.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(100, 200)) / 10
        >>> prior = usbl.baselines.BernoulliGaussian(0.05)
        >>> usbl.baselines.amp(A, A[:, :10].sum(1), prior, noise_variance=1e-6).x[:2].round(2)
        array([1., 1.])
    """
    batch = untransformed(on_one_matrix(A, y, noise_variance))
    return solve_with_denoiser(batch, _linear_step, denoiser, max_iter, tol)


def _linear_step(state: State, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    A, y = cast(Untransformed, problem.transform), problem.r
    tau_p = A.tau_p(state.variance)  # 1
    p = A.forward(state.x) - tau_p * state.s  # 2
    tau_s = 1 / (tau_p + state.noise_variance)  # 3
    s = tau_s * (y - p)  # 4
    tau_q = A.tau_q(tau_s)  # 5
    return s, state.x + tau_q * A.adjoint(s), tau_q  # 6
