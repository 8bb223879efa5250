"""Which model answers a sample: one support, many, a variance for each entry, or no sparsity."""

import math

import scipy  # which loads its parts on first use
import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import Problem, energy, power
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.result import Stage
from unfolded_sbl.solvers.off_grid import blend
from unfolded_sbl.solvers.ridge import least_squares, ridge_regression, truncated, without_noise
from unfolded_sbl.supports.averages import Estimate, expected_energy
from unfolded_sbl.supports.evidence import Model
from unfolded_sbl.supports.search import Belief

# One support is the answer from this probability on, or from the second if sources seem to
# lie between the entries.
STANDS_OUT, BEYOND_DOUBT = 1 / 3, 0.97
HEDGING = 0.5  # Σd(1 − d) for each source: what two entries have that the layers leave half open
VARIANCE_COST = 1.5  # in log evidence, of fitting one more variance; chance gains 0.6
# A source between two columns leaves about 1 % of its energy unexplained, which shows only if the
# source is this many times the noise variance.
# Far beyond that, the support itself takes up what is left.
GRID_SHOWS, FULLY = 200, 1e4
OUTSIZED = 10  # times the energy that the search finds in x
REFUTED = 2  # times the misfit that a known noise level explains
DECISIVE = 5.0  # log odds
RIVAL_SHARE = 1 / 3  # of the doubt in the best support: the odds that the layers are right
SPREAD = 1 / 3  # Σd(1 − d) over Σd, from which the layers have spread x over neighbours
SURER = 1 / 4  # the share of their variance below which the search then still answers
FALSE_ALARMS = 0.005  # of the F-test against least squares
COSTLY_ALARMS = 1e-4  # where it has an outsized x: on an ill-conditioned A that may all be noise


def sparse_answer(
    model: Model, belief: Belief, state: ExactState
) -> tuple[Estimate, Tensor, Tensor]:
    """From the search's `belief` and the layers' `state`; its stage, and where it blends them."""
    # The layers have a say if they explain y about as well as the best support does. On a matrix
    # unlike any that they have seen they can do so by fitting noise, with a huge x.
    size, mean = (belief.best.x[:, 0] != 0).sum(-1), belief.mean
    advantage = _log_likelihood(model, state) + model.log_priors[size + 1] - belief.record
    heard = advantage > -size - 2
    heard &= (expected_energy(state) < OUTSIZED * expected_energy(mean)).flatten()

    L = state.problem.snapshots  # several determine both entries of a pair
    hedging = (state.posterior.d * state.posterior.undetermined).sum((1, 2)) > HEDGING * size / L
    signal = energy(model.system.r) + model.system.outside - model.system.rows * mean.noise_variance
    depth = (signal / mean.noise_variance).flatten() / size
    between = heard & hedging & (depth > GRID_SHOWS)
    single = belief.confidence > torch.where(between & (depth < FULLY), BEYOND_DOUBT, STANDS_OUT)
    answer = belief.best.where(single, mean)
    if (blended := between & ~single & (not state.problem.structure.positive)).any():
        answer = blend(model, state, mean, blended).where(blended, answer)
    # Layers that explain y far better have found faint entries, which can put a support's large
    # ones on the wrong columns. Their fit is flattered by its many variances, so the odds are even.
    # Short of that, a support in doubt may stand in for a tail of small entries.
    odds = (RIVAL_SHARE * (1 - belief.confidence).relu()).log().masked_fill(advantage > DECISIVE, 0)
    odds = odds.where(heard, -math.inf)
    answer = with_rival(answer, mean._replace(x=state.x, variance=state.variance), odds)
    return answer, torch.where(single, Stage.SUPPORT_SEARCH, Stage.AVERAGE), blended


def odds_of_own_variances(model: Model, belief: Belief, state: ExactState) -> Tensor:
    """The log odds of the state, which has a variance for each entry, against the search."""
    count = (state.g != 0).sum((1, 2))
    log_prior = model.log_priors[count.clamp(max=model.largest + 1) + 1] - VARIANCE_COST * count
    return (_log_likelihood(model, state) + log_prior - belief.log_evidence).clamp(min=-1e3)


def heavy_tailed(model: Model, state: ExactState) -> Tensor:
    """The log evidence that entries differ in size, whether or not any is zero."""
    fitted = VARIANCE_COST * state.posterior.d.sum((1, 2))
    return _log_likelihood(model, state) - fitted - math.log(model.correlation.shape[-1] + 1)


def is_stuck(belief: Belief, state: ExactState, layers_evidence: Tensor) -> Tensor:
    """Whether the search calls most of y noise, and the layers decisively explain most of that.

    Among many broad sources, no single column may gain enough to be taken.
    """
    misfit = state.problem.misfit(belief.mean.x)
    explained = (misfit > state.problem.y_energy / 2) & (misfit > REFUTED * state.posterior.misfit)
    return explained.flatten() & (layers_evidence > belief.log_evidence + DECISIVE)


def unless_fitting_noise(
    problem: Problem, model: Model, state: ExactState, layers: Estimate
) -> tuple[Estimate, Tensor]:
    """The `layers`' answer, or ridge regression and a mask of where: for a larger x, they must
    explain y better than their many variances would by chance, and the larger x is, the
    smaller its error must be beside ridge's x."""
    dense, log_evidence = ridge_regression(problem, model)
    odds = heavy_tailed(model, state) - log_evidence
    # Where A's rows are orthogonal, ridge regression alone cannot tell signal from noise.
    is_quieter = (REFUTED * layers.noise_variance < dense.noise_variance).flatten()
    if (knows_better := is_quieter & (odds > DECISIVE)).any():
        told = ridge_regression(problem, model._replace(known_noise=layers.noise_variance))[0]
        dense = told.where(knows_better, dense)
    expected = expected_energy(dense).flatten()
    size, error = energy(layers.x).flatten() / expected, layers.variance.sum((1, 2)) / expected
    # Without noise, rounding can blow up the entries that A hardly sees, at no cost in evidence.
    fits_noise = (size > 1) & ((size * error > 1) | (odds < 0))
    dense = dense._replace(probability=layers.probability)
    return dense.where(fits_noise, layers), fits_noise


def beats_pooling(found: Estimate, state: ExactState, layers: Estimate, rows: Tensor) -> Tensor:
    """Where the search's answer for these `rows` is to replace that of the layers on a grid.

    A few spikes can mimic a smooth bump under a blur, and evidence alone would prefer them.
    """
    d, undetermined = state.posterior.d[rows], state.posterior.undetermined[rows]
    is_spread = (d * undetermined).sum((1, 2)) > SPREAD * d.sum((1, 2))
    return ~is_spread | (found.variance.sum((1, 2)) < SURER * layers.variance[rows].sum((1, 2)))


def is_refuted(problem: Problem, model: Model, estimate: Estimate) -> Tensor:
    """Whether the misfit is far above a noise level that is known."""
    noise = math.inf if model.known_noise is None else model.known_noise
    return (problem.misfit(estimate.x) > REFUTED * model.system.rows * noise).flatten()


def final_answer(
    problem: Problem, model: Model, sparse: Estimate, sparse_evidence: Tensor, redundant: bool
) -> tuple[Estimate, Tensor]:
    """`sparse`, unless x is not so, and a mask of the samples where it is not.

    `redundant` says that rows were left out for agreeing exactly.
    """
    (M, N), (dense, log_evidence) = problem.transform.shape, ridge_regression(problem, model)
    exact, misfit, rank = least_squares(problem, model)
    odds, rank = log_evidence - sparse_evidence, rank.flatten().expand(len(misfit))
    if redundant and model.known_noise is None:
        # Unless a sparse x says otherwise, they agreed because there is no noise. With columns to
        # spare, noise that was repeated or projected agrees too, so y must also look noiseless.
        claim = (log_evidence + math.log(N + 1)).where(rank == N, without_noise(problem, model))
        noiseless = (claim + 2 > sparse_evidence) & (rank == M)
        dense, odds = exact.where(noiseless, dense), odds.masked_fill(noiseless, math.inf)
    is_dense = odds > 0
    answer = with_rival(dense, sparse, -odds).where(is_dense, with_rival(sparse, dense, odds))
    # A weak signal can look dense by a small margin, which makes no entry certain.
    answer = answer._replace(probability=dense.where(odds > DECISIVE, sparse).probability)
    if M <= N:
        return answer, is_dense

    # With rows to spare, least squares can check any prior. An answer that fits worse by more than
    # chance, and by twice the parameters that it saves (Mallows' Cp), has lost signal.
    prior = (power(dense.x) + dense.variance).mean(-1, keepdim=True) * problem.transform.spectrum
    used = (prior / (prior + dense.noise_variance)).sum((1, 2))
    saved = (rank - used.where(is_dense, sparse.probability.sum((1, 2)))).clamp(min=1)
    excess = ((problem.misfit(answer.x) - misfit) / exact.noise_variance).flatten() / saved
    test = (each.numpy(force=True) for each in (saved, M - rank, excess.relu()))
    chance = saved.new_tensor(scipy.special.fdtrc(*test))
    if (lost := (excess > 2) & (chance < FALSE_ALARMS)).any():
        plain = truncated(problem, model, exact.noise_variance)
        is_outsized = (energy(plain.x) > OUTSIZED * expected_energy(answer)).flatten()
        lost &= ~is_outsized | (chance < COSTLY_ALARMS)
        answer = plain.where(lost, answer)
    return answer, is_dense | lost


def _log_likelihood(model: Model, state: ExactState) -> Tensor:
    prior_misfit = (power(state.posterior.mean) / (state.g + (state.g == 0))).sum(-1, keepdim=True)
    misfit = state.posterior.misfit + state.noise * prior_misfit + model.floor
    return model.log_likelihood(misfit, state.posterior.log_det).flatten()


def with_rival(answer: Estimate, rival: Estimate, log_odds: Tensor) -> Estimate:
    """The variance also covers the chance that the rival is right."""
    weight = log_odds.sigmoid()[:, None, None]
    if_rival = rival.variance + power(rival.x - answer.x)
    return answer._replace(
        variance=answer.variance.lerp(if_rival, weight).where(weight > 0, answer.variance)
    )
