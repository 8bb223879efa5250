"""The eigenvectors of a small symmetric float32 matrix, in about half of LAPACK's time.

Householder's reflections make it tridiagonal. Bisection and inverse iteration then treat each
eigenvalue on its own, in a lane. The vectors need double precision to come out orthogonal.
"""

from collections.abc import Callable, Sequence
from functools import cache
from inspect import unwrap
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.fast.code import BYTES, Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.linear import Vectors
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total, width
from unfolded_sbl.fast.threads import THREADED_FROM, run_pass
from unfolded_sbl.operators.dense import eigenpairs
from unfolded_sbl.operators.matrix_free import probes

SIZES = range(128, 513)  # fewer rows would not repay the compilation, and more outgrow the cache
TOGETHER = 4  # vectors or rows, which hide each other's latency
BLOCK = TOGETHER * BYTES // 8  # that many eigenvectors in double precision
BISECTIONS, NEWTON_STEPS = 23, 3  # enough for eigenvalues that are a few millionths apart
ORTHOGONAL = 1e-5  # ten times the rounding


class Pivot(NamedTuple):
    inverse: Lanes
    slope: Lanes  # its derivative in λ
    ratio: Lanes  # the entry of L before it


Visit = Callable[[Index, Pivot], Lanes | float]


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """None for other matrices, and where eigenvalues are too close to be told apart."""
    n = len(matrix)
    if not (matrix.is_cpu and matrix.dtype == torch.float32 and matrix.ndim == 2 and n in SIZES):
        return None
    stride, blocks = (n // (2 * BLOCK) + 1) * 2 * BLOCK, -(-n // BLOCK)
    # Inverse iteration starts from this extra row, which is hardly orthogonal to any eigenvector.
    bordered, border = matrix.new_zeros(stride, stride), _border()[:n]
    bordered[:n, :n], bordered[n, :n] = matrix, border
    # The bands are the diagonal of the tridiagonal T, what lies beside it, and room for w.
    mirrors, bands = matrix.new_zeros(n + 2, stride), matrix.new_zeros(3, stride)

    def run(kernel: Kernel, tasks: int, **given: Any) -> None:
        given |= {"mirrors": mirrors, "n": n, "stride": stride}
        numbers = {k: v.data_ptr() if isinstance(v, Tensor) else v for k, v in given.items()}
        run_pass(kernel, kernel.packed(numbers), tasks, THREADED_FROM)

    run(_reduction(), 1, matrix=bordered, bands=bands)
    values = torch.arange(stride, dtype=matrix.dtype, device=matrix.device).clamp_(max=n - 1)
    bound = 3 * float(bands[:2, :n].abs().max())
    run(_bisection(), -(-blocks // 2), bands=bands, values=values, bound=bound)
    vectors = matrix.new_empty(blocks, n, BLOCK, dtype=torch.float64)
    run(_inverse_iteration(), blocks, bands=bands.double(), values=values.double(), vectors=vectors)
    run(_reflection(), blocks, vectors=(vectors := vectors.float()))
    vectors = vectors.transpose(0, 1).flatten(1)[:, :n]
    is_orthogonal = ((vectors @ border) @ vectors - border).abs().max() < ORTHOGONAL
    return (values[:n], vectors) if is_orthogonal else None


STAND_INS = {unwrap(eigenpairs): _eigenpairs}


@cache
def _border() -> Tensor:
    return probes(1, SIZES.stop, torch.float32, torch.device("cpu"))[0]


def _down(last: Index, body: Callable[..., Any], carried: Sequence[Lanes] = ()) -> list[Lanes]:
    """A loop from `last` down to 1."""
    return last.code.loop(0, last, 1, lambda count, *rest: body(last - count, *rest), carried)


@cache
def _reduction() -> Kernel:
    """Mirror k is I − vvᵀ, and leaves row k with one entry before the diagonal.

    On the rest it is a change by vwᵀ + wvᵀ, which shares a pass with the next mirror's product.
    """
    code = Code(4)
    matrix, stride = Row(code["matrix"]), code["stride"]
    diagonal, beside, w = (Row(code["bands"]).after(stride * row) for row in range(3))
    product = Row(code.scratch(SIZES.stop // width(code) + 1))

    def step(k: Index) -> None:
        v, last_v = (Row(code["mirrors"]).after(stride * row) for row in (k, k + 1))

        def update(first: Index, count: int = TOGETHER) -> None:
            places = [first + i for i in range(count)]
            rows = [(matrix.after(stride * i), last_v.read(i), w.read(i)) for i in places]

            def add(start: Index, *sums: Lanes) -> list[Lanes]:
                j = Span(start)
                v_j, last_j, w_j = v.read(j), last_v.read(j), w.read(j)
                entries = [row.read(j) - last_i * w_j - w_i * last_j for row, last_i, w_i in rows]
                for (row, *_), each in zip(rows, entries):
                    row.write(j, each)
                return [so_far + each * v_j for so_far, each in zip(sums, entries)]

            sums = code.loop(0, k + 1, width(code), add, [Lanes.constant(code, 0)] * count)
            for i, dot in zip(places, sums):
                product.write(i, dot.across())

        update(k, 1)
        x = matrix.after(stride * k)
        (energy,), near = sweep(k, 1, lambda j: [total(x.read(j).abs2())]), x.read(k - 1)
        length = near.sign() * energy.sqrt()
        scale = 1 / (energy + near * length).sqrt()
        sweep(k, 0, lambda j: v.write(j, scale * x.read(j)))
        v.write(k - 1, scale * (near + length))
        diagonal.write(k, x.read(k))
        beside.write(k, -length)
        code.loop(0, k, TOGETHER, update)
        (along,) = sweep(k, 1, lambda j: [total(product.read(j) * v.read(j))])
        sweep(k, 0, lambda j: w.write(j, product.read(j) - along / 2 * v.read(j)))

    _down(code["n"], step)
    diagonal.write(0, matrix.read(0))  # which the last mirror, a sign, leaves alone
    return code.compile()


def _factorised(shifts: Sequence[Lanes], visit: Visit) -> list[Lanes]:
    """For each shift λ, the sum of what `visit` gives for the pivots of T − λ = LDLᵀ."""
    code, count = shifts[0].code, len(shifts)
    diagonal, beside = Row(code["bands"]), Row(code["bands"]).after(code["stride"])

    def row(k: Index, *carried: Lanes) -> list[Lanes]:
        b, following = beside.read(k), list[Lanes]()
        for i, shift in enumerate(shifts):
            last_inverse, slope, so_far = carried[3 * i : 3 * i + 3]
            ratio = b * last_inverse
            inverse = 1 / (diagonal.read(k) - shift - b * ratio)
            slope = ratio * ratio * slope - 1
            following += inverse, slope, so_far + visit(k * count + i, Pivot(inverse, slope, ratio))
        return following

    return code.loop(0, code["n"], 1, row, [Lanes.constant(code, 0)] * 3 * count)[2::3]


@cache
def _bisection() -> Kernel:
    """From the ranks in `values` to T's eigenvalues, which lie between 0 and `bound`."""
    code = Code(4)
    n, bound = Lanes.count(code["n"]), Lanes.number(code, "bound")

    def block(number: Index) -> None:
        values = Vectors(Row(code["values"])).after(number * TOGETHER)

        def halve(_: Index, step: Lanes, *shifts: Lanes) -> list[Lanes]:
            # As many pivots are positive as eigenvalues lie above the shift.
            signs = _factorised(shifts, lambda _, pivot: pivot.inverse.sign())
            excess = (n + signs[i] - 2 * values[i] - 1 for i in range(TOGETHER))
            return [0.5 * step, *(old + step * each.sign() for old, each in zip(shifts, excess))]

        _, *shifts = code.loop(0, BISECTIONS, 1, halve, [0.25 * bound, *[0.5 * bound] * TOGETHER])
        for i, shift in enumerate(shifts):
            values[i] = shift

    code.loop(code.first, code.last, 1, block)
    return code.compile()


@cache
def _inverse_iteration() -> Kernel:
    """T's eigenvectors, after Newton's method on its determinant has sharpened the `values`."""
    code = Code(8)

    def newton(_: Index, *shifts: Lanes) -> list[Lanes]:
        log_slopes = _factorised(shifts, lambda _, pivot: pivot.slope * pivot.inverse)
        return [old - 1 / each for old, each in zip(shifts, log_slopes)]

    def block(number: Index) -> None:
        values = Vectors(Row(code["values"])).after(number * TOGETHER)
        vectors = Vectors(Row(code["vectors"])).after(number * code["n"] * TOGETHER)

        def keep(place: Index, pivot: Pivot) -> float:
            vectors[place] = pivot.ratio
            return 0

        shifts = code.loop(0, NEWTON_STEPS, 1, newton, [values[i] for i in range(TOGETHER)])
        _factorised(shifts, keep)
        for i in range(TOGETHER):
            _solve(vectors.after(i), TOGETHER, code["n"])

    code.loop(code.first, code.last, 1, block)
    return code.compile()


def _solve(column: Vectors, stride: int, n: Index) -> None:
    """From L's entries to the unit vector z for which Lᵀz is zero but for its last entry."""
    code = n.code

    def substitute(k: Index, z: Lanes, energy: Lanes) -> list[Lanes]:
        ratio, column[(k - 1) * stride] = column[(k - 1) * stride], z
        return [-ratio * z, energy + z * z]

    _, energy = _down(n, substitute, [Lanes.constant(code, 1), Lanes.constant(code, 0)])
    scale = 1 / energy.sqrt()  # and no entry is to be subnormal in float32, which is slow
    code.loop(0, n * stride, stride, lambda k: column.__setitem__(k, scale * column[k] + 1e-20))


@cache
def _reflection() -> Kernel:
    """All mirrors in turn on the `vectors`. Each shares a pass with the next one's product."""
    code = Code(4)
    n, count = code["n"], BLOCK // width(code)
    zeros = [Lanes.constant(code, 0)] * count

    def block(number: Index) -> None:
        vectors = Vectors(Row(code["vectors"])).after(number * n * count)

        def mirror(k: Index, *along: Lanes) -> list[Lanes]:
            v, next_v = (Row(code["mirrors"]).after(code["stride"] * row) for row in (k, k + 1))

            def add(i: Index, *sums: Lanes) -> list[Lanes]:
                row, v_i, next_i = vectors.after(i * count), v.read(i), next_v.read(i)
                entries = [row[j] - v_i * along[j] for j in range(count)]
                for j, each in enumerate(entries):
                    row[j] = each
                return [so_far + next_i * each for so_far, each in zip(sums, entries)]

            return code.loop(0, (k + 1).at_most(n), 1, add, zeros)

        code.loop(0, n + 1, 1, mirror, zeros)

    code.loop(code.first, code.last, 1, block)
    return code.compile()
