"""Sparse matrices along the axes of arrays, any number of them in one call.

A step multiplies along an array's first axis, and makes that axis the last. So vectors always run
along rows in memory, and after a step for each axis they are all back in their places.
"""

import struct
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.fast.code import Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.linear import Vectors
from unfolded_sbl.fast.sweeps import Row, Span, sweep, width
from unfolded_sbl.fast.threads import run_pass
from unfolded_sbl.operators.wavelet import Entries

INPUT, OUTPUT, SCRATCH = range(3)  # tensors of one shape. More scratch has the numbers that follow.


class Block(NamedTuple):
    """An array that lies, row by row, somewhere in each sample of one of those tensors."""

    tensor: int
    start: int


class Step(NamedTuple):
    """`target = (Σ matrix @ source)ᵀ`, for sources of so many `columns` and matrices of `rows`."""

    target: Block
    rows: int
    columns: int
    terms: Sequence[tuple[Entries, Block]]


class Program:
    """Steps as tables, which one kernel works through for each sample."""

    def __init__(self, steps: Sequence[Step]) -> None:
        heads, rows, sources, weights, first = [], [], [], [], 0
        for target, count, columns, terms in steps:
            heads.append((*target, count, columns, first))
            for matrix, (tensor, start) in terms:
                rows.append(first + matrix.rows)
                sources.append(np.broadcast_arrays(tensor, start + columns * matrix.columns))
                weights.append(matrix.weights)
            first += count
        order = np.argsort(row := np.concatenate(rows), kind="stable")
        bounds = np.searchsorted(row[order], np.arange(first + 1))
        tables = heads, bounds, np.hstack(sources).T[order]
        self.tables = [np.ascontiguousarray(table, np.int64) for table in tables]
        ordered = np.concatenate(weights)[order]
        self.weights = {size: ordered.astype(f"f{size}") for size in (4, 8)}
        self.scratch = max(step.target.tensor for step in steps) - OUTPUT

    def __call__(self, values: Tensor) -> Tensor:
        values, N = values.resolve_conj().resolve_neg().contiguous(), values.shape[-1]
        tensors = [values, *(torch.empty_like(values) for _ in range(1 + self.scratch))]
        itemsize = values.dtype.to_real().itemsize
        tables = (table.ctypes.data for table in (*self.tables, self.weights[itemsize]))
        given = N, len(self.tables[0]), *tables, *map(Tensor.data_ptr, tensors)
        kernel = _kernel(itemsize, 1 + values.is_complex())
        run_pass(kernel, struct.pack(f"{len(given)}q", *given), values.numel() // N, N)
        return tensors[OUTPUT]


@cache
def _kernel(itemsize: int, parts: int) -> Kernel:
    code = Code(itemsize)
    N, steps, heads, bounds, sources = (
        code[n] for n in ("N", "steps", "heads", "bounds", "sources")
    )
    weights, tensors = Row(code["weights"]), code.argument("tensors")
    tile, spare = (Vectors(Row(code.scratch(parts * width(code)), parts)) for _ in range(2))

    def looked_up(table: Index, row: Index, length: int) -> list[Index]:
        return [code.index_at(table + 8 * n + row * (8 * length)) for n in range(length)]

    def one_step(sample: Index, step: Index) -> None:
        def block(tensor: Index, start: Index) -> Row:
            return Row(looked_up(tensors, tensor, 1)[0], parts).after(sample * N + start)

        tensor, start, rows, columns, first = looked_up(heads, step, 5)
        target = block(tensor, start)

        def one_tile(down: Span, across: Span) -> None:
            def add(entry: Index, total: Lanes) -> list[Lanes]:
                source = block(*looked_up(sources, entry, 2))
                return [total + source.read(across) * weights.read(entry)]

            def multiply(n: Index) -> None:
                begin, end = (looked_up(bounds, first + down.start + n + i, 1)[0] for i in (0, 1))
                (tile[n],) = code.loop(begin, end, 1, add, [Lanes.constant(code, 0, parts)])

            def store(n: Index) -> None:
                target.after((across.start + n) * rows).write(down, turned[n])

            code.loop(0, down.length or width(code), 1, multiply)
            turned = _transposed(tile, spare)
            code.loop(0, across.length or width(code), 1, store)

        def one_strip(down: Span) -> None:
            sweep(columns, 0, lambda across: one_tile(down, across))

        sweep(rows, 0, one_strip)

    def one_sample(sample: Index) -> None:
        code.loop(0, steps, 1, lambda step: one_step(sample, step))

    code.loop(code.first, code.last, 1, one_sample)
    return code.compile()


def _transposed(tile: Vectors, spare: Vectors) -> Vectors:
    """By perfect shuffles, each of which moves one bit from the number of a row to a column's."""
    side = width(tile.code)

    def shuffle(source: Vectors, target: Vectors, n: Index) -> None:
        target[n * 2], target[n * 2 + 1] = source[n].zipped(source[n + side // 2])

    for _ in range(side.bit_length() - 1):
        tile.code.loop(0, side // 2, 1, partial(shuffle, tile, spare))
        tile, spare = spare, tile
    return tile
