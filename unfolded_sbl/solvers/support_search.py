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
SURE = 0.75  # the probability from which a peak leaves no doubt
SHORT_WALK = 8  # steps, enough to meet the best support's rivals
# On a long x the walks keep to the columns that are the likeliest to take part.
POOL = 192
POOL_PATIENCE = 40
POOLED_SUPPORT = 32  # the largest that leaves room in the pool


class Belief(NamedTuple):
    """The posterior over supports."""

    best: Estimate  # x is that of the best support, and the variance covers the others
    mean: Estimate
    confidence: Tensor  # (B,), the probability of the best support
    record: Tensor  # (B,), its log evidence
    log_evidence: Tensor  # (B,), of all supports together


def is_long(N: int) -> bool:
    return N > 3 * POOL


@torch.inference_mode()
def search(model: Model, guesses: list[Tensor]) -> Belief:
    """From some guesses at the support, each a mask `(B, N)`."""
    small = torch.stack(guesses).sum(-1).amax(0) <= POOLED_SUPPORT
    pooled, parts, order = small & is_long(model.correlation.shape[-1]), [], []
    for chosen, method in ((pooled, _search_a_pool), (~pooled, _search_all)):
        if len(rows := chosen.nonzero()[:, 0]):
            walker = Walker(model.select(rows))
            parts.append(method(walker, [guess[rows] for guess in guesses]))
            order.append(rows)
    back = torch.cat(order).argsort()

    def joined(fields: tuple[Tensor, ...]) -> Tensor:
        return torch.cat(fields)[back]

    best, mean, *rest = zip(*parts)
    both = (Estimate(*map(joined, zip(*each))) for each in (best, mean))
    return Belief(*both, *map(joined, rest))  # type: ignore[arg-type]


def _search_all(walker: Walker, guesses: list[Tensor]) -> Belief:
    _explore(walker, [walker.support_of(guess) for guess in guesses])
    return _belief(walker)


def _search_a_pool(whole: Walker, guesses: list[Tensor]) -> Belief:
    """Twice, since the first pool is chosen around supports that may be far off."""
    uphill = torch.ones_like(whole.record, dtype=torch.int64)
    starts = [whole.support_of(guess) for guess in guesses]
    for is_first in (True, False):
        peaks = [whole.walk(start, uphill, POOLED_SUPPORT)[0] for start in starts]
        taken = torch.stack([whole.mask_of(peak) for peak in peaks]).any(0)
        promise = torch.stack([whole.promise(peak) for peak in peaks]).amax(0)
        pool = promise.masked_fill(taken, math.inf).topk(POOL).indices
        walker = Walker(whole.model.narrowed(pool))
        inside = [walker.support_of(whole.mask_of(peak).gather(1, pool)) for peak in peaks]
        _explore(
            walker,
            inside,
            POOL_PATIENCE if is_first else POOL_PATIENCE // 2,
            is_first and len(inside) > 1,
        )
        starts = [pool.gather(1, walker.best.clamp(min=0)).where(walker.best != EMPTY, EMPTY)]
    best, mean, *rest = _belief(walker)
    whole.best[:] = EMPTY
    whole.best[:, : starts[0].shape[1]] = starts[0]
    unseen = whole.survey().unseen

    def widened(estimate: Estimate) -> Estimate:
        def spread(values: Tensor, elsewhere: Tensor) -> Tensor:
            return elsewhere.scatter(-1, pool[:, None].expand_as(values), values)

        return estimate._replace(
            x=spread(estimate.x, torch.zeros_like(whole.model.correlation)),
            variance=spread(estimate.variance, unseen),
            probability=spread(estimate.probability, torch.zeros_like(unseen)),
        )

    return Belief(widened(best), widened(mean), *rest)


def _explore(
    walker: Walker, starts: list[Tensor], least: int = SHORT_WALK, afresh: bool = True
) -> None:
    """Climb from each start. Where in doubt, climb from nothing too, and walk while they differ."""
    (first, its_evidence), *_ = [walker.climb(start) for start in starts]
    survey, steps = walker.survey(), walker.affordable_steps()
    doubt = (survey.inflation > INFLATION) | (survey.log_share < math.log(SURE))
    doubt |= (walker.mask_of(walker.best) != walker.mask_of(starts[0])).any(-1)
    # From nothing it takes a step for each entry, which a large support cannot afford.
    apart = doubt & ((walker.best != EMPTY).sum(-1) < 2 * steps) & afresh
    greedy, other = walker.climb(torch.full_like(first, EMPTY), apart)

    # Where many supports share the evidence, small differences between two of them mean nothing.
    margin = AGREEMENT - survey.log_share
    apart &= (its_evidence - other).abs() > margin
    patience = apart * (steps * ((its_evidence - other).abs() / margin / 4).clamp(max=1)).long()
    (_, its_evidence), (_, other) = (walker.walk(s, patience // 8) for s in (first, greedy))
    apart &= (its_evidence - other).abs() > margin
    walker.walk(walker.best, (apart * patience // 2).maximum(doubt * steps.clamp(max=least)))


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
