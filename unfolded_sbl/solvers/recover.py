"""The one call: message passing for every sample, and a fallback for those it cannot vouch for."""

from functools import cache, partial

import numpy as np
import torch
from torch import Tensor
from tqdm import trange

from unfolded_sbl.batch import Batch, warn
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.operators import Operator
from unfolded_sbl.problem import Problem, power
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import judge
from unfolded_sbl.solvers.evidence import Dictionary, Sample
from unfolded_sbl.solvers.fallback import MAX_ENTRIES, MAX_WORK, affordable, fall_back
from unfolded_sbl.tensors import ArrayLike, dtype_of

LAYERS = 32


def recover(
    A: ArrayLike | Operator,
    y: ArrayLike,
    joint: bool = False,
    noise_variance: ArrayLike | None = None,
    progress: bool = False,
) -> Result:
    """The best estimate of a sparse `x` from `y = Ax + w`, in any units, with nothing to tune.

    The pretrained network answers first. Each answer is judged on its own, and the doubtful ones
    are solved again with the exact posterior. `result.stage` says which answer was kept. Where
    `A` is too large for that, a doubtful sample's status is not `CONVERGED`, and a warning says so.

    Args:
        A: The matrix `(M, N)`, or an operator, which keeps its factorisation between calls.
        y: Measurements `(..., M)`.
        joint: `y` is `(..., L, M)`, and the L samples share one support.
        noise_variance: One number or one per sample, if it is known.
        progress: Show a progress bar.
    """
    batch = Batch.of(A, y, joint, noise_variance)
    result = batch.solve(partial(_solve_tile, progress=progress), progress)
    if doubtful := int((result.status == Status.MAX_ITER).sum()):
        M, N = batch.operator.shape
        warn(
            f"{doubtful} of {np.prod(batch.sample_shape, dtype=int)} answers are doubtful and have "
            f"status MAX_ITER: at {M}×{N}, A is too large for the fallback, which takes up to "
            f"{MAX_ENTRIES:.0e} entries and min(M, N)²·max(M, N) ≤ {MAX_WORK:.0e}; "
            "split the problem or use a coarser grid"
        )
    return result


def _solve_tile(tile: Batch, progress: bool) -> Result:
    # 1. The network answers every sample.
    problem = Problem.of(tile, normalize=True)
    state = _network(problem.scale.dtype, problem.scale.device).last_state(problem)
    stage = torch.full_like(problem.scale, Stage.MESSAGE_PASSING, dtype=torch.int64)

    # 2. The judge picks out the doubtful ones.
    sound = judge.is_sound(problem, state)
    rows = (~sound | judge.wants_second_opinion(problem, state)).nonzero()[:, 0]

    # 3. The fallback answers those again.
    if len(rows) and affordable(tile.operator.shape):
        guesses = state.x.where(judge.clear_entries(state), 0)[rows]
        x, variance, noise, new_stage = _solve_again(tile.select(rows), guesses, progress)

        # 4. A sound answer gives way only to a far surer one: on roughly sparse signals the
        # network is the better of the two, although a single support looks somewhat surer.
        before = judge.expected_nmse(state.x[rows], state.variance[rows])
        better = ~sound[rows] | (judge.expected_nmse(x, variance) < before / 10)

        def updated(old: Tensor, new: Tensor) -> Tensor:
            return old.index_put((rows[better],), new[better])

        state = state._replace(
            x=updated(state.x, x),
            variance=updated(state.variance, variance),
            gamma=updated(state.gamma, 1 / (power(x) + variance)),
            noise_variance=updated(state.noise_variance, noise),
            epsilon=updated(state.epsilon, torch.zeros_like(noise)),
        )
        stage, sound = updated(stage, new_stage), torch.ones_like(sound)

    status = torch.where(sound, Status.CONVERGED, Status.MAX_ITER)[:, None, None]
    return problem.result(state, torch.full_like(status, LAYERS), status)._replace(stage=stage)


@cache
def _network(precision: torch.dtype, device: torch.device) -> UnfoldedSBL:
    """The weights serve any matrix, so they are loaded once."""
    with torch.inference_mode(False):
        return UnfoldedSBL.pretrained(
            torch.ones(1, 1, dtype=precision, device=device), LAYERS, posterior="utamp"
        )


def _solve_again(
    tile: Batch, guesses: Tensor, progress: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """x, its variance, the noise variance and the stage by the fallback, in normalised units."""
    double = tile._replace(y=tile.y.to(dtype_of(torch.float64, tile.y.is_complex())))
    problem = Problem.of(double, normalize=True)
    Phi = problem.transform
    M, N = Phi.shape
    identity = torch.eye(len(Phi.spectrum), dtype=problem.r.dtype, device=problem.r.device)
    dictionary = Dictionary(_numpy(Phi.adjoint(identity).conj()), M)

    x, variance = torch.zeros_like(guesses), guesses.real.new_empty(len(guesses), 1, N)
    noise_variance = variance.new_empty(len(x), 1, 1)
    stage = torch.empty_like(noise_variance, dtype=torch.int64)
    for i in trange(len(x), desc="fallback", leave=False, disable=not progress):
        known = None if problem.known_noise is None else float(problem.known_noise[i])
        r, outside = _numpy(problem.r[i].T), float(problem.outside[i]) * x.shape[1]
        sample = Sample(dictionary, r, outside, known)
        estimate, stage[i] = fall_back(sample, _numpy(guesses[i].T))
        estimate = sample.restore(estimate)
        x[i], variance[i] = torch.from_numpy(estimate.x.T), torch.from_numpy(estimate.variance)
        noise_variance[i] = estimate.noise_variance
    return x, variance, noise_variance, stage


def _numpy(values: Tensor) -> np.ndarray:
    return values.numpy(force=True)
