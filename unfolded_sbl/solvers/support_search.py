"""Which supports to try, and for how long: the search goes on only where there is doubt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.problem import power
from unfolded_sbl.solvers.averages import Estimate, average, distinct
from unfolded_sbl.solvers.evidence import EMPTY, Model
from unfolded_sbl.solvers.walks import Walker

AGREEMENT = 2.0  # log evidences this close count as the same answer
# A wrong peak mostly has entries that stand in for each other, which inflates their variances.
INFLATION = 2.0
SHORT_WALK = 6  # steps, enough to meet the best support's rivals
# On a long x the walks keep to the columns that are the likeliest to take part.
POOL = 192
POOLED_SUPPORT = 32  # the largest that leaves room in the pool


class Belief(NamedTuple):
    """The posterior over supports."""

    best: Estimate  # x is that of the best support, and the variance covers the others
    mean: Estimate
    confidence: Tensor  # (B,), the probability of the best support
    record: Tensor  # (B,), its log evidence
    log_evidence: Tensor  # (B,), of all supports together


@torch.inference_mode()
def search(model: Model, guesses: list[Tensor]) -> Belief:
    """From some guesses at the support, each a mask `(B, N)`."""
    N = model.correlation.shape[-1]
    pooled = (sum(guess.sum(-1) for guess in guesses) <= POOLED_SUPPORT) & (N > 3 * POOL)
    parts, order = [], []
    for chosen, method in ((pooled, _search_a_pool), (~pooled, _search_all)):
        if len(rows := chosen.nonzero()[:, 0]):
            parts.append(method(model.select(rows), [guess[rows] for guess in guesses]))
            order.append(rows)
    back = torch.cat(order).argsort()

    def joined(fields: tuple[Tensor, ...]) -> Tensor:
        return torch.cat(fields)[back]

    best, mean, *rest = zip(*parts)
    best, mean = (Estimate(*map(joined, zip(*each))) for each in (best, mean))
    return Belief(best, mean, *map(joined, rest))


def _search_all(model: Model, guesses: list[Tensor]) -> Belief:
    walker = Walker(model)
    _explore(walker, [walker.support_of(guess) for guess in guesses])
    return _belief(walker)


def _search_a_pool(model: Model, guesses: list[Tensor]) -> Belief:
    """Twice, since the first pool was chosen around a support that may have been far off."""
    whole = Walker(model)
    whole.climb(whole.support_of(guesses[0]))
    for is_first in (True, False):
        found = whole.mask_of(whole.best)
        pool = whole.promise(whole.best).masked_fill(found, math.inf).topk(POOL).indices
        walker = Walker(model.narrowed(pool))
        starts = [found, *guesses[1:]] if is_first else [found]
        _explore(walker, [walker.support_of(mask.gather(1, pool)) for mask in starts], is_first)
        whole.climb(pool.gather(1, walker.best.clamp(min=0)).where(walker.best != EMPTY, EMPTY))
    best, mean, *rest = _belief(walker)
    unseen = whole.survey().unseen

    def widened(estimate: Estimate) -> Estimate:
        def spread(values: Tensor, elsewhere: Tensor) -> Tensor:
            return elsewhere.scatter(-1, pool[:, None].expand_as(values), values)

        return estimate._replace(
            x=spread(estimate.x, torch.zeros_like(model.correlation)),
            variance=spread(estimate.variance, unseen),
            probability=spread(estimate.probability, torch.zeros_like(unseen)),
        )

    return Belief(widened(best), widened(mean), *rest)


def _explore(walker: Walker, starts: list[Tensor], thorough: bool = True) -> None:
    """Climb from each start. Where in doubt, climb from nothing too, and walk while they differ."""
    (first, its_evidence), *_ = (walker.climb(start) for start in starts[:1])
    for start in starts[1:]:
        walker.climb(start)
    survey, steps = walker.survey(), walker.affordable_steps()
    doubt = (survey.inflation > INFLATION) | (survey.log_share < -1)
    doubt |= (walker.mask_of(walker.best) != walker.mask_of(starts[0])).any(-1)
    # From nothing it takes a step for each entry, which a large support cannot afford.
    apart = doubt & ((walker.best != EMPTY).sum(-1) < 2 * steps) & thorough
    greedy, other = walker.climb(torch.full_like(first, EMPTY), apart)

    # Where many supports share the evidence, small differences between two of them mean nothing.
    margin = AGREEMENT - survey.log_share
    apart &= (its_evidence - other).abs() > margin
    patience = apart * (steps * ((its_evidence - other).abs() / margin / 4).clamp(max=1)).long()
    (_, its_evidence), (_, other) = (walker.walk(s, patience // 8) for s in (first, greedy))
    apart &= (its_evidence - other).abs() > margin
    walker.walk(walker.best, (patience // 3).where(apart, doubt * steps.clamp(max=SHORT_WALK)))


def _belief(walker: Walker) -> Belief:
    survey, N = walker.survey(), walker.N
    doubt = 1 - survey.log_share.exp()
    sampled = walker.sample((walker.affordable_steps() * doubt**4).long() + 3)
    # The sampler stays near its start, where the walks may have met a distant rival.
    met, log_total = average(distinct(walker.visits, N), len(doubt), N)
    mean = met.where(walker.record - log_total < survey.log_share - math.log(1.2), sampled)
    log_share = survey.log_share.minimum(walker.record - log_total)

    unseen = log_share.exp()[:, None, None] * survey.unseen
    mean = mean._replace(variance=mean.variance.maximum(unseen))
    best, _ = average(survey.visits, len(doubt), N)
    variance = mean.variance + power(mean.x - best.x)
    best = best._replace(variance=variance, probability=mean.probability)
    return Belief(best, mean, log_share.exp(), walker.record, walker.record - log_share)
