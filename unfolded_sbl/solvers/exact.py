"""The careful way to an answer: the exact layers, a search where they leave doubt, and a choice."""

import math

import torch
from torch import Tensor

from unfolded_sbl.batch import Batch
from unfolded_sbl.layer import CholeskyLayer
from unfolded_sbl.operators import Dense
from unfolded_sbl.priors import mackay
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.problem import Problem, power
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.solvers import choice
from unfolded_sbl.solvers.averages import Estimate
from unfolded_sbl.solvers.evidence import Model
from unfolded_sbl.solvers.networks import shipped
from unfolded_sbl.solvers.support_search import search
from unfolded_sbl.tensors import dtype_of, in_double

LAYERS = 16
LAYERS_BEFORE_A_SEARCH = 8
# A layer costs K² for each live entry. Before a search, which brings back what was lost, the first
# layer may spend this much, and each later one half as much.
FIRST_LAYERS_WORK = 2e7
UNLIKELY = 0.1  # the probability below which the layers' entry is zero


def solve(tile: Batch, guess: Tensor | None, max_sources: int | None) -> Result:
    """The answer in the user's units. `guess (B, N)` marks entries that another solver found."""
    problem, snapshots = _condensed(Problem.of(_in_double(tile), normalize=True))
    searched = problem.structure.is_plain
    state = _run_layers(problem, searched, max_sources)
    estimate = _estimate_of(state)
    stage = torch.full((len(tile.y),), Stage.EXACT_SBL, device=problem.r.device)
    if searched:
        model = Model.of(problem, state.system, torch.finfo(tile.y.dtype).eps, max_sources)
        guesses = [estimate.probability[:, 0] > 0.5]
        guesses += [] if guess is None else [guess.to(stage.device)]
        belief = search(model, guesses)
        if max_sources is None:
            estimate, stage = choice.sparse_answer(model, belief, state, estimate)
            evidence = belief.log_evidence.masked_fill(stage == Stage.EXACT_SBL, math.inf)
            estimate, is_dense = choice.final_answer(
                problem, model, estimate, evidence, tile.redundant
            )
            stage = stage.masked_fill(is_dense, Stage.RIDGE)
        else:
            estimate, stage = belief.best, torch.full_like(stage, Stage.SUPPORT_SEARCH)

    status = torch.full_like(stage, Status.CONVERGED)[:, None, None]
    result = Result.of(
        x=estimate.x if snapshots is None else snapshots @ estimate.x,
        variance=estimate.variance,
        precision=1 / (power(estimate.x) + estimate.variance + problem.floor),
        noise_variance=estimate.noise_variance,
        epsilon=torch.zeros_like(estimate.noise_variance),
        iterations=torch.full_like(status, LAYERS_BEFORE_A_SEARCH if searched else LAYERS),
        status=status,
        stage=stage[:, None, None],
        probability=estimate.probability,
    )
    fields = problem.in_units(result).everything()
    return Result.of(**{name: _as_given(field, tile.y) for name, field in fields.items()})


def _run_layers(problem: Problem, searched: bool, max_sources: int | None) -> ExactState:
    layers = shipped("cholesky", problem).layers
    K = problem.r.shape[-1]
    state = layers[0].start(problem)
    for index in range(LAYERS_BEFORE_A_SEARCH if searched else LAYERS):
        most = None
        if searched:
            needed = 3 * state.posterior.d.sum(-1, keepdim=True) + 8
            most = needed.clamp(min=FIRST_LAYERS_WORK / K**2 / 2**index).long()
        # The corrections are wasted on a crowd of which few may stay.
        crowded = (
            searched and index == 0 and state.g.shape[-1] > 4 * FIRST_LAYERS_WORK / K**2 + 3 * K
        )
        state = (CholeskyLayer() if crowded else layers[index])(state, problem, most)
    if max_sources is not None and not searched:
        # A few at a time, so that those who stay take over the work, and the noise the rest.
        for most in torch.logspace(
            math.log10(max(K, max_sources)), math.log10(max_sources), LAYERS
        ):
            state = layers[LAYERS - 1](state, problem, most.round().long())
    return state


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
