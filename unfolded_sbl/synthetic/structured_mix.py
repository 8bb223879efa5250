"""The mix of signals on grids and in bases that the pretrained `Neighbours` learn from."""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import DCT, Layout, Wavelet
from unfolded_sbl.synthetic.matrices import make_matrix
from unfolded_sbl.synthetic.mix import log_uniform, recovery_edge
from unfolded_sbl.synthetic.scenes import dead_leaves, smooth_field
from unfolded_sbl.synthetic.signals import Samples, gaussian, make_signals, measure

# Each kind's share, and the shares of one, two and three axes within it.
KINDS = {
    "independent": (0.13, (0.55, 0.35, 0.1)),
    "clustered": (0.15, (0.4, 0.45, 0.15)),
    "runs": (0.1, (0.9, 0.1, 0)),
    "fading": (0.12, (0.4, 0.5, 0.1)),
    "dct": (0.29, (0.1, 0.86, 0.04)),
    "wavelet": (0.21, (0.55, 0.42, 0.03)),
}
# A family's share, and the range of its parameter.
FAMILY_RANGES = {
    "iid": (0.62, None),
    "partial_dct": (0.16, None),
    "ill_conditioned": (0.12, (2, 300)),
    "correlated": (0.1, (0.2, 0.7)),
}
WAVELETS = ("haar", "db2", "db4", "db4", "sym6")


def draw_structured_mix(rng: np.random.Generator, entries: int) -> tuple[Samples, Structure]:
    """One matrix and one layout, and signals `(B, L, N)` of about `entries` entries in all."""
    kind = rng.choice(list(KINDS), p=[share for share, _ in KINDS.values()])
    in_basis = kind in ("dct", "wavelet")
    grid = _draw_grid(rng, rng.choice([1, 2, 3], p=KINDS[kind][1]), 500 if in_basis else 200)
    N, layout = math.prod(grid), Layout.of(grid)
    is_complex = rng.random() < (0.06 if in_basis else 0.25)
    L = round(log_uniform(rng, 1.6, 8)) if rng.random() < (0.03 if in_basis else 0.1) else 1
    B = max(3, entries // (L * N))
    rows = log_uniform(rng, 0.09, 0.6) if rng.random() < 0.96 else rng.uniform(0.6, 1.2)
    family = rng.choice(list(FAMILY_RANGES), p=[share for share, _ in FAMILY_RANGES.values()])
    parameter = (span := FAMILY_RANGES[family][1]) and log_uniform(rng, *span)

    positive, group = False, 1
    if in_basis:
        basis = DCT(grid) if kind == "dct" else _draw_wavelet(rng, grid)
        scenes = dead_leaves(rng, B, grid).flatten(1)[:, None]
        if L > 1 or is_complex:  # such as colours, or a slowly turning phase
            gains = gaussian(rng, (2, B, L, 1), is_complex)
            scenes = scenes * (gains[0] + gains[1] * torch.linspace(-0.5, 0.5, N))
            scenes = scenes + 0.3 * dead_leaves(rng, B * L, grid).view(B, L, N)
        x, layout = basis.adjoint(scenes), basis.layout
        if kind == "wavelet" and rng.random() < 0.12:  # the user may give only the length
            layout = Layout.of(N)
    else:
        positive = not is_complex and rng.random() < 0.14
        group = 2 + N % 2 if rng.random() < 0.06 and kind == "independent" else 1
        x = _on_a_grid(rng, kind, (B, L), grid, min(rows, 1), is_complex)
        if group > 1:
            x = gaussian(rng, (B, L, N), is_complex) * (x != 0)[..., np.arange(N) // group]
            x[..., :group] += ~x.any(-1, keepdim=True)
    A = make_matrix(rng, family, (round(rows * N), N), parameter, is_complex)
    snr = np.where(rng.random(B) < 0.2, rng.uniform(60, 90, B), rng.uniform(10, 60, B))
    groups = np.arange(N) // group if group > 1 else None
    structure = Structure.of(N, grid=layout, groups=groups, positive=positive)
    return measure(rng, A, x.abs() if positive else x, snr), structure


def _draw_grid(rng: np.random.Generator, ndim: int, least: int) -> tuple[int, ...]:
    stretch = rng.normal(0, 0.35, ndim) * (rng.random() < 0.5)
    sides = log_uniform(rng, least, 1200) ** (1 / ndim) * np.exp(stretch - stretch.mean())
    return tuple(max(round(side), 3) for side in sides)


def _draw_wavelet(rng: np.random.Generator, grid: tuple[int, ...]) -> Wavelet:
    deepest = (min(grid) - 1).bit_length()
    return Wavelet(grid, rng.choice(WAVELETS), int(rng.integers(max(deepest - 5, 1), deepest)))


def _on_a_grid(
    rng: np.random.Generator,
    kind: str,
    shape: tuple[int, int],
    grid: tuple[int, ...],
    rows: float,
    is_complex: bool,
) -> Tensor:
    """Mostly as dense as can still be recovered from M = `rows`·N measurements."""
    (B, L), N = shape, math.prod(grid)

    def uniform(low: float, high: float) -> Tensor:
        return torch.from_numpy(rng.uniform(low, high, (B, 1)))

    if kind == "independent":
        edge = recovery_edge(rows, L)
        signal = rng.choice(["gaussian", "heavy_tailed", "roughly_sparse"], p=[0.7, 0.15, 0.15])
        return make_signals(rng, (B, L, N), edge * rng.uniform(0.1, 0.85, B), signal, is_complex)
    field = smooth_field(rng, B, grid).flatten(1).double()
    if kind == "fading":
        # From the corner as in a cosine basis, or around any point as in a Fourier basis.
        points = torch.from_numpy(np.indices(grid).reshape(len(grid), N))
        sides = torch.tensor(grid)[:, None]
        around = (points - torch.from_numpy(rng.random((B, len(grid), 1))) * sides) % sides
        away = points.where(uniform(0, 1)[..., None] < 0.4, around.minimum(sides - around))
        slope = (away.norm(dim=1) / uniform(0.5, 4)).log1p() * uniform(0, 3) / len(grid) ** 0.3
        sizes = (field * uniform(0.3, 2.2) - slope).exp()
    else:
        density = rows * uniform(0.08, 0.7)
        if kind == "runs":
            length = uniform(math.log(3), math.log(30)).exp()
            steps = torch.from_numpy(rng.uniform(-1, 1, (B, N))) * uniform(-1, 1).relu() + 1
            starts = (steps * length).cumsum(-1) - uniform(0, 1) * length
            labels = torch.searchsorted(starts, torch.arange(N).double().repeat(B, 1))
            field = torch.from_numpy(rng.random((B, N + 1))).gather(-1, labels)
        least = field.sort(descending=True).values.gather(-1, (density * N).long())
        flipped = torch.from_numpy(rng.random((B, N))) < uniform(-0.6, 0.3)
        strays = torch.from_numpy(rng.random((B, N))) < density * uniform(-0.6, 0.3)
        support = (field > least) & ~flipped | strays | (field == field.amax(-1, keepdim=True))
        sizes = (smooth_field(rng, B, grid).flatten(1) * uniform(-1, 1).relu()).exp()
        sizes = sizes * (support + 10 ** -uniform(1, 3) * (uniform(0, 1) < 0.2))
    x = gaussian(rng, (B, L, N), is_complex)
    return x.where(uniform(0, 1)[..., None] < 0.88, x.sgn()) * sizes[:, None]
