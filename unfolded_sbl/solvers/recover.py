"""The one call: it picks the posterior, checks each answer, and solves the doubtful ones again."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from unfolded_sbl.fast import fused_formulas
from unfolded_sbl.gate.batch import Batch, Fields, overwritten, warn
from unfolded_sbl.gate.noise import solve_whitened, without_mask
from unfolded_sbl.gate.screening import screened
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.iteration.coherence import is_coherent
from unfolded_sbl.iteration.loop import require_count
from unfolded_sbl.iteration.problem import Problem, State, power
from unfolded_sbl.iteration.settling import Headway, StopRule, has_settled
from unfolded_sbl.operators import Dense, Function, Operator
from unfolded_sbl.posteriors.cholesky import MAX_ENTRIES, MAX_WORK, is_affordable
from unfolded_sbl.pretrained import is_best_left_unwritten
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import bases, blocks, checks, exact, matrix_free, precision, rivals
from unfolded_sbl.solvers.networks import shipped
from unfolded_sbl.solvers.patches import in_patches
from unfolded_sbl.solvers.pyramids import in_sub_bands
from unfolded_sbl.solvers.shortlist import sharpened
from unfolded_sbl.solvers.snapshots import discounted
from unfolded_sbl.tensors import ArrayLike, is_plain


def recover(
    A: ArrayLike | Operator,
    y: ArrayLike,
    joint: bool = False,
    noise_variance: ArrayLike | None = None,
    progress: bool = False,
    *,
    grid: int | Sequence[int] | None = None,
    groups: ArrayLike = None,
    positive: bool = False,
    real: bool = False,
    max_sources: int | None = None,
    noise_covariance: ArrayLike = None,
) -> Result:
    """The best estimate of a sparse `x` from `y = Ax + w`, in any units, with nothing to tune.

    Message passing answers first, where `A` suits it. Each answer is checked on its own, and the
    doubtful ones are solved again with the exact posterior. `result.stage` says which was kept.

    Args:
        A: The matrix `(M, N)`, one for each sample `(B, M, N)`, or an operator, which keeps its
            factorisation between calls.
        y: Measurements `(..., M)`. In a NumPy masked array, the masked ones are missing.
        joint: `y` is `(..., L, M)`, and the L samples share one support.
        noise_variance: One number or one per sample, if it is known.
        progress: Show a progress bar.
        grid: The shape in which x is laid out, if neighbours may be alike.
        groups: A length, or N labels, of entries that are zero together.
        positive: x ≥ 0.
        real: x is real although `A` or `y` is complex.
        max_sources: At most this many entries, or groups, are non-zero.
        noise_covariance: `(M,)` or `(M, M)`, known up to a factor. It may be singular.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(40, 100))
        >>> result = usbl.recover(A, 3 * A[:, 7] - 2 * A[:, 90])
        >>> np.flatnonzero(result.probability > 0.5), result.x[[7, 90]].round(2)
        (array([ 7, 90]), array([ 3., -2.]))
    """
    if max_sources is not None:
        require_count(max_sources, "max_sources")
    y, present = without_mask(y)
    batch = Batch.of(A, y, joint, noise_variance)
    structure = Structure.of(batch.operator.shape[1], grid=grid, groups=groups, positive=positive)
    solver = partial(_unrecorded, max_sources=max_sources)
    result = solve_whitened(batch, present, noise_covariance, structure, real, solver, progress)
    if doubtful := int((result.status == Status.MAX_ITER).sum()):
        warn(
            f"{doubtful} of {np.prod(batch.sample_shape, dtype=int)} answers are doubtful and have "
            "status MAX_ITER: conjugate gradients did not settle, or columns are nearly parallel, "
            f"and A is too large for the exact fallback, which takes up to {MAX_ENTRIES:.0e} "
            f"entries and min(M, N)²·max(M, N) ≤ {MAX_WORK:.0e}, or less in a basis; split the "
            "problem or use a coarser grid"
        )
    return result


@fused_formulas()
def _unrecorded(batch: Batch, progress: bool, max_sources: int | None) -> Fields:
    """Inference mode saves a tenth of a small call, but a user's operator might need autograd."""
    kinds = {type(part) for part in batch.operator.modules()}
    is_built_in = all(kind.__module__.startswith("unfolded_sbl.") for kind in kinds)
    if not is_built_in or Function in kinds or not is_plain(batch.y):
        return _solve(batch, progress, max_sources)
    with torch.inference_mode():
        fields = _solve(batch, progress, max_sources)
    # Ordinary tensors on the same memory, which the user may change or differentiate.
    return {name: f.new_empty(0).set_(f) for name, f in fields.items()}  # type: ignore[call-overload]


def _solve(batch: Batch, progress: bool, max_sources: int | None) -> Fields:
    once = partial(_solve_once, progress=progress, max_sources=max_sources)
    if max_sources is not None:
        return once(batch)
    fields = discounted(batch, once)
    if batch.in_basis and _is_small(batch):
        return bases.reconsidered(batch, fields, progress)
    return fields


def _solve_once(batch: Batch, progress: bool, max_sources: int | None) -> Fields:
    def solve_tile(tile: Batch) -> Fields:
        result = _solve_tile(tile, max_sources, progress)
        if max_sources is None:
            result = blocks.reconsidered(tile, result, progress)
        return result.everything()

    if max_sources is None and is_best_left_unwritten(batch.operator):
        return bases.by_conjugate_gradients(batch, progress)
    if max_sources is not None or precision.single_copy(batch) is None:
        return screened(batch, lambda part: part.by_tiles(solve_tile, progress))
    # A matrix that has such a copy has full rank and no faint column: nothing to screen.
    return batch.by_tiles(
        partial(precision.single_first, quick=_quick, careful=solve_tile), progress
    )


def _quick(problem: Problem) -> tuple[Result, torch.Tensor]:
    def can_stop(now: Headway) -> Any:
        return has_settled(now) | (now.noise_variance <= precision.QUIET)

    _, result, sound = _pass_messages(problem, can_stop)
    return result, sound & ~checks.may_be_dense(problem, result)


def _is_small(batch: Batch) -> bool:
    M, N = batch.operator.shape
    # A matrix is factorised either way, which leaves a tall one as small as a square one.
    return is_affordable((min(M, N) if isinstance(batch.operator, Dense) else M, N))


def _solve_tile(tile: Batch, max_sources: int | None, progress: bool) -> Result:
    if not _is_small(tile):
        return _strongest(_too_large(tile, progress), tile, max_sources)
    problem = Problem.of(tile, normalize=True)
    Phi = problem.transform
    unsuited = min(Phi.shape) < checks.TINY or is_coherent(Phi, tile.y.dtype)
    if len(tile.y) and (unsuited or max_sources is not None):
        return _strongest(_carefully(tile, None, max_sources, progress), tile, max_sources)

    state, result, sound = _pass_messages(problem)
    dense, result = sound & checks.may_be_dense(problem, result), problem.in_units(result)
    if len(rows := dense.nonzero()[:, 0]):
        again = exact.ridge(tile.select(rows))
        better = again.variance.sum((1, 2)) < result.variance[rows].sum((1, 2))
        result = overwritten(result, rows, again, better)
    if tile.redundant:  # what was called noise may be a dense x without any
        sound &= checks.stands_out(problem, state) | checks.is_blank(problem)
    rows = (~sound | checks.wants_second_opinion(problem, state)).nonzero()[:, 0]
    if len(rows) == 0:
        return result
    again = _carefully(tile.select(rows), checks.clear_entries(state)[rows], None, progress)
    before, after = (checks.expected_nmse(r.x, r.variance) for r in (result, again))
    return overwritten(
        result, rows, again, ~sound[rows] | (after < checks.FAR_SURER * before[rows])
    )


def _carefully(
    tile: Batch, guess: torch.Tensor | None, max_sources: int | None, progress: bool
) -> Result:
    if max_sources is None and bases.skips_exact_layers(tile):
        return matrix_free.solve(tile, progress)
    return exact.solve(tile, guess, max_sources)


def _too_large(tile: Batch, progress: bool) -> Result:
    """Conjugate gradients stand in for the Cholesky factor."""
    # In a basis the columns' norms differ from band to band, which one τq cannot follow.
    if not tile.operator.has_transform or tile.in_basis:
        return _from_products(tile, progress)
    problem = Problem.of(tile, normalize=True)
    if (coupled := checks.is_nearest_a_coupled_column(problem)).all():
        return _from_products(tile, progress)
    _, result, sound = _pass_messages(problem)
    result = problem.in_units(result)
    rows = (~sound | coupled).nonzero()[:, 0]
    if len(rows) == 0:
        return result
    return overwritten(result, rows, _from_products(tile.select(rows), progress))


def _from_products(tile: Batch, progress: bool) -> Result:
    """One twin and a search for spikes cost the least. Many twins take what is left in doubt."""

    def with_many_twins(part: Batch) -> Result:
        return _with_spikes_searched(part, matrix_free.with_many_twins(part, progress), progress)[0]

    result, in_basis = in_sub_bands(tile, partial(matrix_free.solve, progress=progress))
    result, searched = _with_spikes_searched(tile, result, progress)
    return rivals.reconsidered(tile, result, ~searched & ~in_basis, with_many_twins)


def _with_spikes_searched(
    tile: Batch, result: Result, progress: bool
) -> tuple[Result, torch.Tensor]:
    """`result`, and a mask `(B,)` of the answers that were solved again."""
    result, patched = in_patches(tile, result, progress)
    result = sharpened(tile, result, ~patched)
    return result, patched | (result.stage != Stage.EXACT_SBL).flatten()


def _pass_messages(
    problem: Problem, rule: StopRule = has_settled
) -> tuple[State, Result, torch.Tensor]:
    """The network's last state, its answer in the problem's units, and if it is sound."""
    network = shipped("utamp", problem)
    state, layers = network.settled_state(problem, rule)
    result = network.report(problem, state, residual := problem.residual(state.x))
    sound = checks.is_sound(problem, state, residual) & (result.status != Status.DIVERGED).flatten()
    status = result.status.clamp(min=Status.MAX_ITER).masked_fill(
        sound[:, None, None], Status.CONVERGED
    )
    return state, result._replace(iterations=layers, status=status), sound


def _strongest(result: Result, tile: Batch, count: int | None) -> Result:
    """With all but the `count` surest entries, or groups, at zero."""
    if count is None:
        return result
    significance = power(result.x) / (result.variance + torch.finfo(result.variance.dtype).tiny)
    x = result.x * tile.structure.strongest(significance, count)
    return result._replace(x=x, variance=result.variance + power(result.x - x))
