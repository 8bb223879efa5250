"""The eigenvectors of a small symmetric float32 matrix, in a third of LAPACK's time.

Householder's reflections make it tridiagonal. Bisection and inverse iteration then treat each
eigenvalue on its own, in a lane, and in double precision, so that the vectors come out orthogonal.
"""

from collections.abc import Callable, Sequence
from functools import cache
from inspect import unwrap
from typing import Any

import torch
from torch import Tensor

from unfolded_sbl.fast.code import Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.linear import Vectors
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total, width
from unfolded_sbl.fast.threads import THREADED_FROM, run_pass
from unfolded_sbl.operators.dense import eigenpairs
from unfolded_sbl.operators.matrix_free import probes

SIZES = range(128, 513)  # fewer rows would not repay the compilation, and more outgrow the cache
BLOCK = 32  # eigenvectors that are worked on together
ROWS = 4  # of the matrix, likewise
BISECTIONS, NEWTON_STEPS = 22, 3  # enough for eigenvalues that are a few millionths apart
ORTHOGONAL = 1e-5  # ten times the rounding


def _eigenpairs(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """None for other matrices, and where eigenvalues are too close to be told apart."""
    n = len(matrix)
    if not (matrix.is_cpu and matrix.dtype == torch.float32 and matrix.ndim == 2 and n in SIZES):
        return None
    blocks = n // BLOCK + 1
    # Inverse iteration starts at this extra row, which no eigenvector is likely to be across.
    bordered, border = matrix.new_zeros(blocks * BLOCK, blocks * BLOCK), _border()[:n]
    bordered[:n, :n], bordered[n, :n] = matrix, border
    mirrors, bands = matrix.new_zeros(n + 2, blocks * BLOCK), matrix.new_zeros(3, blocks * BLOCK)

    def run(kernel: Kernel, tasks: int, **given: Any) -> None:
        given |= {"mirrors": mirrors, "n": n, "stride": blocks * BLOCK}
        given = {k: v.data_ptr() if isinstance(v, Tensor) else v for k, v in given.items()}
        run_pass(kernel, kernel.packed(given), tasks, THREADED_FROM)

    run(_reduction(), 1, matrix=bordered, bands=bands)
    bands = bands.double()
    values = torch.arange(blocks * BLOCK, dtype=bands.dtype, device=bands.device).clamp_(max=n - 1)
    vectors, bound = bands.new_empty(blocks, n, BLOCK), 3 * float(bands[:2, :n].abs().max())
    run(_inverse_iteration(), blocks, bands=bands, values=values, vectors=vectors, bound=bound)
    run(_reflection(), blocks, vectors=(vectors := vectors.float()))
    vectors = vectors.transpose(0, 1).flatten(1)[:, :n]
    is_orthogonal = ((vectors @ border) @ vectors - border).abs().max() < ORTHOGONAL
    return (values[:n].float(), vectors) if is_orthogonal else None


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

        def update(first: Index, count: int = ROWS) -> None:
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
        code.loop(0, k, ROWS, update)
        (along,) = sweep(k, 1, lambda j: [total(product.read(j) * v.read(j))])
        sweep(k, 0, lambda j: w.write(j, product.read(j) - along / 2 * v.read(j)))

    _down(code["n"], step)
    diagonal.write(0, matrix.read(0))  # which the last mirror, a sign, leaves alone
    return code.compile()


@cache
def _inverse_iteration() -> Kernel:
    """From the ranks in `values` to the eigenvalues, by the pivots of T − λ = LDLᵀ."""
    code = Code(8)
    n, count = code["n"], BLOCK // width(code)
    diagonal, beside = Row(code["bands"]), Row(code["bands"]).after(code["stride"])
    zeros, bound = [Lanes.constant(code, 0)] * count, Lanes.number(code, "bound")

    def block(number: Index) -> None:
        values = Vectors(Row(code["values"])).after(number * count)
        vectors = Vectors(Row(code["vectors"])).after(number * n * count)

        def pivots(shifts: Sequence[Lanes], then: Callable[..., list[Lanes]], sums: int) -> Any:
            """For each shift, the last of `then(place, L's entry, 1/pivot, *its last results)`."""

            def row(k: Index, *carried: Lanes) -> list[Lanes]:
                b, results = beside.read(k), list[Lanes]()
                for i, shift in enumerate(shifts):
                    last, *rest = carried[i * (sums + 1) : (i + 1) * (sums + 1)]
                    inverse = 1 / (diagonal.read(k) - shift - b * b * last)
                    results += inverse, *then(k * count + i, b * last, inverse, *rest)
                return results

            return code.loop(0, n, 1, row, zeros * (sums + 1))[sums :: sums + 1]

        def bisect(_: Index, step: Lanes, *shifts: Lanes) -> list[Lanes]:
            # As many pivots are negative as eigenvalues lie below the shift.
            signs = pivots(shifts, lambda _, __, inverse, sum: [sum + inverse.sign()], 1)
            excess = (Lanes.count(n) - 1 - 2 * values[i] + signs[i] for i in range(count))
            return [0.5 * step, *(old + step * each.sign() for old, each in zip(shifts, excess))]

        def log_slope(_: Index, ratio: Lanes, inverse: Lanes, slope: Lanes, sum: Lanes) -> Any:
            slope = ratio * ratio * slope - 1
            return [slope, sum + slope * inverse]

        def newton(_: Index, *shifts: Lanes) -> list[Lanes]:
            return [old - 1 / slope for old, slope in zip(shifts, pivots(shifts, log_slope, 2))]

        def keep(place: Index, ratio: Lanes, _: Lanes) -> list[Lanes]:
            vectors[place] = ratio
            return []

        _, *shifts = code.loop(0, BISECTIONS, 1, bisect, [0.25 * bound, *[0.5 * bound] * count])
        shifts = code.loop(0, NEWTON_STEPS, 1, newton, shifts)
        pivots(shifts, keep, 0)
        for i, shift in enumerate(shifts):
            values[i] = shift
            _solve(vectors.after(i), count, n)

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

            return code.loop(0, n - (n - k - 1) * (n - k).at_most(1), 1, add, zeros)

        code.loop(0, n + 1, 1, mirror, zeros)

    code.loop(code.first, code.last, 1, block)
    return code.compile()
