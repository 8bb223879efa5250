"""All levels of a wavelet transform as one program of `axes`."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial
from inspect import unwrap
from itertools import accumulate, product

from torch import Tensor

from unfolded_sbl.fast.axes import INPUT, OUTPUT, SCRATCH, Block, Program, Step
from unfolded_sbl.operators.basis import Basis
from unfolded_sbl.operators.wavelet import Entries, Filters, Wavelet, band_shape, level_entries
from unfolded_sbl.tensors import DTYPES, is_plain

Shape = tuple[int, ...]
# With fewer lines than this along some axis, lanes would be idle, and the tables outgrow the data.
LINES = 32


def _transform(basis: Basis, values: Tensor, inverse: bool) -> Tensor | None:
    """None where the readable transform has to run, or is the better one."""
    if type(basis) is not Wavelet or not basis.levels or basis.shape[1] < LINES * max(basis.grid):
        return None
    if not is_plain(values) or values.dtype not in DTYPES or values.shape[-1] != basis.shape[1]:
        return None
    return _program(tuple(grid for grid, _ in basis.levels), basis.filters, inverse)(values)


STAND_INS = {
    unwrap(Basis.analyse): partial(_transform, inverse=False),
    unwrap(Basis.synthesise): partial(_transform, inverse=True),
}


@lru_cache(8)
def _program(grids: tuple[Shape, ...], filters: Filters, inverse: bool) -> Program:
    """`grids` run from coarse to fine. Each level works on the start of x, as long as its grid."""
    level = _merged if inverse else _split
    order = enumerate(grids if inverse else grids[::-1])
    return Program([s for n, grid in order for s in level(grid, filters, OUTPUT if n else INPUT)])


def _split(grid: Shape, filters: Filters, signal: int) -> Iterator[Step]:
    """Each axis in turn cuts every block in two."""
    blocks, sizes = [Block(signal, 0)], [math.prod(grid)]
    for axis, n in enumerate(grid):
        halves = _halves(filters, n)
        cuts = [(block, size // n, *half) for block, size in zip(blocks, sizes) for half in halves]
        sizes = [columns * rows for _, columns, rows, _ in cuts]
        blocks = _laid_out(_written_by(axis, grid), sizes)
        for target, (source, columns, rows, matrix) in zip(blocks, cuts):
            yield Step(target, rows, columns, [(matrix, source)])


def _merged(grid: Shape, filters: Filters, averages: int) -> Iterator[Step]:
    """Each axis in turn joins the first half of the blocks to the second."""
    by_axis = [_halves(filters, n) for n in grid]
    sizes = [math.prod(rows for rows, _ in band) for band in product(*by_axis)]
    blocks = [Block(averages, 0), *_laid_out(INPUT, sizes)[1:]]
    for axis, (n, halves) in enumerate(zip(grid, by_axis)):
        matrices = [Entries(m.columns, m.rows, m.weights) for _, m in halves]
        count, sources = len(blocks) // len(halves), blocks
        sizes = [size // halves[0][0] * n for size in sizes[:count]]
        blocks = _laid_out(_written_by(axis, grid), sizes)
        for i, (target, size) in enumerate(zip(blocks, sizes)):
            yield Step(target, n, size // n, list(zip(matrices, sources[i::count])))


def _halves(filters: Filters, n: int) -> list[tuple[int, Entries]]:
    """The number of averages and their matrix, and the same for the details, if there are any."""
    rows, columns, weights = level_entries(filters, n)
    halves = zip(band_shape((n, n), (0, 1)), (rows % 2 == 0, rows % 2 == 1))
    return [(k, Entries(rows[own] // 2, columns[own], weights[own])) for k, own in halves if k]


def _written_by(axis: int, grid: Shape) -> int:
    return OUTPUT if axis == len(grid) - 1 else SCRATCH + axis


def _laid_out(tensor: int, sizes: Sequence[int]) -> list[Block]:
    return [Block(tensor, start) for start in accumulate(sizes[:-1], initial=0)]
