"""The pretrained matrix-free layer, run on each sample until its answer stands still."""

import math
from collections.abc import Iterator
from functools import cache
from typing import cast

import torch
from torch import Tensor

from unfolded_sbl.fast import fused_formulas
from unfolded_sbl.gate.batch import Batch, Fields, assemble
from unfolded_sbl.gate.progress import Bar, patient_bar
from unfolded_sbl.gate.screening import NEEDED
from unfolded_sbl.iteration.loop import iterate_until, keep, status_of
from unfolded_sbl.iteration.problem import Problem, energy, power
from unfolded_sbl.layer import CGLayer
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.posteriors.cg import FAINT, MOST_STEPS, descend
from unfolded_sbl.posteriors.products import PARALLEL, Products
from unfolded_sbl.pretrained import FOLDER, MANY_TWINS
from unfolded_sbl.priors.local import WELL_CONDITIONED, LocalState
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers.levelling import also_levelled
from unfolded_sbl.solvers.precision import QUIET
from unfolded_sbl.tensors import dtype_of, safe_norm

MOST_LAYERS = 100
# A run that still needs all its steps by then will not settle, and one with many twins wanders.
MOST_FULL_LAYERS = 20
# A layer that moves x by this share of its expected squared error changes that by about 0.05 dB.
SETTLED = 5e-3
# The error, relative to ‖x‖², below which there is nothing to gain even without noise.
EXACT = 1e-9
# A real x is worth trying if the imaginary part of Aᴴy has under this share of its energy.
NEARLY_REAL = 0.1
# It is refuted by this many times the evidence that chance gives. At twice, an imaginary part is as
# large as the error of estimating it.
REFUTING = 2
# Rows beyond N, for the residual of least squares to tell the noise within a factor of 2.
SPARE_ROWS = 20
# A prior that holds back under this share of the entries leaves the problem to least squares.
IDLE = 0.02
FEW = 0.15  # and up to this share, those entries alone can hold σ² up
# The tolerance and the most steps of least squares, for a first look and for a full answer. On an
# ill-conditioned A the gains come in bursts, and a looser tolerance would stop in a lull.
GLANCE, THOROUGH = (1e-4, 50), (1e-6, 3000)


@fused_formulas()
def solve(tile: Batch, progress: bool) -> Result:
    """In the user's units. `MAX_ITER` marks an answer that is still moving, or has a rival."""
    with patient_bar(progress, desc="conjugate gradients", unit=" layers") as bar:
        fields = also_levelled(tile, lambda part: assemble(len(part.y), _answers(part, bar)))
    return Result.of(**fields)


def with_many_twins(tile: Batch, progress: bool) -> Result:
    """The same for nearly parallel columns, at several times the cost."""
    tile = tile._replace(twins=_network(True, tile.y.device).twins)
    return Result.of(**tile.by_tiles(lambda part: solve(part, progress).everything()))


def _answers(tile: Batch, bar: Bar) -> Iterator[tuple[Tensor, Fields]]:
    """For some rows at a time. A real x halves the unknowns, so that is tried first."""
    left = torch.ones(len(tile.y), dtype=torch.bool, device=tile.y.device)
    if (matrix_count(tile.operator) or 1) > 1:  # `Products` cannot drop a finished sample's matrix
        for row in left.nonzero():
            yield row, assemble(1, _answers(tile.select(row), bar))
        return
    network = _network(tile.twins > 1, tile.y.device)
    if tile.y.is_complex() and len(rows := _may_be_real(tile).nonzero()[:, 0]):
        problem, state = _run(network, tile.select(rows).knowing(tile.structure, real=True), bar)
        fields = _report(network, problem, state)
        left[rows] = _has_an_imaginary_part(problem, state)
        x, noise = fields["x"].to(tile.y.dtype), 2 * fields["noise_variance"]
        yield rows, fields | {"x": x, "noise_variance": noise}
    if left.any() or not len(left):
        rows = left.nonzero()[:, 0]
        yield rows, _report(network, *_run(network, tile.select(rows), bar))


def _run(network: UnfoldedSBL, tile: Batch, bar: Bar) -> tuple[Problem, LocalState]:
    """In single precision for as long as σ² hides the difference."""
    layer, problem = cast(CGLayer, network.layers[0]), network.pose(tile)

    def settle(state: LocalState, problem: Problem, least_noise: float) -> LocalState:
        def is_done(count: int, before: LocalState, state: LocalState) -> Tensor:
            going = (state.change > SETTLED) & state.change.isfinite()
            is_cheap = (state.steps < MOST_STEPS) & (network.twins == 1)
            most = torch.where(is_cheap, MOST_LAYERS, MOST_FULL_LAYERS)
            return ~going | (state.noise < least_noise) | (state.depth >= most)

        return iterate_until(is_done, step, state, problem, MOST_LAYERS)[0]

    def step(before: LocalState, problem: Problem) -> LocalState:
        state = layer.step(before, problem, MOST_STEPS)
        bar.update()
        return state._replace(change=_change(before, state))

    if problem.scale.dtype == torch.float32:
        return problem, settle(layer.start(problem), problem, 0)
    single = _in_single_precision(problem)
    state = settle(layer.start(single), single, QUIET)
    state = LocalState(*(_cast(field, torch.float64) for field in state))
    if (quiet := (state.noise < QUIET).flatten()).any():
        for field, finer in zip(state, settle(keep(state, quiet), keep(problem, quiet), 0)):
            field[quiet] = finer
    return problem, state._replace(noise_variance=problem.noise_or(state.noise_variance))


def _change(before: LocalState, state: LocalState) -> Tensor:
    """How far a layer has moved x, or is about to, as a share of its expected squared error."""
    error, size = state.variance.sum(-1, keepdim=True), energy(state.x) + 1
    # x can stand still with more to come: while σ² falls, as far as that is part of τq,
    falling = (state.noise / before.noise).log().abs() / state.stiffness.clamp(min=1)
    # or when conjugate gradients were cut short.
    ahead = falling.square() + (state.steps == MOST_STEPS)
    return (energy(state.x - before.x) + ahead * error) / (error + EXACT * size)


def _in_single_precision(problem: Problem) -> Problem:
    A, noise = cast(Products, problem.transform), problem.known_noise
    return problem._replace(
        transform=A.in_single_precision(),
        r=_cast(problem.r, torch.float32),
        outside=problem.outside.float(),
        floor=torch.full_like(problem.floor, torch.finfo(torch.float32).eps ** 2).float(),
        scale=torch.ones_like(problem.scale).float(),
        known_noise=None if noise is None else noise.clamp(max=1 / QUIET).float(),
    )


def _cast(values: Tensor, precision: torch.dtype) -> Tensor:
    return values.to(dtype_of(precision, values.is_complex()))


def _report(network: UnfoldedSBL, problem: Problem, state: LocalState) -> Fields:
    doubtful = torch.zeros_like(state.change, dtype=torch.bool)
    if len(rows := _may_hide_in_noise(problem, state)):
        checked, doubtful[rows] = _against_least_squares(keep(problem, rows), keep(state, rows))
        state = LocalState(*(old.index_put((rows,), new) for old, new in zip(state, checked)))
    result = _covering_unseen(problem, state, network.report(problem, state))
    status = status_of(state.change, SETTLED).masked_fill(
        doubtful | _has_a_rival(problem, state), Status.MAX_ITER
    )
    status = status.masked_fill(result.status == Status.DIVERGED, Status.DIVERGED)
    stage = torch.full_like(status, Stage.EXACT_SBL)
    result = result._replace(iterations=state.depth.long(), status=status, stage=stage)
    return _without_idle(problem, problem.in_units(result)).everything()


def _without_idle(problem: Problem, result: Result) -> Result:
    """A faint column, as at a gap or an end, turns noise into a huge entry.

    So its entry is zero if it does not stand out, and its error exceeds every entry that does.
    Among parallel columns of one size, that can be true of the very entries that explain y.
    """
    A, size = cast(Products, problem.transform), power(result.x)
    stands_out, norms = size > NEEDED * result.variance, A.column_norms * A.energies.sqrt()
    largest, loudest = ((each * stands_out).amax(-1, keepdim=True) for each in (size, norms))
    idle = (result.variance > largest) & (norms < FAINT**0.5 * loudest) & ~stands_out
    return result._replace(x=result.x.masked_fill(idle, 0))


def _covering_unseen(problem: Problem, state: LocalState, result: Result) -> Result:
    """The entry of an empty column is as unknown as any entry was before the measurement."""
    unseen = power(state.q[:, : problem.r.shape[1]]) == 0
    if not unseen.any():
        return result
    unseen &= problem.transform.adjoint(state.residual[:, -1:]) == 0  # the twin's is never zero
    variance = result.variance.maximum(power(result.x).mean(-1, keepdim=True))
    return result._replace(
        variance=variance.where(unseen, result.variance),
        probability=result.probability.mean(-1, keepdim=True).where(unseen, result.probability),
    )


def _may_hide_in_noise(problem: Problem, state: LocalState) -> Tensor:
    """The rows in which least squares explains twice as much more of y as noise would allow.

    A part of x can pass for noise in the faint directions of an ill-conditioned A, or if most
    entries are in use. If all are, the layers are least squares cut short, and so is their twin.
    """
    A, unused = cast(Products, problem.transform), _unused(state)
    (M, N), gain = A.shape, (state.tau_q * A.energies / state.noise).log().mean(-1, keepdim=True)
    is_held_up = state.stiffness > math.exp(WELL_CONDITIONED / 2)
    can_hide = ((gain > WELL_CONDITIONED - 1) & ~is_held_up) | (unused < 0.5)
    rows = (can_hide & (problem.y_energy > 0) & (M - N >= SPARE_ROWS)).nonzero()[:, 0]
    if len(rows) == 0:
        return rows
    part, x = keep(problem, rows), state.x[rows]
    _, noise, cut_short = _least_squares(part, x, *GLANCE)
    fits_worse = part.misfit(x) > noise * (M - N + 2 * N * unused[rows])
    # A σ² that is held up explains a misfit. Least squares can mend a few faint directions then,
    # but not a spectrum that trails off to zero, as that of undersampled coils does.
    is_endless = is_held_up[rows] & cut_short & (unused[rows] > FEW)
    return rows[((fits_worse & ~is_endless) | (unused[rows] < IDLE)).flatten()]


def _unused(state: LocalState) -> Tensor:
    """The share of the entries that the prior holds back."""
    return (state.tau_q / (state.g + state.tau_q)).mean(-1, keepdim=True)


def _least_squares(
    problem: Problem, start: Tensor, tolerance: float, most_steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """x, a noise variance that can only be too high but for chance, and whether steps ran out."""
    A, (M, N) = cast(Products, problem.transform), problem.transform.shape
    residual = problem.residual(start)
    x, residual, steps = descend(
        A, problem.floor, A.energies, start, residual, tolerance, most_steps
    )
    return x, energy(residual) / (M - N) + problem.floor, steps == most_steps


def _against_least_squares(problem: Problem, state: LocalState) -> tuple[LocalState, Tensor]:
    """Least squares where a twin shows it to be nearer or the prior is idle, and the rows in doubt.

    Those are where it is taken unfinished, or is not taken although σ² was far too high.
    """
    A, N = cast(Products, problem.transform), problem.transform.shape[1]
    x, noise, cut_short = _least_squares(problem, state.x, *THOROUGH)
    truth = (energy(x) / N).sqrt() * A.twin_x[:1]
    twin = problem._replace(r=A.forward(truth) + noise.sqrt() * A.twin_noise[:1])
    error = energy(_least_squares(twin, 0 * truth, *THOROUGH)[0] - truth)
    # Were the layers' answer the better one, the two would be closer than that, and its own
    # variance would be the smaller.
    is_better = (energy(x - state.x) > 2 * error) | (state.variance.sum(-1, keepdim=True) > error)
    # One twin gives the error only roughly: too little to go on where x may be mostly error.
    is_better = (is_better | (_unused(state) < IDLE)) & (energy(x) > 4 * error)
    x = x.relu() if problem.structure.positive else x
    variance = (error / N).expand_as(state.g)
    plain = state._replace(
        x=x,
        variance=variance,
        log_odds=(power(x) / variance + 1).log(),
        g=power(x) + variance,
        noise_variance=problem.noise_or(noise),
        change=0 * state.change,
    )
    doubtful = cut_short.where(is_better, noise < state.noise_variance / 4)
    return LocalState(*(new.where(is_better, old) for new, old in zip(plain, state))), doubtful


def back_projection(tile: Batch) -> Tensor:
    """Aᴴy at unit norm, in any units without overflow."""
    back = tile.operator.adjoint(tile.y * (1 / safe_norm(tile.y, (1, 2))))
    return back * (1 / safe_norm(back, (1, 2)))


def _may_be_real(tile: Batch) -> Tensor:
    return back_projection(tile).imag.square().sum((1, 2)) < NEARLY_REAL


def _has_an_imaginary_part(problem: Problem, state: LocalState) -> Tensor:
    """A score test after a run on the real form. The twin, which is real, shows what chance gives.

    It looks among the entries that have a real part, and for any single one elsewhere.
    """
    A, (real, imaginary) = cast(Products, problem.transform), state.residual.chunk(2, -1)
    pull = A.adjoint(torch.cat([imaginary, -real], -1)).square() / A.energies
    spread = (pull * (state.g / (state.g + state.tau_q))).sum(-1, keepdim=True)
    evidence = torch.cat([spread, pull.amax(-1, keepdim=True)], -1)
    data, twins = evidence.tensor_split([problem.r.shape[1]], 1)
    return ~(data.mean(1) <= REFUTING * twins.mean(1)).all(-1)


def _has_a_rival(problem: Problem, state: LocalState) -> Tensor:
    """Whether another column is nearly parallel to that of the surest entry.

    The layer may then have settled on the wrong one, and its variances would not say so.
    """
    A = cast(Products, problem.transform)
    surest = (power(state.x) / state.variance).argmax(-1, keepdim=True)
    return (A.highest_cosine(surest) > PARALLEL) & (problem.y_energy > 0)


@cache
def _network(many_twins: bool, device: torch.device) -> UnfoldedSBL:
    """In single precision, whatever the data's: it only chooses variances."""
    path = MANY_TWINS if many_twins else FOLDER / CGLayer.PRETRAINED
    with torch.inference_mode(False):
        any_matrix = torch.ones(1, 1, dtype=torch.float32, device=device)
        return UnfoldedSBL.load(path, any_matrix)
