"""Whether `A` ties an entry of x to a neighbour, which message passing cannot follow."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import TILE_ENTRIES
from unfolded_sbl.operators import Transform

# Random matrices of any condition stay below this, and blurs and fine grids above.
COHERENT_FROM = 0.6
# Of both height and share. One of two equal lobes has a share of ½, and a random one under 0.3.
LONE_FROM = 1 / 3
UNTIED = 1e-5  # above float32's rounding, and below a random matrix's side lobes
MANY_BLOCKS = 16  # among fewer, one that fails shows in the whole answer
COLUMNS_TRIED = 32
RIDGE = 0.03  # of the mean eigenvalue: about the noise that the first iterations assume

_KNOWN: WeakKeyDictionary[Transform, Tensor] = WeakKeyDictionary()


def is_coherent(Phi: Transform, dtype: torch.dtype) -> bool:
    """Whether a quarter of the columns have a high side lobe."""
    if known_to_stay_below(Phi, COHERENT_FROM):
        return False
    return bool(side_lobes(Phi, _some_columns(Phi), dtype).quantile(0.75) > COHERENT_FROM)


def has_lone_side_lobes(Phi: Transform, dtype: torch.dtype) -> bool:
    """Whether a quarter have a lower one that stands alone, as for steps or a slow decay.

    Many lobes of that height average out. One or two leave an entry torn between neighbours.
    """
    return bool(_looked_up(Phi, _some_columns(Phi), dtype)[:2].amin(0).quantile(0.75) > LONE_FROM)


def falls_apart(Phi: Transform, dtype: torch.dtype) -> Tensor:
    """Whether A is wide, and its columns lie in many blocks that nothing ties: `(B or 1,)`."""
    M, N = Phi.shape
    if M >= N:
        return Phi.spectrum.new_zeros(1, dtype=torch.bool)
    return _looked_up(Phi, _some_columns(Phi), dtype)[2].amax(-1) <= N // MANY_BLOCKS


def side_lobes(Phi: Transform, columns: Tensor, dtype: torch.dtype) -> Tensor:
    """For each of `columns`, how strongly A ties its entry to one other entry: `(B or 1, n)`.

    A linear estimate splits a spike into a part that it sees and a part that it misses. Message
    passing assumes that both spread thinly over the other entries, so this is the highest side
    lobe over the smaller peak. Unlike the columns' correlation, it forgives what the unitary
    transform undoes, such as a mean common to all columns.
    """
    return _looked_up(Phi, columns, dtype)[0]


def known_to_stay_below(Phi: Transform, level: float) -> bool:
    """Whether earlier calls have measured every column's side lobe, and found none higher."""
    return Phi in _KNOWN and bool(_KNOWN[Phi][0].max() <= level)


def _looked_up(Phi: Transform, columns: Tensor, dtype: torch.dtype) -> Tensor:
    """`_measure`, once for each column: `(3, B or 1, n)`."""
    N, B = Phi.shape[1], len(Phi.spectrum) if Phi.spectrum.ndim == 3 else 1
    if Phi not in _KNOWN:
        with torch.inference_mode(False):  # what is kept must serve later calls too
            _KNOWN[Phi] = Phi.spectrum.new_full((3, B, N), torch.nan)
    known = _KNOWN[Phi]
    with torch.no_grad():
        for new in columns[known[0, 0, columns].isnan()].split(max(TILE_ENTRIES // (B * N), 1)):
            if len(new):
                known[..., new] = _measure(Phi, new, dtype).view(3, B, -1)
    return known[..., columns]


def _some_columns(Phi: Transform) -> Tensor:
    N = Phi.shape[1]
    count = max(min(COLUMNS_TRIED, N, TILE_ENTRIES // N), 1)
    return (2 * torch.arange(count, device=Phi.spectrum.device) + 1) * N // (2 * count)


def _measure(Phi: Transform, columns: Tensor, dtype: torch.dtype) -> Tensor:
    """The highest side lobe's height, its share of their energy, and the number of side lobes."""
    spectrum = Phi.spectrum
    # The largest eigenvalue may be a common mean, which would hide all the others.
    largest = spectrum.amax(-1, keepdim=True)
    typical = spectrum.where(spectrum < largest / 2, 0).mean(-1, keepdim=True)
    typical = typical.where((spectrum >= largest / 2).sum(-1, True) == 1, spectrum.mean(-1, True))
    ridge = RIDGE * typical + torch.finfo(dtype).eps * largest
    seen = Phi.adjoint(Phi.columns_at(columns, dtype) / (spectrum + ridge)).abs()
    own = columns[:, None].expand(*seen.shape[:-1], 1)
    peak, lobes = seen.gather(-1, own)[..., 0], seen.scatter_(-1, own, 0)
    smaller = torch.minimum(peak, 1.05 - peak).clamp(min=1e-6)  # a little missed is none
    highest = lobes.amax(-1)
    share = (highest / lobes.norm(dim=-1).clamp(min=1e-12)) ** 2
    return torch.stack([highest / smaller, share, (lobes - UNTIED).relu_().sign_().sum(-1)])
