"""The careful way to an answer: the exact layers, a search where there is doubt, and a choice."""

import math

import torch
from torch import Tensor

from unfolded_sbl.batch import Batch
from unfolded_sbl.operators import Dense
from unfolded_sbl.priors import mackay
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.problem import Problem, power
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import choice
from unfolded_sbl.solvers.averages import Estimate
from unfolded_sbl.solvers.evidence import Model
from unfolded_sbl.solvers.networks import shipped
from unfolded_sbl.solvers.support_search import is_long, search
from unfolded_sbl.tensors import dtype_of, in_double
from unfolded_sbl.uncertainty import covering

LAYERS = 16
LAYERS_BEFORE_A_SEARCH = 8

ROUGH_LAYERS = 5  # on a long x, where they take most of the time
UNLIKELY = 0.1  # the probability below which the layers' entry is zero


def solve(tile: Batch, guess: Tensor | None, max_sources: int | None) -> Result:
    """The answer in the user's units. `guess (B, N)` marks entries that another solver found."""
    problem, snapshots = _condensed(Problem.of(_in_double(tile), normalize=True))
    searched = problem.structure.is_plain
    state, layers = _run_layers(problem, searched, max_sources)
    estimate = _estimate_of(state)
    stage = torch.full((len(tile.y),), Stage.EXACT_SBL, device=problem.r.device)
    if searched:
        model = Model.of(problem, state.system, torch.finfo(tile.y.dtype).eps, max_sources)
        guesses = [estimate.probability[:, 0] > 0.5]
        belief = search(model, guesses if guess is None else [*guesses, guess.to(stage.device)])
        if max_sources is None:
            estimate, stage = choice.sparse_answer(model, belief, state, estimate)
            evidence = belief.log_evidence.masked_fill(stage == Stage.EXACT_SBL, math.inf)
            estimate, is_dense = choice.final_answer(
                problem, model, estimate, evidence, tile.redundant
            )
            stage = stage.masked_fill(is_dense, Stage.RIDGE)
        else:
            estimate, stage = belief.best, torch.full_like(stage, Stage.SUPPORT_SEARCH)
    if snapshots is not None:
        estimate = estimate._replace(x=snapshots @ estimate.x)
    return _result(tile, problem, estimate, stage, layers)


def _run_layers(
    problem: Problem, searched: bool, max_sources: int | None
) -> tuple[ExactState, int]:
    """The last state, and the number of layers."""
    layers = shipped("cholesky", problem).layers[: LAYERS_BEFORE_A_SEARCH if searched else LAYERS]
    state = layers[0].start(problem)
    whole = state.system
    rough = whole.rough() if searched and is_long(problem.transform.shape[1]) else whole
    for index, layer in enumerate(layers):
        state = layer(state._replace(system=rough if index < ROUGH_LAYERS else whole), problem)
    if searched or max_sources is None:
        return state, len(layers)
    # A few at a time, so that those who stay take over the work, and the noise takes the rest.
    first = max(problem.r.shape[-1], max_sources)
    for most in torch.logspace(math.log10(first), math.log10(max_sources), LAYERS):
        state = layers[-1](state, problem, most.round().long())
    return state, 2 * LAYERS


def _result(
    tile: Batch, problem: Problem, estimate: Estimate, stage: Tensor, layers: int
) -> Result:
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
    return Result.of(**{name: _as_given(field, tile.y) for name, field in fields.items()})


def _estimate_of(state: ExactState) -> Estimate:
    """The layers' answer, with exact zeros where they are next to sure."""
    whole = shipped("cholesky", state.problem).report(state.problem, state)
    x = mackay.keeping(
        state, (state.log_odds.sigmoid() > UNLIKELY) | (state.pool(state.posterior.d) > 0.5)
    ).x
    variance = whole.variance + power(x - whole.x)
    return Estimate(x, variance, whole.noise_variance, whole.probability)


def _condensed(problem: Problem) -> tuple[Problem, Tensor | None]:
    """Many snapshots as K with the same covariance, and the matrix that takes their x back."""
    _, L, K = problem.r.shape
    if L <= K or problem.structure.positive:
        return problem, None
    Q, R = torch.linalg.qr(problem.r)
    return problem._replace(r=R * math.sqrt(K / L), condensed_from=L), Q * math.sqrt(L / K)


def _in_double(tile: Batch) -> Batch:
    y, noise = in_double(tile.y), tile.noise_variance
    operator = tile.operator
    if y.device != tile.y.device:
        operator = Dense(operator.matrix().cpu())
    directions = None if tile.directions is None else tile.directions.to(y.device)
    noise = None if noise is None else in_double(noise)
    return tile._replace(operator=operator, y=y, noise_variance=noise, directions=directions)


def _as_given(field: Tensor, y: Tensor) -> Tensor:
    if field.dtype != torch.int64:
        largest = torch.finfo(y.dtype).max
        field = field if field.is_complex() else field.clamp(-largest, largest)
        field = field.to(dtype_of(y.real.dtype, field.is_complex()))
    return field.to(y.device, copy=True)
