"""A band matrix, read from a few products with any operator, and cut into small matrices."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from unfolded_sbl.operators.base import Operator
from unfolded_sbl.operators.matrix_free import BLOCK_ENTRIES, probes
from unfolded_sbl.tensors import abs2, safe_norm

NEGLIGIBLE = 1e-5  # the share of A that may lie outside the band, or differ between equal pieces
AT_ONCE = 64  # pieces


class Pieces(NamedTuple):
    """P parts of A that are one matrix, as those of a convolution are."""

    matrix: Tensor  # (m, n)
    rows: Tensor  # (P, m), of A
    places: Tensor  # (P, n): A's columns, modulo N
    own: Tensor  # (P, n): each of A's columns is marked in one piece, which has all its rows


class Band(NamedTuple):
    """Each row lies within `reach` of some column, around the ends too. Rows are in any order.

    Columns that are over twice that far apart share no row, so one product gives a comb of them.
    """

    products: Tensor  # (M, combs)
    combs: Tensor  # (N,): the one that each column is in
    centres: Tensor  # (M,), of the rows
    norms: Tensor  # (N,), of the columns, over the largest
    reach: int

    @classmethod
    def of(cls, A: Operator, reach: int, precision: torch.dtype) -> Self | None:
        """None if A is no such band."""
        N = A.shape[1]
        places = torch.arange(N, device=A.device)
        tooth = places * (N // (2 * reach + 1)) // N
        combs, x = places - torch.searchsorted(tooth, tooth), probes(1, N, precision, A.device)[0]
        unit = 1 / safe_norm(y := A(x), 0)
        # With each column turned by its place, a row's phase tells where its energy lies.
        turns, moments, products = (2j * math.pi / N * places.to(precision)).exp(), 0j * y, []
        for block in combs.unique().split(max(BLOCK_ENTRIES // max(A.shape), 1)):
            spikes = (combs == block[:, None]).to(precision)
            products.append(A(spikes))
            moments += ((unit * products[-1]).conj() * (unit * A(spikes * turns))).sum(0)
        # Not to the nearest: that of an even, symmetric kernel would go either way by rounding.
        centres = (moments.angle() * (N / 2 / math.pi) + 0.25).round().long() % N
        gathered, energies = torch.cat(products).T, torch.zeros_like(x)
        for columns in ((centres + offset) % N for offset in range(-reach, reach + 1)):
            entries = gathered.gather(1, combs[columns, None])[:, 0]
            y = y - entries * x[columns]
            energies.index_add_(0, columns, abs2(unit * entries))
        band = cls(gathered, combs, centres, (energies / energies.max()).sqrt(), reach)
        return band if (unit * y).norm() <= NEGLIGIBLE else None

    def cut(self, length: int) -> Iterator[Pieces]:
        """Into pieces that each own `length` columns, leaving out those that have no rows."""
        N, run, shared = len(self.combs), dict[int, Tensor](), self.products[:0]
        centres, order = self.centres.sort(stable=True)
        centres, order = torch.cat([centres - N, centres, centres + N]), order.repeat(3)
        offsets = torch.arange(-2 * self.reach, length + 2 * self.reach, device=order.device)
        for start in range(0, N, length):
            ends = centres.new_tensor([start - self.reach, start + length + self.reach])
            rows = slice(*torch.searchsorted(centres, ends).tolist())
            matrix = self.products[order[rows]][:, self.combs[(start + offsets) % N]]
            matrix = matrix * ((start + offsets - centres[rows, None]).abs() <= self.reach)
            if run and (len(run) == AT_ONCE or not _are_equal(matrix, shared)):
                yield self._pieces(shared, run, offsets, length)
                run = {}
            if matrix.any():
                shared, run[start] = shared if run else matrix, order[rows]
        if run:
            yield self._pieces(shared, run, offsets, length)

    def _pieces(
        self, matrix: Tensor, run: dict[int, Tensor], offsets: Tensor, length: int
    ) -> Pieces:
        """Without the columns at either end that the rows hardly touch."""
        sizes, is_own = matrix.abs().amax(0), (offsets >= 0) & (offsets < length)
        used = (is_own | (sizes > NEGLIGIBLE * sizes.max())).nonzero()
        kept, rows = slice(int(used[0]), int(used[-1]) + 1), torch.stack([*run.values()])
        places = offsets.new_tensor([*run])[:, None] + offsets[kept]
        own = is_own[kept] & (places < len(self.combs))
        return Pieces(matrix[:, kept], rows, places, own)


def _are_equal(one: Tensor, other: Tensor) -> bool:
    allowed = NEGLIGIBLE * other.abs().max()
    return one.shape == other.shape and bool((one - other).abs().max() <= allowed)
