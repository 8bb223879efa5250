"""Finds what only looks like information, and solves each sample without it.

A row that repeats another, noise and all, or a direction that a projection has emptied, passes for
proof that there is no noise. A column of rounding errors passes for a feature once it has unit
norm. Every solver that normalises comes through here. A matrix that is being learned is left whole.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, Solver, assemble
from unfolded_sbl.operators import Dense, Operator, Transform
from unfolded_sbl.operators.dense import GRAM_CONDITION, DenseTransform, matrix_count
from unfolded_sbl.result import PER_ENTRY, Result
from unfolded_sbl.tensors import abs2, is_concrete, safe_norm

ROUNDING = 100  # times a dtype's eps: what a few operations and a sum leave behind
# Data that were once stored in single precision, or with six digits, agree to this.
STORED = 1e-5
# An entry is needed if it explains this many noise variances, which chance does once in 10⁶.
NEEDED = 25


class Suspects(NamedTuple):
    """What `A` alone gives reason to doubt. Whether it matters depends on each sample."""

    faint_columns: Tensor | None  # a mask (N,)
    originals: Tensor | None  # for each row, the first row that it repeats, or itself
    signs: Tensor | None  # each row over that one: ±1, or a phase
    directions: Tensor | None  # the rows of Φ that are more than rounding


_SUSPECTS: WeakKeyDictionary[Transform, Suspects] = WeakKeyDictionary()
_REDUCED: WeakKeyDictionary[Transform, dict[str, Dense]] = WeakKeyDictionary()


def solve_screened(
    batch: Batch, solver: Callable[[Batch], Result], progress: bool = False
) -> Result:
    """`batch.solve`, behind the screen."""
    tiled = partial(Batch.by_tiles, solver=lambda t: solver(t).everything(), progress=progress)
    return batch.answer(partial(screened, solver=tiled))


def screened(batch: Batch, solver: Solver) -> Fields:
    """What `solver` gives, which must include x and the noise variance."""
    operator = batch.operator
    learned = torch.is_grad_enabled() and any(
        part.values.requires_grad for part in _parts(operator)
    )
    if learned or not (is_concrete(batch.y) and len(batch.y) and operator.has_transform):
        return solver(batch)
    if matrix_count(operator) is not None:
        return assemble(len(batch.y), _one_by_one(batch, solver))
    if _suspects(batch).faint_columns is None:
        return _without_repeats(batch, solver)
    return assemble(len(batch.y), _without_faint_columns(batch, solver))


def _one_by_one(batch: Batch, solver: Solver) -> Iterator[tuple[Tensor, Fields]]:
    """With a matrix for each sample, the few that need screening leave the batch."""
    Phi, matrices, y = _transform(batch), batch.operator.matrix().detach(), batch.y.detach()
    null = Phi.spectrum <= STORED**2 * Phi.spectrum[..., :1]
    doubtful = _faint(matrices).any(-1) | ~matrices.any(-1).all(-1)
    doubtful |= null.flatten(1).any(1) & _is_empty(Phi, y, null)
    doubtful |= _agree(*_row_keys(matrices).sort().values.unfold(-1, 2, 1).unbind(-1)).any(-1)
    rows = (~doubtful).nonzero()[:, 0]
    if len(rows):
        yield rows, solver(batch.select(rows) if doubtful.any() else batch)
    for row in doubtful.nonzero():
        yield row, screened(batch.select(row)._replace(operator=Dense(matrices[row[0]])), solver)


def _without_faint_columns(batch: Batch, solver: Solver) -> Iterator[tuple[Tensor, Fields]]:
    """Only y can tell rounding errors from tiny units, so solve with them and without."""
    faint, Phi = _suspects(batch).faint_columns, _transform(batch)
    assert faint is not None
    whole = _without_repeats(batch, solver)
    noise = whole["noise_variance"].detach()
    explained = abs2(whole["x"].detach() * Phi.column_norms).mean(1, keepdim=True)
    idle = faint & (explained <= NEEDED * noise)
    yield torch.arange(len(noise)), whole | {"x": whole["x"].masked_fill(idle, 0)}

    rows = (idle == faint).flatten(1).all(1).nonzero()[:, 0]
    if len(rows) == 0:
        return
    if batch.structure.tells_entries_apart:  # by their places, so none can be cut out beforehand
        fields = {k: f[rows][..., ~faint] if k in PER_ENTRY else f[rows] for k, f in whole.items()}
    else:
        operator = _reduced(batch, "columns", lambda A: A[:, ~faint])
        fields = _without_repeats(batch.select(rows)._replace(operator=operator), solver)
    yield rows, {name: _with_zeros(name, fields, ~faint) for name in fields}


def _with_zeros(name: str, fields: Fields, kept: Tensor) -> Tensor:
    """The columns that were left out get x = 0, and the others' average as their prior."""
    field = fields[name]
    if name not in PER_ENTRY:
        return field
    missing = 0 * field[..., :1] if name == "x" else field.mean(-1, keepdim=True)
    if name in ("variance", "precision"):
        prior = (abs2(fields["x"]) + fields["variance"]).mean((1, 2), keepdim=True)
        prior = prior.clamp(torch.finfo(prior.dtype).tiny, torch.finfo(prior.dtype).max)
        missing = (prior if name == "variance" else 1 / prior).expand_as(missing)
    return missing.repeat(1, 1, len(kept)).index_copy(-1, kept.nonzero()[:, 0], field)


def _without_repeats(batch: Batch, solver: Solver) -> Fields:
    """Rows count as repeated only if all of y agrees. Replicates with their own noise stay."""
    _, originals, signs, _ = _suspects(batch)
    if originals is None or signs is None:
        return _without_empty_directions(batch, solver)
    y, first = batch.y.detach(), originals.unique()
    difference = (y - signs * y[..., originals]) * (1 / safe_norm(y, (1, 2)))
    repeated = abs2(difference).sum((1, 2)) <= (ROUNDING * torch.finfo(y.dtype).eps) ** 2

    def shorten(part: Batch) -> Batch:
        operator = _reduced(batch, "rows", lambda A: A[first])
        return part._replace(operator=operator, y=part.y[..., first], redundant=_is_tall(batch))

    return _split(batch, repeated, shorten, partial(_without_empty_directions, solver=solver))


def _without_empty_directions(batch: Batch, solver: Solver) -> Fields:
    directions, Phi = _suspects(batch).directions, _transform(batch)
    if directions is None:
        return solver(batch)
    null = torch.ones_like(Phi.spectrum, dtype=torch.bool).index_fill(0, directions, False)
    empty = _is_empty(Phi, batch.y.detach(), null)
    redundant = batch.redundant or _is_tall(batch)
    shorten = partial(Batch._replace, directions=directions, redundant=redundant)
    return _split(batch, empty, shorten, solver)


def _is_tall(batch: Batch) -> bool:
    """Whether A has rows to spare by itself, and not from centring or a projection, which leave
    the noise in its range too."""
    Phi = _transform(batch)
    (M, N), spectrum = Phi.shape, Phi.spectrum
    if M != N + 1:
        return M > N
    constant, _ = Phi.rotate(torch.ones_like(batch.y[:1, :1]))
    return bool((spectrum * abs2(constant)).sum() > STORED**2 * M * spectrum.mean())


def _split(
    batch: Batch, chosen: Tensor, change: Callable[[Batch], Batch], solver: Solver
) -> Fields:
    """`solver(batch)`, with `change` made to the chosen samples."""
    if chosen.all() or not chosen.any():
        return solver(change(batch) if chosen.any() else batch)
    ours, others = chosen.nonzero()[:, 0], (~chosen).nonzero()[:, 0]
    parts = [(ours, change(batch.select(ours))), (others, batch.select(others))]
    return assemble(len(chosen), ((rows, solver(part)) for rows, part in parts))


def _is_empty(Phi: Transform, y: Tensor, null: Tensor) -> Tensor:
    """Whether y has only rounding errors where A has, `(B,)`."""
    r, outside = Phi.rotate(y * (1 / safe_norm(y, (1, 2))))
    return (abs2(r) * null).sum((1, 2)) + outside.sum((1, 2)) <= STORED**2


def _suspects(batch: Batch) -> Suspects:
    Phi = _transform(batch)
    if Phi not in _SUSPECTS:
        with torch.inference_mode(False), torch.no_grad():
            faint = originals = signs = None
            spectrum, M = Phi.spectrum, batch.operator.shape[0]
            # Then no row is a repeat, and no direction is empty.
            full_rank = len(spectrum) == M and spectrum.min() * GRAM_CONDITION > spectrum.max()
            if isinstance(Phi, DenseTransform):
                A = batch.operator.matrix().detach()
                faint = _faint(A) if _faint(A).any() else None
                originals, signs = (None, None) if full_rank else _repeats(A)
            directions = None if full_rank else _directions(batch)
            _SUSPECTS[Phi] = Suspects(faint, originals, signs, directions)
    return _SUSPECTS[Phi]


def _faint(A: Tensor) -> Tensor:
    """Columns at the rounding level of the typical one."""
    sizes = A.abs().amax(-2)
    typical = -(-sizes).where(sizes > 0, torch.nan).nanmedian(-1, keepdim=True).values
    return sizes <= ROUNDING * torch.finfo(A.dtype).eps * typical


def _repeats(A: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """For each row, the first that equals it but for a sign, and that sign. Or None."""
    A = A * (1 / safe_norm(A, 0))
    keys, order = _row_keys(A).sort(stable=True)
    starts = torch.cat([keys.new_ones(1, dtype=torch.bool), ~_agree(keys[:-1], keys[1:])])
    if starts.all():
        return None, None
    run = starts.cumsum(0) - 1
    first = order.scatter_reduce(0, run, order, "amin", include_self=False)[run]
    originals = torch.empty_like(order).index_copy(0, order, first)
    signs = (A * A[originals].conj()).sum(1).sgn()
    error = (A - signs[:, None] * A[originals]).norm(dim=1)
    equal = error <= ROUNDING * torch.finfo(A.dtype).eps * A.norm(dim=1).max()
    originals = originals.where(equal, torch.arange(len(A), device=A.device))
    if len(originals.unique()) == len(A):
        return None, None
    return originals, signs.where(equal & (signs != 0), 1)


def _row_keys(A: Tensor) -> Tensor:
    """A number for each row, which its repeats share and other rows hardly ever."""
    weights = torch.arange(1, A.shape[-1] + 1, device=A.device).to(A.real.dtype).square().sin()
    return (A * weights).sum(-1).abs() + A.abs().sum(-1)


def _agree(first: Tensor, second: Tensor) -> Tensor:
    return (second - first).abs() <= 8 * torch.finfo(first.dtype).eps * second


def _directions(batch: Batch) -> Tensor | None:
    """The rows of Φ that a projection of A's rows has left, if there seems to have been one."""
    Phi, dtype = _transform(batch), batch.y.dtype
    (M, N), spectrum = Phi.shape, Phi.spectrum
    ranked = spectrum.sort(descending=True).values
    rank = int((ranked > (ROUNDING * torch.finfo(dtype).eps) ** 2 * ranked.mean()).sum())
    # Stored digits show as a cliff. One early in the spectrum is an offset that columns share.
    cliffs = (ranked[1:] <= STORED**2 * ranked[:-1])[len(ranked) // 2 :].nonzero()
    if M <= N and len(cliffs):
        rank = min(rank, len(ranked) // 2 + int(cliffs[0]) + 1)
    kept = spectrum >= ranked[rank - 1]
    if rank in (1, M) or (_is_tall(batch) and _has_unrelated_columns(Phi, kept, dtype)):
        return None
    return kept.nonzero()[:, 0]


def _has_unrelated_columns(Phi: Transform, kept: Tensor, dtype: torch.dtype) -> bool:
    """Whether a tall A owes its rank to its columns, so that a y in its range is noiseless.

    A projection leaves a null space that ties every entry of x to every other. Full rank, twin
    columns and one-hot blocks do not.
    """
    N = Phi.shape[1]
    spikes = torch.zeros(2, N, dtype=dtype, device=kept.device)
    spikes[0, 0] = spikes[1, -1] = 1
    unseen = spikes - Phi.adjoint(Phi.forward(spikes) * (1 / Phi.spectrum).where(kept, 0))
    return int(kept.sum()) == N or bool((unseen.abs().amin(1) <= STORED / 10).all())


def _reduced(batch: Batch, name: str, cut: Callable[[Tensor], Tensor]) -> Dense:
    """The cut matrix, kept for as long as the whole one's factorisation."""
    kept = _REDUCED.setdefault(_transform(batch), {})
    if name not in kept:
        kept[name] = Dense(cut(batch.operator.matrix().detach()))
    return kept[name]


def _transform(batch: Batch) -> Transform:
    return batch.operator.transform(batch.y.real.dtype, normalize=True)


def _parts(operator: Operator) -> Iterator[Operator]:
    return (part for part in operator.modules() if isinstance(part, Operator))
