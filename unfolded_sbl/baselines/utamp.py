"""AMP after a unitary transform. The numbers in comments are the lines of Algorithm 2."""

from torch import Tensor

from unfolded_sbl.baselines.denoisers import Denoiser
from unfolded_sbl.baselines.denoising import solve_with_denoiser
from unfolded_sbl.baselines.inputs import on_one_matrix
from unfolded_sbl.iteration.loop import TOLERANCE
from unfolded_sbl.iteration.problem import Problem, State
from unfolded_sbl.operators import Operator
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import ArrayLike


def utamp(
    A: ArrayLike | Operator,
    y: ArrayLike,
    denoiser: Denoiser,
    noise_variance: ArrayLike,
    max_iter: int = 300,
    tol: float = TOLERANCE,
) -> Result:
    """Algorithm 2. An operator for `A` keeps its factorisation between calls.

    Examples:
        >>> A = np.random.default_rng(0).normal(1, 0.1, size=(100, 200))  # AMP diverges on it
        >>> prior = usbl.baselines.BernoulliGaussian(0.05)
        >>> usbl.baselines.utamp(A, A[:, :10].sum(1), prior, noise_variance=1e-6).x[:2].round(2)
        array([1., 1.])
    """
    batch = on_one_matrix(A, y, noise_variance)
    return solve_with_denoiser(batch, _linear_step, denoiser, max_iter, tol)


def _linear_step(state: State, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    Phi = problem.transform
    tau_p = state.variance.mean(-1, keepdim=True) * Phi.spectrum  # 1, with line 7's average
    p = Phi.forward(state.x) - tau_p * state.s  # 2
    tau_s = 1 / (tau_p + state.noise_variance)  # 3
    s = tau_s * (problem.r - p)  # 4
    tau_q = Phi.shape[1] / (Phi.spectrum * tau_s).sum(-1, keepdim=True)  # 5
    return s, state.x + tau_q * Phi.adjoint(s), tau_q  # 6
