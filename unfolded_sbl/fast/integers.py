"""Products in 16-bit integers, which x86 multiplies at up to twice the rate of float32.

A row and a column are scaled to norms whose product bounds every sum, so that none can overflow.
That keeps nearly four digits. A pair of integers then takes the place of one float32 in `panels`.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from unfolded_sbl.fast.code import BYTES, Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.panels import Panels, Sums, real_matrix
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total
from unfolded_sbl.fast.threads import run_pass

ROW_NORM, COLUMN_NORM = 32_000, 64_000  # under 2¹⁵ and 2¹⁶, with room for rounding
TINY = 1e-37  # keeps a row or a column of zeros finite
LANES = BYTES // 4
SHORTS, PAIRS = f"<{LANES} x i16>", f"<{2 * LANES} x i16>"
SUMS, TERMS = f"<{LANES} x i32>", f"<{2 * LANES} x i32>"


class Known(NamedTuple):
    """Values near those that are to be multiplied, and their exact product."""

    origin: Tensor
    offset: Tensor


class Rounded:
    """`values @ matrix`, for contiguous `values` in single precision."""

    def __init__(self, matrix: Tensor) -> None:
        self.shape, matrix = matrix.shape, real_matrix(matrix.detach().resolve_conj())
        # The rows' norms move into the values, where a faint row may meet a huge one.
        self.sizes, K = vector_norm(matrix, dim=1), len(matrix)
        matrix = matrix / self.sizes.where(self.sizes > 0, 1)[:, None]
        norms, peaks = (vector_norm(matrix, order, dim=0) for order in (2, torch.inf))
        self.units = (norms / COLUMN_NORM).maximum(peaks / ROW_NORM).clamp(min=TINY)
        whole = pad(matrix.div_(self.units).round_().short(), (0, 0, 0, -K % LANES))
        pairs = torch.stack([whole[::2], whole[1::2]], -1).view(torch.float32)[..., 0]
        self.panels = Panels(pairs, IntegerSums)

    def __call__(self, values: Tensor, known: Known | None = None) -> Tensor:
        """With `known`, only the difference is rounded."""
        rows, kernel = values.shape[:-1].numel(), _rounding(known is not None)
        pairs, row_units = self.units.new_empty(rows, self.panels.K), self.units.new_empty(rows)
        tensors = {"values": values, "sizes": self.sizes, "pairs": pairs, "row_units": row_units}
        origin, offset = known or (values, None)
        arguments = {name: tensor.data_ptr() for name, tensor in tensors.items()}
        arguments |= {"origin": origin.data_ptr(), "K": len(self.sizes), "stride": self.panels.K}
        run_pass(kernel, kernel.packed(arguments), rows, len(self.sizes))
        product = values.new_empty(*values.shape[:-1], self.shape[1])
        return self.panels.multiply(pairs, product, offset, row_units=row_units, units=self.units)


@cache
def _rounding(relative: bool) -> Kernel:
    code = Code(4)

    def one_row(row: Index) -> None:
        def read(name: str, k: Span) -> Lanes:
            return Row(code[name]).after(row * code["K"]).read(k)

        def scaled(k: Span) -> Lanes:
            values = read("values", k) - read("origin", k) if relative else read("values", k)
            return values * Row(code["sizes"]).read(k)

        def store(k: Span) -> None:
            rounded = scaled(k) / unit + 1.5 * 2**23  # which leaves the integer in the lowest bits
            shorts = code.value(f"trunc {SUMS} {rounded.bits()} to {SHORTS}")
            code.store(SHORTS, code["pairs"] + row * code["stride"] * 4 + k.start * 2, shorts)

        (energy,) = sweep(code["K"], 1, lambda k: [total(scaled(k).abs2())])
        unit = energy.clamp(min=TINY).sqrt() / ROW_NORM  # and NaN if any value is
        Row(code["row_units"]).write(row, unit)
        sweep(code["K"], 0, store)

    code.loop(code.first, code.last, 1, one_row)
    return code.compile()


class IntegerSums(Sums):
    """In the bits of float32 lanes."""

    def added(self, left: Lanes, right: Lanes) -> Lanes:
        """LLVM makes this one or two instructions."""
        code = self.code

        def widened(pairs: Lanes) -> str:
            shorts = code.value(f"bitcast {pairs.type} {pairs.name} to {PAIRS}")
            return code.value(f"sext {PAIRS} {shorts} to {TERMS}")

        def picked(lanes: Sequence[int]) -> str:
            order = ", ".join(f"i32 {lane}" for lane in lanes)
            return code.value(f"shufflevector {TERMS} {terms}, {TERMS} undef, {SUMS} <{order}>")

        terms = code.value(f"mul {TERMS} {widened(right)}, {widened(left)}")
        even, odd = (picked(range(side, 2 * LANES, 2)) for side in (0, 1))
        both = code.value(f"add {SUMS} {even}, {odd}")
        return self.from_bits(code.value(f"add {SUMS} {self.bits()}, {both}"))

    @staticmethod
    def finished(stored: Lanes, row: Index, columns: Span) -> Lanes:
        code = stored.code
        whole = code.value(f"sitofp {SUMS} {stored.bits()} to {stored.type}")
        units = Row(code["row_units"]).read(row), Row(code["units"]).read(columns)
        return stored.renamed(whole, code.depth) * units[0] * units[1]
