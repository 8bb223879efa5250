"""Which supports to try, and for how long: the search goes on only where there is doubt."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.fast import fused_formulas
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.iteration.problem import energy, power
from unfolded_sbl.supports import restarts
from unfolded_sbl.supports.averages import Estimate, average, distinct
from unfolded_sbl.supports.evidence import EMPTY, Model
from unfolded_sbl.supports.walks import Walker

# A wrong peak mostly has entries that stand in for each other, which inflates their variances.
INFLATION, RUGGED = 2.0, 10.0
SURE, VERY_SURE = 0.75, 0.9  # the probabilities from which such peaks leave no doubt
DEEP = 3000  # an entry's power over the noise; below it, short walks cross the valleys
VERY_DEEP = 3 * DEEP  # from here on a walk gets all the time that it can afford
ASSUMED_NOISE = 1e-12  # of y's energy
NEAR_THE_FLOOR = 1000  # times that; a larger misfit does not feel it
KNOTS = 2  # that are undone, the tightest first, even where nothing is in doubt
FEW = 6  # entries
# The entries that each new start from a support in doubt keeps. The surest are seldom wrong.
FIRST_STARTS = ((0, 1, 2), (0, 1), (0, 1, 3), (0, 2, 3))
FURTHER_STARTS = ((0,), (), (0, 2), (0, 3), (0, 4), (1,), *FIRST_STARTS, (0,))
SHORT_WALK = 8  # steps, enough to meet the best support's rivals
LONG_WALK = 60  # on a long x, to a distant peak: a pool would lack its columns
# The near rivals are then met in a pool: the columns that are the likeliest to take part.
POOL = 192
POOLED_SUPPORT = 32  # the largest that leaves room in the pool


class Belief(NamedTuple):
    """The posterior over supports."""

    best: Estimate  # x is that of the best support, and the variance covers the others
    mean: Estimate
    confidence: Tensor  # (B,), the probability of the best support
    record: Tensor  # (B,), its log evidence
    log_evidence: Tensor  # (B,), of all supports together


def is_searchable(structure: Structure, snapshots: int) -> bool:
    """Whether a search can answer alone.

    It knows no groups, no signs of joint samples, and on a grid no smooth x.
    """
    return not (structure.tells_entries_apart or (structure.positive and snapshots > 1))


def is_long(N: int) -> bool:
    return N > 3 * POOL


@torch.inference_mode()
@fused_formulas()
def search(model: Model, guesses: list[Tensor]) -> Belief:
    """From some guesses at the support, each a mask `(B, N)`.

    Without noise, many wrong entries can fit so well that none of them may leave. So it first
    assumes a little noise, and goes on without that only where it matters.
    """
    floor = model.floor.maximum(ASSUMED_NOISE * (energy(model.system.r) + model.system.outside))
    belief = _search(model.with_floor(floor), guesses)
    misfit = belief.best.noise_variance * model.system.rows
    rows = ((misfit < NEAR_THE_FLOOR * floor) & (floor > model.floor)).nonzero()[:, 0]
    if len(rows) == 0:
        return belief
    guesses = [guess[rows] for guess in (belief.best.x[:, 0] != 0, *guesses)]
    return _put(belief, rows, _search(model.select(rows), guesses))


def _search(model: Model, guesses: list[Tensor]) -> Belief:
    walker = Walker(model)
    walker.climb(walker.support_of(guesses[0]))
    for guess in guesses[1:]:
        walker.climb(walker.support_of(guess), (guess != guesses[0]).any(-1))
    survey, size = walker.survey(), (walker.best != EMPTY).sum(-1)
    doubt = (survey.inflation > INFLATION) | (survey.log_share < math.log(SURE))
    doubt |= (walker.mask_of(walker.best) != guesses[0]).any(-1)
    pooled = doubt & (size <= POOLED_SUPPORT) & is_long(walker.N)

    depth = (energy(survey.x) / survey.noise).flatten() / size.clamp(min=1)
    # Among the few entries of a long x, a knot seldom repays the many pairs that it takes to try.
    tangled = (depth > DEEP) & ((size > FEW) | (not is_long(walker.N)))
    for rank in range(KNOTS):
        walker.rebuild(partial(restarts.outside_a_knot, rank), tangled)
    survey, depth = walker.survey(), doubt * depth
    shaky = (survey.log_share < math.log(SURE)) | (survey.inflation > RUGGED)
    _restart(walker, shaky & (depth > DEEP), FIRST_STARTS)
    survey = walker.survey()
    rugged = (depth > DEEP) & (survey.inflation > RUGGED)
    rugged &= survey.log_share < math.log(VERY_SURE)
    _restart(walker, rugged, FURTHER_STARTS)
    # The deeper the valleys, the longer it takes to cross them.
    patience = rugged * 2 * walker.affordable_steps() * (depth / VERY_DEEP).clamp(max=1)
    patience = patience.long().maximum(doubt * SHORT_WALK)
    unsure = (depth > DEEP) & (survey.log_share < math.log(SURE))
    walker.walk(walker.best, (unsure * LONG_WALK).where(pooled, patience))
    if pooled.all():
        return _search_a_pool(model, walker.best)
    belief, rows = _belief(walker, ~pooled), pooled.nonzero()[:, 0]
    if len(rows) == 0:
        return belief
    return _put(belief, rows, _search_a_pool(model.select(rows), walker.best[rows]))


def _put(old: Any, rows: Tensor, new: Any) -> Any:
    if isinstance(old, Tensor):
        return old.index_put_((rows,), new)
    return type(old)(*(_put(ours, rows, theirs) for ours, theirs in zip(old, new)))


def _search_a_pool(model: Model, peak: Tensor) -> Belief:
    """Among the columns that suit each sample's best support so far."""
    whole = Walker(model)
    taken, (promise, unseen) = whole.mask_of(peak), whole.promise(peak)
    pool = promise.masked_fill(taken, math.inf).topk(POOL).indices
    walker, everyone = Walker(model.narrowed(pool)), taken.new_ones(len(pool))
    walker.walk(walker.support_of(taken.gather(1, pool)), everyone * SHORT_WALK)
    best, mean, *rest = _belief(walker, everyone)

    def widened(estimate: Estimate) -> Estimate:
        def spread(values: Tensor, elsewhere: Tensor) -> Tensor:
            return elsewhere.scatter(-1, pool[:, None].expand_as(values), values)

        return estimate._replace(
            x=spread(estimate.x, torch.zeros_like(model.correlation)),
            variance=spread(estimate.variance, unseen),
            probability=spread(estimate.probability, torch.zeros_like(unseen)),
        )

    return Belief(widened(best), widened(mean), *rest)


def _restart(walker: Walker, doubt: Tensor, starts: tuple[tuple[int, ...], ...]) -> None:
    for ranks in starts if doubt.any() else ():
        has_them = (walker.best != EMPTY).sum(-1) > max(ranks, default=0)
        walker.rebuild(partial(restarts.surest, ranks), doubt & has_them)


def _belief(walker: Walker, wanted: Tensor) -> Belief:
    survey, N = walker.survey(), walker.N
    doubt = 1 - survey.log_share.exp()
    sampled = walker.sample(wanted * (walker.affordable_steps() * doubt**4 + 8 * doubt + 1).long())
    # The sampler stays near its start, where the walks may have met a distant rival.
    met, log_total = average(distinct(walker.visits, N), len(doubt), N)
    mean = met.where(walker.record - log_total < survey.log_share - math.log(1.2), sampled)
    log_share = survey.log_share.minimum(walker.record - log_total)

    unseen = log_share.exp()[:, None, None] * survey.unseen
    mean = mean._replace(variance=mean.variance.maximum(unseen))
    variance = mean.variance + power(mean.x - survey.x)
    best = Estimate(survey.x, variance, survey.noise, mean.probability)
    return Belief(best, mean, log_share.exp(), walker.record, walker.record - log_share)
