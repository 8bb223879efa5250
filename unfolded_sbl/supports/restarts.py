"""Which entries of a support stay when the search starts again: masks `(B, k)` over its places."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_sbl.iteration.problem import power
from unfolded_sbl.supports.evidence import EMPTY, Fit
from unfolded_sbl.tensors import abs2

TIED = 0.1  # the cosine between the lobes of two entries of a knot


def surest(ranks: tuple[int, ...], fitted: Fit) -> Tensor:
    """Those of these ranks, which count from the surest entry."""
    significance = (power(fitted.x) / fitted.spread)[:, 0].nan_to_num(-1)
    rank = significance.argsort(descending=True).argsort()
    return torch.isin(rank, rank.new_tensor(ranks))


def outside_a_knot(rank: int, fitted: Fit) -> Tensor:
    """All but one knot, of this `rank` from the tightest: entries whose lobes overlap.

    Their columns need not: those of a sinc are orthogonal, yet a pair between can replace them.
    """
    lobes = normalize(abs2(fitted.cross), dim=-1) * (fitted.support != EMPTY)[..., None]
    overlaps = lobes @ lobes.mT
    tied, rows = overlaps > TIED, torch.arange(len(lobes), device=lobes.device)
    # The sum breaks the tie between the two ends of the closest pair.
    scores = (overlaps.triu(1) + overlaps.tril(-1)).amax(-1) + 1e-3 * overlaps.sum(-1)
    is_free = fitted.support != EMPTY
    for _ in range(rank + 1):
        centre = (scores + is_free).argmax(-1)
        knot = (tied & tied[rows, centre][:, None]).any(-1) & is_free[rows, centre, None]
        is_free = is_free & ~knot
    return ~knot
