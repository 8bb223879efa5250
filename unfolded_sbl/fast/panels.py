"""A matrix product as a kernel, for a matrix that is laid out once and used many times.

A tile of the product stays in registers, while its rows meet a panel of the matrix's columns. Every
entry is summed in the same order, whatever the number of rows or of threads.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from unfolded_sbl.fast.code import BYTES, Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.linear import Vectors
from unfolded_sbl.fast.sweeps import Row, Span, sweep, width
from unfolded_sbl.fast.threads import THREADED_FROM, run_pass

# A tile's sums are enough to hide each other's latency, and still fit in registers.
TILE_ROWS = 5
TILE_VECTORS = {"AVX2": 1, "AVX512": 4}.get(torch.backends.cpu.get_cpu_capability())
ROWS_IN_CACHE = 135
STRETCH = 512  # terms with a sum of their own: that limits both rounding and the cache in use


class Sums(Lanes):
    """Some entries of the product in the making. A subclass gives the factors another meaning."""

    def added(self, left: Lanes, right: Lanes) -> Lanes:
        return self + left * right

    @staticmethod
    def finished(stored: Lanes, row: Index, columns: Span) -> Lanes:
        return stored


class Panels:
    """The right factor, with `K` and `N` in real numbers. `kind` is the class of its sums."""

    def __init__(self, matrix: Tensor, kind: Any = Sums) -> None:
        self.K, self.N = (side * (1 + matrix.is_complex()) for side in matrix.shape)
        self.zeros, vectors = matrix.real.new_zeros(self.N), TILE_VECTORS or 1
        parts = matrix.split(vectors * BYTES // matrix.itemsize, 1)
        itemsize = self.zeros.itemsize
        self.panels = self.zeros.new_zeros(len(parts), self.K, vectors * BYTES // itemsize)
        for panel, part in zip(self.panels, map(real_matrix, parts)):
            panel[:, : part.shape[1]] = part
        self.kernel = _compiled(itemsize, vectors, kind)

    def multiply(
        self, values: Tensor, product: Tensor, offset: Tensor | None = None, **others: Tensor
    ) -> Tensor:
        """`product = values @ matrix + offset`. All are contiguous, and no size is checked."""
        rows = product.shape[:-1].numel()
        blocks = -(-rows // ROWS_IN_CACHE)
        tensors = {"values": values, "product": product, "panels": self.panels, **others}
        tensors["offset"] = self.zeros if offset is None else offset
        arguments = {name: tensor.data_ptr() for name, tensor in tensors.items()}
        arguments |= {"K": self.K, "N": self.N, "offset_stride": 0 if offset is None else self.N}
        arguments |= {"rows": rows, "blocks": blocks, "count": (count := len(self.panels))}
        run_pass(self.kernel, self.kernel.packed(arguments), blocks * count, THREADED_FROM)
        return product


def real_matrix(matrix: Tensor) -> Tensor:
    """A real matrix that does the same to interleaved real and imaginary parts."""
    if not matrix.is_complex():
        return matrix
    return torch.view_as_real(torch.stack([matrix, 1j * matrix], 1)).flatten(2).flatten(0, 1)


@cache
def _compiled(itemsize: int, vectors: int, kind: type[Sums]) -> Kernel:
    code = Code(itemsize)
    K, N, columns = code["K"], code["N"], vectors * width(code)
    sums = Row(code.scratch(TILE_ROWS * vectors))

    def block_by_panel(task: Index) -> None:
        block, left = task // code["count"], task % code["count"] * columns
        top, bottom = ((block + side) * code["rows"] // code["blocks"] for side in (0, 1))
        panel = Vectors(Row(code["panels"]).after(left * K))

        def tile(first: Index, k: Index) -> None:
            count = (bottom - first).at_most(TILE_ROWS)
            rows = [first + (count - 1).at_most(row) for row in range(TILE_ROWS)]  # may repeat one
            for place, total in enumerate(_sums(rows, panel, vectors, k, kind)):
                Vectors(sums)[place] = total
            code.loop(0, count, 1, lambda row: store(sums.after(row * columns), first + row, k))

        def store(totals: Row, row: Index, k: Index) -> None:
            # The first stretch is added to the offset, and the others to the product so far.
            offset = Row(code["offset"]).after(row * code["offset_stride"]).address
            product = Row(code["product"]).after(row * N)
            so_far = Row(offset + (product.address - offset) * k.at_most(1))

            def add(within: Span) -> None:
                n = within._replace(start=left + within.start)
                product.write(n, so_far.read(n) + kind.finished(totals.read(within), row, n))

            sweep((N - left).at_most(columns), 0, add)

        def stretch(k: Index) -> None:
            code.loop(top, bottom, TILE_ROWS, lambda first: tile(first, k))

        code.loop(0, K, STRETCH, stretch)

    code.loop(code.first, code.last, 1, block_by_panel)
    return code.compile()


def _sums(
    rows: Sequence[Index], panel: Vectors, vectors: int, start: Index, kind: type[Sums]
) -> list[Lanes]:
    """Over the stretch from `start`, row by row."""
    code = panel.code
    factors = [Row(code["values"]).after(row * code["K"]) for row in rows]

    def add(k: Index, *sums: Any) -> list[Lanes]:
        line, totals = panel.after(k * vectors), iter(sums)
        rights, lefts = [line[n] for n in range(vectors)], (each.read(k) for each in factors)
        return [next(totals).added(left, right) for left in lefts for right in rights]

    stop, zero = start + (code["K"] - start).at_most(STRETCH), kind.constant(code, 0)
    return code.loop(start, stop, 1, add, [zero] * (len(rows) * vectors))
