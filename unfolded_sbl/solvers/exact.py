"""The careful way to an answer: the exact layers, a search where there is doubt, and a choice."""

import math

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.loop import keep
from unfolded_sbl.iteration.problem import Problem, power
from unfolded_sbl.iteration.uncertainty import covering
from unfolded_sbl.layer import CholeskyLayer
from unfolded_sbl.operators import Dense
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import choice
from unfolded_sbl.solvers.finishing import (
    at_most,
    likely,
    non_negative,
    proven,
    refitted,
    without_negatives,
)
from unfolded_sbl.solvers.networks import shipped
from unfolded_sbl.solvers.ridge import ridge_regression
from unfolded_sbl.supports.averages import Estimate
from unfolded_sbl.supports.evidence import Model
from unfolded_sbl.supports.search import is_long, is_searchable, search
from unfolded_sbl.tensors import dtype_of, in_double

LAYERS = 16
LAYERS_BEFORE_A_SEARCH = 8
# The first layers take most of the time. Before a search, which can mend what they lose, they drop
# entries sooner, most of all on a long x.
HASTY_PRUNE, HASTY_PRUNE_IF_LONG = 0.01, 0.1
MENDABLE = 1 / 8  # entries in use, for each row
# While much of y passes for noise, the rows of Φ below this share of the typical one do not count.
FAINT_ROW, NOISY_LAYERS = 1e-2, 3
# These run in single precision. Later, its rounding would make an answer depend on the batch.
SINGLE_LAYERS = 2
SPARSE_ON_A_GRID = 32  # entries in use; with more, a search takes long and seldom wins


def solve(tile: Batch, guess: Tensor | None, max_sources: int | None) -> Result:
    """The answer in the user's units. `guess (B, N)` marks entries that another solver found."""
    problem, snapshots = _condensed(Problem.of(_in_double(tile), normalize=True))
    if is_searchable(problem.structure, problem.r.shape[1]):
        layers = LAYERS_BEFORE_A_SEARCH
        estimate, stage = _searched(tile, problem, guess, max_sources)
    else:
        layers, state = LAYERS, _careful_layers(problem)
        estimate, stage = _unsearched(tile, state, max_sources)
        without_grid = problem.structure._replace(layout=None)
        if max_sources is None and is_searchable(without_grid, problem.r.shape[1]):
            estimate, stage = _searched_where_sparse(tile, state, estimate, stage)
    if snapshots is not None:
        estimate = estimate._replace(x=snapshots @ estimate.x)
    return _result(tile, problem, estimate, stage, layers)


def shortlisted(tile: Batch, N: int, *guesses: Tensor) -> Result:
    """The answer on some of N columns, which were picked for fitting y.

    That flatters a dense x, so only supports compete, at the prior odds that they have among all N.
    """
    problem = Problem.of(_in_double(tile), normalize=True)
    state = _hasty_layers(problem)
    model = Model.of(problem, state.system, torch.finfo(tile.y.dtype).eps, None, among=N)
    belief = search(model, [state.probability[:, 0] > 0.5, *guesses])
    estimate, stage, _ = choice.sparse_answer(model, belief, state)
    return _result(tile, problem, estimate, stage, LAYERS_BEFORE_A_SEARCH)


def ridge(tile: Batch) -> Result:
    """The answer if x is not sparse at all. It costs only a few products."""
    problem = Problem.of(_in_double(tile), normalize=True)
    model = Model.of(problem, System.of(problem), torch.finfo(tile.y.dtype).eps, None)
    stage = torch.full((len(tile.y),), Stage.RIDGE, device=problem.r.device)
    return _result(tile, problem, ridge_regression(problem, model)[0], stage, layers=0)


def _searched(
    tile: Batch, problem: Problem, guess: Tensor | None, max_sources: int | None
) -> tuple[Estimate, Tensor]:
    state = _hasty_layers(problem)
    model = Model.of(problem, state.system, torch.finfo(tile.y.dtype).eps, max_sources)
    guesses = [state.probability[:, 0] > 0.5]
    if len(rows := _are_cut_short(state).nonzero()[:, 0]):
        again = _careful_layers(keep(problem, rows)).probability[:, 0] > 0.5
        guesses.append(guesses[0].index_put((rows,), again))
    belief = search(model, guesses if guess is None else [*guesses, guess.to(problem.r.device)])
    if max_sources is not None:
        return belief.best, torch.full_like(belief.record, Stage.SUPPORT_SEARCH).long()

    estimate, stage, blended = choice.sparse_answer(model, belief, state)
    # The search gives all entries one variance, which a wide range of sizes refutes.
    own = proven(state) if problem.snapshots > 1 else likely(state)
    odds = choice.odds_of_own_variances(model, belief, own)
    if (unequal := (odds > choice.DECISIVE) & ~blended).any():
        estimate = choice.with_rival(_estimate_of(own), estimate, -odds).where(unequal, estimate)
    layers_evidence = choice.heavy_tailed(model, state)
    if (stuck := choice.is_stuck(belief, state, layers_evidence) & ~unequal).any():
        layers = choice.unless_fitting_noise(problem, model, state, _whole_estimate(state))[0]
        estimate, stage = layers.where(stuck, estimate), stage.masked_fill(stuck, Stage.EXACT_SBL)
    evidence = (belief.log_evidence + odds * unequal).maximum(layers_evidence)
    # The layers' evidence cannot speak for an answer that the known noise level refutes.
    evidence = belief.log_evidence.where(choice.is_refuted(problem, model, estimate), evidence)
    answer, is_dense = choice.final_answer(problem, model, estimate, evidence, tile.redundant)
    # Ridge regression knows no signs. With rows to spare, the layers can keep every entry too.
    if problem.structure.positive and (wrong := is_dense & (answer.x < 0).any(-1)[:, 0]).any():
        if problem.transform.shape[0] > problem.transform.shape[1]:
            estimate, unequal = _estimate_of(state), unequal | wrong
        answer, is_dense = estimate.where(wrong, answer), is_dense & ~wrong
    return answer, stage.masked_fill(unequal, Stage.EXACT_SBL).masked_fill(is_dense, Stage.RIDGE)


def _searched_where_sparse(
    tile: Batch, state: ExactState, layers: Estimate, stage: Tensor
) -> tuple[Estimate, Tensor]:
    """On a grid, the `layers`' answer suits a smooth x, and the search suits spikes and runs."""
    rows = (state.posterior.d.sum((1, 2)) <= SPARSE_ON_A_GRID).nonzero()[:, 0]
    if len(rows) == 0:
        return layers, stage
    found, its_stage = _searched(tile.select(rows), keep(state.problem, rows), None, None)
    better = choice.beats_pooling(found, state, layers, rows)
    merged = (ours.index_put((rows[better],), new[better]) for ours, new in zip(layers, found))
    return Estimate(*merged), stage.index_put((rows[better],), its_stage[better])


def _unsearched(tile: Batch, whole: ExactState, max_sources: int | None) -> tuple[Estimate, Tensor]:
    state, problem = whole, whole.problem
    stage = torch.full((len(tile.y),), Stage.EXACT_SBL, device=problem.r.device)
    if max_sources is not None:
        return _estimate_of(at_most(state, max_sources)), stage
    if problem.snapshots > 1 and problem.structure.layout is None:
        state = refitted(likely(state))
    model = Model.of(problem, state.system, torch.finfo(tile.y.dtype).eps, None)
    answer, is_dense = choice.unless_fitting_noise(problem, model, whole, _estimate_of(state))
    return answer, stage.masked_fill(is_dense, Stage.RIDGE)


def _careful_layers(problem: Problem) -> ExactState:
    layers = shipped("cholesky", problem).layers[:LAYERS]
    state = layers[0].start(problem)
    for layer in layers:
        state = layer(state, problem)
    return state


def _hasty_layers(problem: Problem) -> ExactState:
    layers = shipped("cholesky", problem).layers[:LAYERS_BEFORE_A_SEARCH]
    prune = HASTY_PRUNE_IF_LONG if is_long(problem.transform.shape[1]) else HASTY_PRUNE
    state = layers[0].start(problem)
    strong = state.system.without_faint_rows(FAINT_ROW)
    changes = {0: strong.in_single_precision(), SINGLE_LAYERS: strong, NOISY_LAYERS: state.system}
    for index, layer in enumerate(layers):
        state = state._replace(system=changes.get(index, state.system))
        state = CholeskyLayer(prune, gains=layer.gains, prior=layer.prior)(state, problem)
    return state


def _are_cut_short(state: ExactState) -> Tensor:
    """Whether the hasty layers ended with σ² still falling, on more entries than a search mends."""
    is_large = state.posterior.d.sum(-1, keepdim=True) > MENDABLE * state.system.rows
    return (is_large & (state.noise_estimate < state.noise)).flatten()


def _result(
    tile: Batch, problem: Problem, estimate: Estimate, stage: Tensor, layers: int
) -> Result:
    if problem.structure.positive:
        estimate = without_negatives(problem, estimate)
    stage = stage[:, None, None]
    result = Result.of(
        x=estimate.x,
        variance=estimate.variance,
        precision=1 / (power(estimate.x) + estimate.variance + problem.floor),
        noise_variance=estimate.noise_variance,
        epsilon=torch.zeros_like(estimate.noise_variance),
        iterations=torch.full_like(stage, layers),
        status=torch.full_like(stage, Status.CONVERGED),
        stage=stage,
        probability=estimate.probability,
    )
    fields = problem.in_units(covering(problem, result)).everything()
    return Result.of(**{name: as_given(field, tile.y) for name, field in fields.items()})


def _estimate_of(state: ExactState) -> Estimate:
    """The layers' answer. Its zeros are exact, unless neighbours share their evidence."""
    structure, whole = state.problem.structure, _whole_estimate(state)
    state = likely(state) if structure.layout is None else state
    x = (non_negative(state) if structure.positive else state).x
    return whole._replace(x=x, variance=whole.variance + power(x - whole.x))


def _whole_estimate(state: ExactState) -> Estimate:
    result = shipped("cholesky", state.problem).report(state.problem, state)
    return Estimate(result.x, result.variance, result.noise_variance, result.probability)


def _condensed(problem: Problem) -> tuple[Problem, Tensor | None]:
    """Many snapshots as K with the same covariance, and the matrix that takes their x back."""
    _, L, K = problem.r.shape
    if L <= K or problem.structure.positive:
        return problem, None
    Q, R = torch.linalg.qr(problem.r)
    condensed = problem._replace(r=R * math.sqrt(K / L), stands_for=problem.snapshots)
    return condensed, Q * math.sqrt(L / K)


def _in_double(tile: Batch) -> Batch:
    y, noise = in_double(tile.y), tile.noise_variance
    operator = tile.operator
    if y.device != tile.y.device:
        operator = Dense(operator.matrix().cpu())
    directions = None if tile.directions is None else tile.directions.to(y.device)
    noise = None if noise is None else in_double(noise)
    return tile._replace(operator=operator, y=y, noise_variance=noise, directions=directions)


def as_given(field: Tensor, y: Tensor) -> Tensor:
    if field.dtype != torch.int64:
        largest = torch.finfo(y.dtype).max
        field = field if field.is_complex() else field.clamp(-largest, largest)
        field = field.to(dtype_of(y.real.dtype, field.is_complex()))
    return field.to(y.device, copy=True)
