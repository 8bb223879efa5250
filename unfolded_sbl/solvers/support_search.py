"""Which supports to try, and for how long: the search goes on only where there is doubt."""

import math
from typing import Any, NamedTuple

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
POOL_PATIENCE = 20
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
    walker = Walker(model)
    peaks = [walker.climb(walker.support_of(guess)) for guess in guesses]
    survey, size = walker.survey(), (walker.best != EMPTY).sum(-1)
    doubt = (survey.inflation > INFLATION) | (survey.log_share < math.log(SURE))
    doubt |= (walker.mask_of(walker.best) != guesses[0]).any(-1)
    pooled = doubt & (size <= POOLED_SUPPORT) & is_long(walker.N)

    _explore(walker, peaks[0], doubt & ~pooled)
    belief = _belief(walker, ~pooled)
    if not pooled.any():
        return belief
    rows = pooled.nonzero()[:, 0]
    again = _search_a_pool(model.select(rows), [p[rows] for p, _ in peaks], survey.unseen[rows])
    return _put(belief, rows, again)


def _put(old: Any, rows: Tensor, new: Any) -> Any:
    if isinstance(old, Tensor):
        return old.index_put_((rows,), new)
    return type(old)(*(_put(ours, rows, theirs) for ours, theirs in zip(old, new)))


def _search_a_pool(model: Model, peaks: list[Tensor], unseen: Tensor) -> Belief:
    whole = Walker(model)
    taken = torch.stack([whole.mask_of(peak) for peak in peaks])
    promise = torch.stack([whole.promise(peak) for peak in peaks]).amax(0)
    pool = promise.masked_fill(taken.any(0), math.inf).topk(POOL).indices
    walker, everyone = Walker(model.narrowed(pool)), taken.new_ones(len(pool))
    first, *_ = [walker.climb(walker.support_of(mask.gather(1, pool))) for mask in taken]
    _explore(walker, first, everyone, POOL_PATIENCE)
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


def _explore(
    walker: Walker, peak: tuple[Tensor, Tensor], doubt: Tensor, least: int = SHORT_WALK
) -> None:
    """Where in `doubt`, climb from nothing too, and walk on for as long as the two peaks differ."""
    (first, its_evidence), steps = peak, walker.affordable_steps()
    # Where many supports share the evidence, small differences between two of them mean nothing.
    margin = AGREEMENT - walker.survey().log_share
    # From nothing it takes a step for each entry, which a large support cannot afford.
    apart = doubt & ((walker.best != EMPTY).sum(-1) < 2 * steps)
    greedy, other = walker.climb(torch.full_like(first, EMPTY), apart)

    apart &= (its_evidence - other).abs() > margin
    patience = apart * (steps * ((its_evidence - other).abs() / margin / 4).clamp(max=1)).long()
    (_, its_evidence), (_, other) = (walker.walk(s, patience // 8) for s in (first, greedy))
    apart &= (its_evidence - other).abs() > margin
    walker.walk(walker.best, (apart * patience // 2).maximum(doubt * steps.clamp(max=least)))


def _belief(walker: Walker, wanted: Tensor) -> Belief:
    survey, N = walker.survey(), walker.N
    doubt = 1 - survey.log_share.exp()
    sampled = walker.sample(
        (wanted * walker.affordable_steps() * doubt**4 + 8 * doubt * wanted).long() + 1
    )
    # The sampler stays near its start, where the walks may have met a distant rival.
    met, log_total = average(distinct(walker.visits, N), len(doubt), N)
    mean = met.where(walker.record - log_total < survey.log_share - math.log(1.2), sampled)
    log_share = survey.log_share.minimum(walker.record - log_total)

    unseen = log_share.exp()[:, None, None] * survey.unseen
    mean = mean._replace(variance=mean.variance.maximum(unseen))
    variance = mean.variance + power(mean.x - survey.x)
    best = Estimate(survey.x, variance, survey.noise, mean.probability)
    return Belief(best, mean, log_share.exp(), walker.record, walker.record - log_share)
