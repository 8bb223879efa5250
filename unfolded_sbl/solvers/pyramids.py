"""Finds the sub-bands of an image's wavelets where a user's own function hides them.

In Aᴴy, each level's approximation is far louder than its three details, and a row resembles the
next. That tells the pyramid, and x is then solved as for `A @ Wavelet(...)`. Each sample is read on
its own, so that its answer does not depend on the others.
"""

from collections.abc import Callable, Iterator
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, assemble
from unfolded_sbl.iteration.problem import power
from unfolded_sbl.operators import Function, Layout
from unfolded_sbl.operators.matrix_free import MatrixFree
from unfolded_sbl.posteriors.products import own_grid
from unfolded_sbl.result import PER_ENTRY, Result
from unfolded_sbl.solvers.matrix_free import back_projection

SHORTEST = 6  # side of a band
LAG = 3  # of the differences along two rows that are compared; slow trends would agree by chance
CLEAR = 6  # standard deviations of their correlation
LOUDER = 1  # in mean log power. The quarters of a single band seldom differ by as much.
FEWEST_LEVELS = 2


class Pyramid(NamedTuple):
    shape: tuple[int, int]  # of the image
    is_nested: bool  # in quadrants, as by PyWavelets' `coeffs_to_array`, or else `ravel_coeffs`
    levels: int = 0

    def quarters(self, values: Tensor) -> Iterator[Tensor]:
        """The approximation and three details `(4, h, w)` of each level, from the finest on."""
        h, w = self.shape
        while h % 2 == w % 2 == 0 and min(h, w) >= 2 * SHORTEST:
            h, w = h // 2, w // 2
            if self.is_nested:
                values = values.view(2, h, 2, w).transpose(1, 2)
            yield (values := values.reshape(4, h, w))
            values = values[0]


class _Rearranged(MatrixFree):
    """From one band after the other, to where the user's function expects each entry."""

    def __init__(self, pyramid: Pyramid, device: torch.device) -> None:
        N = pyramid.shape[0] * pyramid.shape[1]
        super().__init__((N, N), torch.float32, device)
        levels = list(pyramid.quarters(torch.arange(N, device=device)))[: pyramid.levels][::-1]
        bands = [levels[0][0], *(band for level in levels for band in level[1:])]
        parents = [i - 3 if i > 3 else None for i in range(len(bands))]
        self.layout = Layout(tuple(tuple(band.shape) for band in bands), tuple(parents))
        self.places = torch.cat([band.flatten() for band in bands])
        self.origins = self.places.argsort()

    def multiply(self, values: Tensor, x: Tensor) -> Tensor:
        return x.gather(-1, self.origins.expand_as(x))

    def multiply_adjoint(self, values: Tensor, y: Tensor) -> Tensor:
        return y.gather(-1, self.places.expand_as(y))


def in_sub_bands(tile: Batch, solver: Callable[[Batch], Result]) -> tuple[Result, Tensor]:
    """What `solver` gives once it is told of any pyramid in x, and a mask `(B,)` of those."""
    A, (groups, _, layout, _) = tile.operator, tile.structure
    found: list[Pyramid | None] = [None] * len(tile.y)
    is_known = tile.in_basis or own_grid(A) or groups is not None or (layout and layout.bands[1:])
    if not is_known and any(isinstance(part, Function) for part in A.modules()):
        found = [_found_in(each[0]) for each in power(back_projection(tile))]

    def rows_with(pyramid: Pyramid | None) -> Tensor:
        return torch.tensor([each == pyramid for each in found], dtype=torch.bool, device=A.device)

    def answer(pyramid: Pyramid | None) -> tuple[Tensor, Fields]:
        part = tile.select(rows := rows_with(pyramid))
        if pyramid is None:
            return rows, solver(part).everything()
        order = _Rearranged(pyramid, A.device)
        part = part._replace(operator=A @ order, in_basis=True)
        fields = solver(part._replace(structure=tile.structure._replace(layout=order.layout)))
        return rows, {k: order(f) if k in PER_ENTRY else f for k, f in fields.everything().items()}

    if not any(found):
        return solver(tile), ~rows_with(None)
    return Result.of(**assemble(len(found), map(answer, dict.fromkeys(found)))), ~rows_with(None)


def _found_in(sizes: Tensor) -> Pyramid | None:
    """From the powers `(N,)` of Aᴴy."""
    N, level = len(sizes), (sizes / sizes[sizes > 0].median()).log1p()
    if N % 4**FEWEST_LEVELS or not (w := _row_length(level[N // 4 :])) or N % w:
        return None
    is_nested = _row_length(level[N // 16 : N // 4]) != w // 2 or N % (2 * w) > 0
    pyramid = Pyramid((N // w, w) if is_nested else (N // w // 2, 2 * w), is_nested)
    means = (quarters.mean((1, 2)) for quarters in pyramid.quarters(level))
    levels = len(list(takewhile(lambda mean: mean[0] > mean[1:].mean() + LOUDER, means)))
    return pyramid._replace(levels=levels) if levels >= FEWEST_LEVELS else None


def _row_length(level: Tensor) -> int:
    """The divisor of its length at which it best repeats itself, or 0 if none does."""
    N, rises = len(level), level[LAG:] - level[:-LAG]
    lengths = [w for w in range(SHORTEST, N // SHORTEST + 1) if N % w == 0]
    likeness = {w: float(rises[w:] @ rises[:-w]) for w in lengths}
    likeness[0] = CLEAR * float(rises @ rises) / N**0.5
    return max(reversed(likeness), key=likeness.__getitem__)
