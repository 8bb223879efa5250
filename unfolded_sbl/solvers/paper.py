"""The paper's algorithm, run to convergence."""

from unfolded_sbl import fast
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.screening import solve_screened
from unfolded_sbl.iteration.closed_forms import rank_one_answer, start_where_determined
from unfolded_sbl.iteration.epsilon import EpsilonRule, first_epsilon
from unfolded_sbl.iteration.loop import TOLERANCE, iterate
from unfolded_sbl.iteration.problem import Problem, warn_unless_unit_scale
from unfolded_sbl.layer import UTAMPSBLLayer
from unfolded_sbl.operators import Operator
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

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(40, 100))
        >>> usbl.utamp_sbl(A, 3 * A[:, 7] - 2 * A[:, 90], normalize=True).x[[7, 90]].round(2)
        array([ 3., -2.])
    """
    layer = UTAMPSBLLayer(epsilon)
    batch = Batch.of(A, y, joint, noise_variance)
    if not normalize:
        warn_unless_unit_scale(batch)

    def solve_tile(tile: Batch) -> Result:
        problem = Problem.of(tile, normalize)
        start = problem.start(first_epsilon(epsilon))
        if normalize:
            start = start_where_determined(problem, start)
        step = fast.step_of(layer, problem) if problem.is_plain else layer
        step = rank_one_answer if problem.transform.rank_one else step
        return problem.result(*iterate(step, start, problem, max_iter, tol))

    return solve_screened(batch, solve_tile) if normalize else batch.solve(solve_tile)
