"""What `recover` does to the exact layers' last state: fewer entries, exact zeros, and signs."""

import math

import scipy  # which loads its parts on first use
import torch

from unfolded_sbl.iteration.problem import Problem, power
from unfolded_sbl.layer import CholeskyLayer
from unfolded_sbl.posteriors.cholesky import loaded
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.priors import mackay
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.supports.averages import Estimate

UNLIKELY = 0.1  # the probability below which the layers' entry is zero
PLAIN_STEPS = 12
PRUNE = 0.01
# The noise level rises by this factor a step, for at most this many, until few sources remain.
NOISE_STEP, NOISE_STEPS = 1.15, 40
MINOR = 0.1  # of the energy that the sources explain
PROJECTION_STEPS = 200


def likely(state: ExactState) -> ExactState:
    """Without the entries that are next to surely zero."""
    stays = (state.log_odds.sigmoid() > UNLIKELY) | (state.pool(state.posterior.d) > 0.5)
    return mackay.keeping(state, stays)


def proven(state: ExactState) -> ExactState:
    """With the entries that joint snapshots prove, however faint, and their likeliest variances.

    The learned steps are cautious, as one snapshot calls for. With many, MacKay's own is right.
    """
    problem = state.problem
    for _ in range(PLAIN_STEPS):
        state = CholeskyLayer(PRUNE)(state, problem)
    # |q|²/τq, and what it adds to the log evidence at the best g, against the cost of naming it.
    d, undetermined = state.pool(state.posterior.d), state.pool(state.posterior.undetermined)
    size = state.pool(power(state.posterior.mean) / (state.g + (state.g == 0)))
    level = (size / (d * undetermined).clamp(min=mackay.TINY)).clamp(min=1)
    degrees = problem.snapshots * problem.structure.group_size * (1 + problem.r.is_complex())
    stays = degrees / 2 * (level - 1 - level.log()) > math.log(problem.transform.shape[1])
    return refitted(mackay.keeping(state, stays | (level == level.amax(-1, keepdim=True))))


def refitted(state: ExactState) -> ExactState:
    """With the likeliest variances of the entries that it has."""
    for _ in range(PLAIN_STEPS):
        state = CholeskyLayer()(state, state.problem)
    return state


def at_most(state: ExactState, count: int) -> ExactState:
    """With `count` entries, or groups: the noise level rises until it covers all the others."""
    given, noise = state.problem, state.noise
    for _ in range(NOISE_STEPS):
        d = state.pool(state.posterior.d)
        beyond = ~given.structure.strongest(state.posterior.d, count, state.entries)
        too_many = (beyond & (d > UNLIKELY)).any(-1, keepdim=True)
        noise = noise.maximum(state.noise_estimate).where(~too_many, NOISE_STEP * noise)
        problem = given._replace(known_noise=noise)
        state = CholeskyLayer(PRUNE)(state._replace(problem=problem), problem)
    stays = given.structure.strongest(state.posterior.d, count, state.entries)
    state = mackay.keeping(state._replace(problem=given), stays)
    # A source that the data determine hardly better than those left out explains next to nothing,
    # yet on a faint column it makes a large x. It goes too, unless the sources are all alike.
    size, marginal = power(state.posterior.mean), state.pool(state.posterior.d) < 2 * UNLIKELY
    minor = (size * marginal).sum(-1, keepdim=True) < MINOR * size.sum(-1, keepdim=True)
    return mackay.keeping(state, ~(marginal & minor))


def non_negative(state: ExactState) -> ExactState:
    """With the likeliest x ≥ 0 in place of the mean, for each snapshot, by ADMM.

    Cutting off the negative entries would leave those that they balanced too large. A lone entry's
    prior is exponential with the mean square g: a Gaussian would pull large entries towards small
    ones. In groups and on a grid that pull is wanted, or a smooth x would come out as spikes.
    """
    X = state.system.scaled_columns(state.entries[:, 0], state.g.sqrt().mT)
    deviation = (state.g + (state.g == 0)).sqrt()
    identity = torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
    precision = X @ X.mT / loaded(state.system, state.g, state.noise)[1]
    mean = state.posterior.mean / deviation
    # The slope at the Gaussian mean; one from y itself would cancel.
    downhill = mean - math.sqrt(2)
    if state.problem.structure.tells_entries_apart:
        precision, downhill = precision + identity, torch.zeros_like(mean)
    # Each entry is pulled as firmly as the data hold it, which makes the steps well scaled.
    pull = 1 / state.posterior.undetermined.clamp(1e-12, 1)
    inverse = torch.linalg.inv(precision + pull * identity)
    x, excess = mean.relu(), torch.zeros_like(mean)
    for _ in range(PROJECTION_STEPS):
        free = mean + (downhill + pull * (x - excess - mean)) @ inverse + excess
        x, excess = free.relu(), free.clamp(max=0)
    mean = x * deviation * (state.g != 0)
    return state._replace(posterior=state.posterior._replace(mean=mean))


def without_negatives(problem: Problem, estimate: Estimate) -> Estimate:
    """A mean over supports can dip below zero, and other entries may balance that.

    Where the data would notice a mere cut, x moves to the nearest x ≥ 0 as the posterior sees it.
    """
    cut = estimate.x.relu()
    change = problem.transform.forward(cut - estimate.x).square().sum(-1)
    noticed = (change > estimate.noise_variance[..., 0]).nonzero()
    if len(noticed) == 0:
        return estimate._replace(x=cut)
    system, x = System.of(problem), cut.clone()
    for row, snapshot in noticed.tolist():
        mean, noise = estimate.x[row, snapshot], estimate.noise_variance[row, 0]
        (used,) = mean.nonzero().T
        holding = (noise / (mean.square() + estimate.variance[row, 0]))[used].sqrt()
        metric = torch.cat([system.atoms[system.owners[row], used].T, holding.diag()])
        given = (each.numpy(force=True) for each in (metric, metric @ mean[used]))
        x[row, snapshot, used] = x.new_tensor(
            scipy.optimize.nnls(*given, maxiter=30 * len(used))[0]
        )
    return estimate._replace(x=x, variance=estimate.variance + power(x - cut))
