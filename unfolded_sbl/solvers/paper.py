"""The paper's algorithm, run to convergence."""

import torch

from unfolded_sbl import fast
from unfolded_sbl.batch import Batch
from unfolded_sbl.epsilon import EpsilonRule, first_epsilon
from unfolded_sbl.layer import UTAMPSBLLayer
from unfolded_sbl.loop import TOLERANCE, iterate
from unfolded_sbl.operators import Operator
from unfolded_sbl.problem import Problem, State, power, warn_unless_unit_scale
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import ArrayLike


def utamp_sbl(
    A: ArrayLike | Operator,
    y: ArrayLike,
    max_iter: int = 300,
    tol: float = TOLERANCE,
    normalize: bool = False,
    *,
    joint: bool = False,
    noise_variance: ArrayLike | None = None,
    epsilon: EpsilonRule = "closed_form",
) -> Result:
    """Algorithm 3 of Luo and Guo. Each sample stops on its own.

    Args:
        A: The matrix `(M, N)`, or an operator, which keeps its factorisation between calls.
        y: Measurements `(..., M)`.
        max_iter: The paper's t_max.
        tol: The paper's δx, a bound on ‖x − previous x‖² / ‖x‖².
        normalize: Work on unit-norm columns and a rescaled `y`, so that units do not matter.
        joint: `y` is `(..., L, M)`, and the L samples share one support.
        noise_variance: One number or one per sample, used in place of line 5.
        epsilon: How ε is set: "closed_form" (line 13), "iterative", or a fixed number.
    """
    layer = UTAMPSBLLayer(epsilon)
    batch = Batch.of(A, y, joint, noise_variance)
    if not normalize:
        warn_unless_unit_scale(batch)

    def solve_tile(tile: Batch) -> Result:
        problem = Problem.of(tile, normalize)
        start = problem.start(first_epsilon(epsilon))
        if normalize:
            start = _start_where_determined(problem, start)
        return problem.result(*iterate(fast.step_of(layer, problem), start, problem, max_iter, tol))

    return batch.solve(solve_tile)


def _start_where_determined(problem: Problem, start: State) -> State:
    """Noiseless data and a tall A of full rank leave only one x, so start those samples from it.

    From anywhere else they would circle it for ever: with no noise, and no zeros in x to shrink
    τx, nothing damps line 2.
    """
    Phi, floor = problem.transform, problem.floor
    (M, N), spectrum = Phi.shape, Phi.spectrum
    full_rank = (
        len(spectrum) == N and spectrum.min() > torch.finfo(floor.dtype).eps * spectrum.max()
    )
    determined = problem.outside <= 1e3 * N * floor
    if problem.known_noise is not None:
        determined &= problem.known_noise <= floor
    if M <= N or not full_rank or not determined.any():
        return start
    x = Phi.adjoint(problem.r / spectrum)
    return start._replace(
        x=x.where(determined, start.x),
        tau_x=floor.where(determined, start.tau_x),
        gamma=(1 / (power(x) + floor)).where(determined, start.gamma),
        noise_variance=floor.where(determined, start.noise_variance),
    )
