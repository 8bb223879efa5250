"""Products in 16-bit integers, which x86 multiplies at up to twice the rate of float32.

A row and a column are scaled to norms whose product bounds every sum, so that none can overflow.
That keeps nearly four digits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import pad

from unfolded_sbl.fast.code import BYTES, Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total
from unfolded_sbl.fast.threads import run_pass
from unfolded_sbl.operators.packed import real_matrix

ROW_NORM, COLUMN_NORM = 32_000, 64_000  # under 2¹⁵ and 2¹⁶, with room for rounding
# By instruction set: the rows whose sums hide each other's latency, and still fit in registers.
ROWS_AT_ONCE = {"AVX2": 6, "AVX512": 10}.get(torch.backends.cpu.get_cpu_capability())
ROWS_IN_CACHE = 60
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
        self.sizes, (K, N) = vector_norm(matrix, dim=1), matrix.shape
        matrix = matrix / self.sizes.where(self.sizes > 0, 1)[:, None]
        norms, peaks = (vector_norm(matrix, order, dim=0) for order in (2, torch.inf))
        self.units = (norms / COLUMN_NORM).maximum(peaks / ROW_NORM).clamp(min=TINY)
        whole = pad(matrix.div_(self.units).round_().short(), (0, -N % LANES, 0, -K % LANES))
        # A vector holds a pair of rows for each of its columns.
        self.panels = whole.reshape(len(whole) // 2, 2, -1, LANES).permute(2, 0, 3, 1).contiguous()

    def __call__(self, values: Tensor, known: Known | None = None) -> Tensor:
        """With `known`, only the difference is rounded."""
        rows, padded = values.shape[:-1].numel(), 2 * self.panels.shape[1]
        tensors = {
            "values": values,
            "product": (product := values.new_empty(*values.shape[:-1], self.shape[1])),
            "whole": self.panels.new_empty(rows, padded),
            "row_units": self.units.new_empty(rows),
            **{name: getattr(self, name) for name in ("sizes", "units", "panels")},
            **(known._asdict() if known else {}),
        }
        K, N, kernel = len(self.sizes), len(self.units), _compiled(known is not None)
        arguments = {name: tensor.data_ptr() for name, tensor in tensors.items()}
        arguments |= {"K": K, "N": N, "padded": padded}
        run_pass(kernel, kernel.packed(arguments), rows, K + N)
        return product


@dataclass
class Sums:
    name: str
    type: str = SUMS

    def renamed(self, name: str, depth: int) -> Self:
        return type(self)(name)


@cache
def _compiled(relative: bool) -> Kernel:
    code, at_once = Code(4), ROWS_AT_ONCE or 1

    def block(start: Index) -> None:
        stop = start + (code.last - start).at_most(ROWS_IN_CACHE)

        def some_rows(first: Index, n: Span) -> None:  # the last is repeated to fill the group
            places = [first + (stop - first - 1).at_most(row) for row in range(at_once)]
            for place, sums in zip(places, _sums(places, n)):
                _store(place, n, sums, relative)

        def panel(n: Span) -> None:
            code.loop(start, stop, at_once, lambda first: some_rows(first, n))

        code.loop(start, stop, 1, lambda place: _round(place, relative))
        sweep(code["N"], 0, panel)

    code.loop(code.first, code.last, ROWS_IN_CACHE, block)
    return code.compile()


def _row(name: str, place: Index, length: str) -> Row:
    return Row(place.code[name]).after(place * place.code[length])


def _whole(place: Index) -> Index:
    """The address of that row's integers."""
    return place.code["whole"] + place * place.code["padded"] * 2


def _round(place: Index, relative: bool) -> None:
    code = place.code

    def scaled(k: Span) -> Lanes:
        values = _row("values", place, "K").read(k)
        values = values - _row("origin", place, "K").read(k) if relative else values
        return values * Row(code["sizes"]).read(k)

    def store(k: Span) -> None:
        rounded = scaled(k) / unit + 1.5 * 2**23  # which leaves the integer in the lowest bits
        shorts = code.value(f"trunc {SUMS} {rounded.bits()} to {SHORTS}")
        code.store(SHORTS, _whole(place) + k.start * 2, shorts)

    (energy,) = sweep(code["K"], 1, lambda k: [total(scaled(k).abs2())])
    unit = energy.clamp(min=TINY).sqrt() / ROW_NORM  # and NaN if any value is
    Row(code["row_units"]).write(place, unit)
    sweep(code["K"], 0, store)


def _sums(places: Sequence[Index], n: Span) -> list[Sums]:
    """LLVM makes each step of a sum one or two instructions."""
    code = n.start.code
    panel, starts = code["panels"] + n.start * code["padded"] * 2, list(map(_whole, places))

    def widened(pairs: str) -> str:
        return code.value(f"sext {PAIRS} {pairs} to {TERMS}")

    def picked(kind: str, vector: str, lanes: Sequence[int]) -> str:
        order = ", ".join(f"i32 {lane}" for lane in lanes)
        return code.value(f"shufflevector {kind} {vector}, {kind} undef, {SUMS} <{order}>")

    def added(so_far: Sums, weights: str, address: Index) -> Sums:
        pair = code.value(f"insertelement {SUMS} undef, i32 {code.load('i32', address)}, i32 0")
        pairs = code.value(f"bitcast {SUMS} {picked(SUMS, pair, [0] * LANES)} to {PAIRS}")
        terms = code.value(f"mul {TERMS} {weights}, {widened(pairs)}")
        even, odd = (picked(TERMS, terms, range(side, 2 * LANES, 2)) for side in (0, 1))
        both = code.value(f"add {SUMS} {even}, {odd}")
        return Sums(code.value(f"add {SUMS} {so_far.name}, {both}"))

    def step(byte: Index, *sums: Sums) -> list[Sums]:
        weights = widened(code.load(PAIRS, panel + byte * LANES))
        return [added(so_far, weights, start + byte) for so_far, start in zip(sums, starts)]

    return code.loop(0, code["padded"] * 2, 4, step, [Sums("zeroinitializer")] * len(places))


def _store(place: Index, n: Span, sums: Sums, relative: bool) -> None:
    code = place.code
    whole = Lanes(code, code.value(f"sitofp {SUMS} {sums.name} to <{LANES} x float>"), code.depth)
    product = whole * Row(code["row_units"]).read(place) * Row(code["units"]).read(n)
    product = product + _row("offset", place, "N").read(n) if relative else product
    _row("product", place, "N").write(n, product)
