"""A second run with many twins, where columns are too nearly parallel for one."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, overwritten, rows_of
from unfolded_sbl.iteration.problem import energy
from unfolded_sbl.posteriors.products import Products, own_grid
from unfolded_sbl.pretrained import allows_many_twins, needs_many_twins
from unfolded_sbl.result import Result, Status
from unfolded_sbl.solvers.levelling import is_uneven
from unfolded_sbl.solvers.matrix_free import EXACT
from unfolded_sbl.tensors import safe_norm

CLOSE = 0.95  # a cosine that leaves a tenth of a column's energy to tell it from the other
# Columns are tried in so many groups, and then in so many others. Chance seldom strikes twice.
GROUPINGS = (5, 7)
SUSPECTS = 8
MARGIN = 3  # over the energy that an answer's own variances explain


def reconsidered(
    tile: Batch, first: Result, asked: Tensor, solve_again: Callable[[Batch], Result]
) -> Result:
    """`first`, with a new answer for those `asked (B,)` that parallel columns put in doubt.

    If most columns are so, the status shows it. If only a few are, one twin settles all the same,
    on the wrong column or between two.
    """
    if tile.in_basis or not (asked.any() and allows_many_twins(tile.operator)):
        return first
    doubtful = asked & (first.status == Status.MAX_ITER).flatten()
    doubtful &= bool(doubtful.any()) and needs_many_twins(tile.operator)
    torn = asked & ~doubtful & (own_grid(tile.operator) is None)  # there, all columns are alike
    if len(rows := torn.nonzero()[:, 0]):
        assert first.probability is not None
        torn[rows] = _has_a_close_rival(tile.select(rows), first.probability[rows] > 0.5)
    # Loud rows or directions make all columns look parallel, and the first run has seen to those.
    torn &= bool(torn.any()) and not is_uneven(tile)
    if len(rows := (doubtful | torn).nonzero()[:, 0]) == 0:
        return first
    again = solve_again(part := tile.select(rows))
    kept, is_refuted = _checked(part, rows_of(first, rows), again)
    return overwritten(overwritten(first, rows, kept), rows, again, doubtful[rows] | is_refuted)


def _has_a_close_rival(tile: Batch, used: Tensor) -> Tensor:
    """Whether any of the `used (B, 1, N)` columns has. They are tried many at a time."""
    A, ranks = Products(tile), used.cumsum(-1)

    def distance(count: int) -> Tensor:
        """Of each column's overlap with a group from 1, at the least."""
        least = tile.y.real.new_ones(())
        for turn in range(count):
            group = used & (ranks % count == turn)
            overlap = A.adjoint(A.forward(group * A.twin_x)).abs() / A.energies
            least = (overlap.masked_fill(group, 0) - 1).abs().minimum(least)
        return least

    suspects = torch.maximum(*map(distance, GROUPINGS)).topk(SUSPECTS, largest=False).indices
    return (A.highest_cosine(suspects.mT) > CLOSE).flatten(1).any(1) & used.flatten(1).any(1)


def _checked(tile: Batch, first: Result, again: Result) -> tuple[Result, Tensor]:
    """`first` with the doubt that `again` adds, and where that is to replace it.

    Where one twin is right it is the more accurate. And between equal columns many twins can lose
    even the sum of the two entries, and no longer fit y.
    """
    before, after = (tile.y - tile.operator(each.x) for each in (first, again))
    # Where a common mean was turned down, neither fits it as closely as the noise says.
    explained = (tile.operator.shape[0] * again.noise_variance).maximum(energy(before))
    misfits = _exceeds(after, explained, tile.y)
    differs = _exceeds(first.x - again.x, again.variance.sum(-1, keepdim=True), again.x)
    first = first._replace(
        variance=first.variance.maximum(again.variance),
        status=first.status.masked_fill(misfits, Status.MAX_ITER),
    )
    return first, (differs & ~misfits).flatten()


def _exceeds(difference: Tensor, expected: Tensor, whole: Tensor) -> Tensor:
    """Whether its energy is well beyond the `expected`, and shows beside the `whole`."""
    size = safe_norm(whole, (1, 2))
    return ~(energy(difference * (1 / size)) <= MARGIN * (expected / size / size) + EXACT)
