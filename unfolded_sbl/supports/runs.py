"""What a grid tells the search: entries may come in runs, and then a neighbour costs little.

A support's runs are counted along each axis, and averaged. Its prior is half that of independent
entries, and half one under which any number of runs is as likely, so each sample shows which holds.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from unfolded_sbl.operators import Layout


class Grid(NamedTuple):
    """Two entries are neighbours if their places differ by one of the strides."""

    places: Tensor  # (B, N)
    strides: tuple[int, ...]
    size: int  # N, before any narrowing

    @classmethod
    def of(cls, layout: Layout, B: int, device: torch.device) -> "Grid":
        bands = np.array(layout.bands)
        # In one box with a margin, so that no row or band runs on into the next.
        box = np.arange(len(bands) * (sides := bands.max(0) + 1).prod()).reshape(-1, *sides)
        places = np.concatenate([b[*map(slice, band)].ravel() for b, band in zip(box, bands)])
        strides = [int(sides[axis + 1 :].prod()) for axis in np.flatnonzero(sides > 2)] or [1]
        return cls(torch.tensor(places, device=device).expand(B, -1), tuple(strides), len(places))

    def log_odds(self, support: Tensor, used: Tensor) -> Tensor:
        """What the runs add to the log prior of each `support (B, k)`."""
        own = self.places.gather(1, support.clamp(min=0))
        pairs = (self._adjacent(own, used, own) * used[:, None]).sum((1, 2)) / 2
        return self._of_counts(used.sum(1), pairs)

    def log_odds_of_moves(self, support: Tensor, used: Tensor) -> Tensor:
        """The change in `log_odds` by each move, `(B, k + 1, N + 1)`."""
        entries, most = support.clamp(min=0), 2 * len(self.strides)
        adjacent = self._adjacent(self.places.gather(1, entries), used, self.places)
        around = adjacent.sum(1, keepdim=True)
        lost = (around.gather(-1, entries[:, None]) * used[:, None]).mT
        gained = pad(around, (0, 1)) - pad(adjacent, (0, 1, 0, 1)).long() - pad(lost, (0, 0, 0, 1))
        grown = torch.zeros_like(gained[:1])
        grown[:, -1] += 1
        grown[..., -1] -= 1
        # Few counts can result, so each is worked out once.
        steps = torch.arange(-most, most + 1, device=used.device)
        counts = used.sum(1)[:, None, None] + steps[most - 1 : most + 2, None]
        table = self._of_counts(counts, lost.sum(1, keepdim=True) / 2 + steps)
        table = (table - table[:, 1:2, most : most + 1]).float().flatten(1)
        cells = (grown + 1) * len(steps) + gained + most
        return table.gather(1, cells.flatten(1)).view_as(gained)

    def _adjacent(self, own: Tensor, used: Tensor, others: Tensor) -> Tensor:
        apart = (own[..., None] - others[:, None]).abs_()
        return torch.stack([apart == stride for stride in self.strides]).any(0) & used[..., None]

    def _of_counts(self, count: Tensor, pairs: Tensor) -> Tensor:
        N, k = self.size, count.double().clamp(1, self.size)
        runs = (k - pairs / len(self.strides)).clamp(min=1).minimum(k).minimum(N - k + 1)
        alike = log_choose(k - 1, runs - 1) + log_choose(N - k + 1, runs)
        clustered = log_choose(k.new_tensor(N), k) - alike - k.log()
        return softplus(clustered) - math.log(2)


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    return (n + 1).lgamma() - (k + 1).lgamma() - (n - k + 1).lgamma()
