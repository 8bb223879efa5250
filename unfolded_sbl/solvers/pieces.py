"""Spikes under a long blur, or any band of coupled columns, solved again in overlapping pieces.

Conjugate gradients pool τq over neighbours, and so cannot tell which of them holds a spike. A piece
is small enough for the exact layers and the search. It has every column that its rows touch, so it
needs nothing from the other pieces, and leaves the entries near its ends to them.
"""

from collections import defaultdict

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Solver
from unfolded_sbl.gate.progress import patient_bar
from unfolded_sbl.gate.screening import NEEDED
from unfolded_sbl.iteration.problem import power
from unfolded_sbl.operators import Dense, Layout
from unfolded_sbl.operators.band import NEGLIGIBLE, Band, Pieces
from unfolded_sbl.operators.dense import matrix_count
from unfolded_sbl.posteriors.cholesky import MAX_ENTRIES
from unfolded_sbl.result import PER_ENTRY, Result
from unfolded_sbl.solvers.shortlist import LEFT_OUT, is_coupled, overlaps
from unfolded_sbl.tensors import safe_norm

# x is spikes if |x| correlates less than ALONE with its neighbour, and a share under FEW of the
# entries hold it. For any other x pieces take far longer, and are mostly no better.
ALONE, FEW = 0.3, 1 / 8
LENGTH = 384  # entries that a piece answers for. From 128 to 512, time and accuracy are alike.
MOST_REACH = 160  # a piece has up to four times as many columns besides
COLUMNS_TRIED = 5
TALLEST = 32  # rows for each column; a piece is written out
OVER_PIECES = {"noise_variance": "mean", "status": "amax", "stage": "amax"}


def in_pieces(tile: Batch, result: Result, solver: Solver, progress: bool) -> Result:
    """`result`, with `solver`'s answer in each piece where it shows a spike."""
    if (band := _coupled_band(tile)) is None:
        return result
    result = _without_idle(result, band)
    spikes = (result.probability[:, 0] > 0.5) & _is_spiky(result.x * band.norms)
    if not spikes.any():
        return result
    fields = {name: field.clone() for name, field in result.everything().items()}
    numbers, N = defaultdict(list), len(band.norms)
    with patient_bar(progress, desc="in pieces", total=N, unit=" entries") as bar:
        for pieces in band.cut(LENGTH):
            samples, which = spikes[:, pieces.places % N].any(-1).nonzero().T
            if len(samples):
                answer = solver(_posed(tile, samples, pieces, which))
                each, entry = pieces.own[which].nonzero().T
                places = samples[each], slice(None), pieces.places[which[each], entry]
                for name in PER_ENTRY:
                    fields[name][places] = answer[name][each, :, entry]
                for name in OVER_PIECES:
                    numbers[name].append((samples[:, None, None], answer[name]))
            bar.update(int(pieces.own.sum()))
    for name, pairs in numbers.items():
        samples, values = map(torch.cat, zip(*pairs))
        fields[name].scatter_reduce_(0, samples, values, OVER_PIECES[name], include_self=False)
    return _without_idle(Result.of(**fields), band)


def _without_idle(result: Result, band: Band) -> Result:
    """A faint column, as at a gap or an end, turns noise into a huge entry.

    So an entry is zero if its error exceeds any well-measured entry, unless it stands out.
    """
    largest = power(result.x * band.norms).amax(-1, keepdim=True)
    idle = result.variance > largest.maximum(power(result.x) / NEEDED)
    return result._replace(x=result.x.masked_fill(idle, 0))


def _is_spiky(x: Tensor) -> Tensor:
    """A mask `(B, 1)`."""
    sizes = power(x * (1 / safe_norm(x, (1, 2))))[:, 0].sqrt()
    pairs, total = (sizes[:, 1:] * sizes[:, :-1]).sum(-1, True), sizes.square().sum(-1, True)
    largest = sizes.topk(int(FEW * x.shape[-1])).values.square().sum(-1, True)
    return (pairs < ALONE * total) & (largest > (1 - LEFT_OUT) * total)


def _coupled_band(tile: Batch) -> Band | None:
    """A few columns tell how far apart two can be that share a row."""
    (M, N), structure = tile.operator.shape, tile.structure
    is_sequence = structure.layout in (None, Layout.of(N)) and not tile.in_basis
    is_one = matrix_count(tile.operator) is None
    if not (is_sequence and is_one and structure.groups is None and M <= TALLEST * N):
        return None
    places, reach, coupled = torch.arange(N, device=tile.y.device), 0, False
    for column in places[N // COLUMNS_TRIED // 2 :: N // COLUMNS_TRIED + 1, None]:
        overlap = overlaps(tile, column)
        touched = overlap > NEGLIGIBLE / 10 * overlap.max()
        reach = max(reach, int((places - column).abs().where(touched, 0).max()))
        if reach > min(MOST_REACH, (N - LENGTH) / 4, MAX_ENTRIES / M / 2):
            return None
        coupled |= is_coupled(overlap, column)
    return Band.of(tile.operator, reach, tile.y.real.dtype) if coupled else None


def _posed(tile: Batch, samples: Tensor, pieces: Pieces, which: Tensor) -> Batch:
    noise, structure = tile.noise_variance, tile.structure
    return tile._replace(
        operator=Dense(pieces.matrix),
        y=tile.y[samples[:, None], :, pieces.rows[which]].mT,
        noise_variance=None if noise is None else noise[samples],
        structure=structure._replace(layout=structure.layout and Layout.of(pieces.matrix.shape[1])),
    )
