"""Spikes under a blur that is too large to write out, solved again patch by patch.

Conjugate gradients only estimate τq, and often cannot tell which neighbour holds a spike. A patch
around a spike is small enough for the exact layers and the search, while the rest of x stands
still. It takes in the spikes around it too, since it would otherwise have to explain their errors.
"""

import math

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, overwritten, rows_of
from unfolded_sbl.gate.progress import Bar, patient_bar
from unfolded_sbl.gate.screening import ROUNDING
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.iteration.problem import energy, power
from unfolded_sbl.iteration.uncertainty import highest_of
from unfolded_sbl.operators.dense import Orthogonal, matrix_count
from unfolded_sbl.operators.stencil import Stencil
from unfolded_sbl.posteriors.products import own_grid
from unfolded_sbl.result import Result, Status
from unfolded_sbl.solvers import exact
from unfolded_sbl.solvers.checks import HIGHEST_SIDE_LOBE
from unfolded_sbl.solvers.shortlist import LEFT_OUT, is_coupled
from unfolded_sbl.supports.search import is_searchable
from unfolded_sbl.tensors import abs2, safe_norm

# x is spikes if |x| correlates less than ALONE with its neighbour, and a share under FEW of the
# entries hold it. For any other x patches take far longer, and are mostly no better.
ALONE, FEW = 0.3, 1 / 8
LOBES = 4  # a patch has this many times the entries of a column's main lobe,
SMALLEST, LARGEST = 96, 384  # within these bounds
CORE = 0.5  # the share of a patch whose spikes need none of their own
RING = 3  # a spike joins a patch from this many times as far down the list of neighbours
AT_ONCE = 2**23  # entries of AᴴA
VISITS = 3  # to an entry that matches the residual, before it is given up
PATIENCE = 6  # patches for each spike, in all
# Patches that are solved at once overshoot if far columns overlap too. They are given up when the
# residual has grown to this many times the layers'.
DIVERGING = 10
UNMEASURED = 100  # times the median variance: an entry that A hardly sees
FAINTEST = 1e-13  # the least eigenvalue of a patch's AᴴA that rounding leaves


def in_patches(tile: Batch, result: Result, progress: bool) -> tuple[Result, Tensor]:
    """`result` with the answers that are spikes solved again, and a mask `(B,)` of those."""
    structure, N = tile.structure, tile.operator.shape[1]
    is_plain = structure.groups is None and not tile.in_basis and N >= RING * SMALLEST
    if not is_plain or matrix_count(tile.operator) is not None:
        return result, tile.y.new_zeros(len(tile.y), dtype=torch.bool)
    spiky = _is_spiky(result)
    for row in spiky.nonzero():
        spiky[row] = is_coupled(tile, result.x[row, 0].abs().argmax(-1))
    if not spiky.any():
        return result, spiky
    layout = structure.layout or own_grid(tile.operator)
    A = Stencil(tile.operator, tile.y, layout.bands[0] if layout else (N,))
    if not A.is_uniform:
        return result, torch.zeros_like(spiky)
    with patient_bar(progress, desc="in patches", unit=" patches") as bar:
        for row in spiky.nonzero():
            if (solved := Scene(A, tile.select(row), rows_of(result, row)).solved(bar)) is None:
                spiky[row] = False
            else:
                result = overwritten(result, row, solved)
    return result, spiky


class Scene:
    """One sample while it is being solved: on the CPU, in double, with y and a column of norm 1."""

    def __init__(self, A: Stencil, sample: Batch, first: Result) -> None:
        self.A, self.sample, self.first = A, sample, first
        y, known = A.on_cpu(sample.y[0]), sample.noise_variance
        self.size = float(safe_norm(y, (0, 1)))
        self.y, self.unit = y / self.size, self.size / A.norm
        self.least_noise = float(abs2(ROUNDING * torch.finfo(sample.y.dtype).eps * self.y).mean())
        if known is not None:
            self.least_noise = max(self.least_noise, float(known) / self.size / self.size)
        clear = (power(first.x) > first.variance)[0].cpu()
        self.x = A.on_cpu(first.x[0]) / self.unit * clear
        self.probability = first.probability[0].cpu().double().clamp(max=0.5).masked_fill(clear, 1)
        self.variance = first.variance[0].cpu().double() / self.unit / self.unit
        self.keeps_its_own = clear | (self.variance > UNMEASURED * self.variance.median())
        self.is_solved, self.stage = torch.zeros_like(clear), 0

    def solved(self, bar: Bar) -> Result | None:
        """A patch goes around each spike, and each entry that matches the residual."""
        A, (L, M), N = self.A, self.y.shape, self.x.shape[-1]
        n = int((LOBES * (A.cosines > HIGHEST_SIDE_LOBE).sum()).clamp(SMALLEST, LARGEST))
        chance = highest_of(N, (self.sample.snapshots or L) * (1 + self.y.is_complex()))
        visits, last_noise = np.zeros(N, int), np.full(N, math.inf)
        patience = PATIENCE * (int((self.probability > 0.5).sum()) + 1)
        first_noise = None
        while True:
            residual, spikes = self.y - A.forward(self.x), self.probability[0].numpy() > 0.5
            noise = max(float(energy(residual[None])) / max(M - spikes.sum(), 1), self.least_noise)
            first_noise = first_noise or noise
            if not noise <= DIVERGING * first_noise:  # or it is NaN
                return None
            back = A.adjoint(residual)
            match = (abs2(back).mean(0) / A.energies).numpy() / noise
            # What a patch took for noise may have been the errors of the others.
            wanted = spikes & (last_noise > 2 * noise) | (match > chance) & (visits < VISITS)
            if not wanted.any() or patience <= 0:
                return self._result(noise, wanted.any() or match.max() > 2 * chance)
            seeds = np.flatnonzero(wanted)
            patches = _apart(A, seeds[np.argsort(-match[seeds], kind="stable")], spikes, n)
            self._solve(patches, back, noise, spikes)
            cores = A.moved(patches[:, :1], A.nearest[: int(CORE * n)])
            visits[cores], last_noise[cores] = visits[cores] + 1, noise
            patience -= len(patches)
            bar.update(len(patches))

    def _solve(self, patches: np.ndarray, back: Tensor, noise: float, spikes: np.ndarray) -> None:
        """Each on a root of its AᴴA. Errors in that only hold x back, and `back` corrects them."""
        places, n = torch.from_numpy(patches), patches.shape[1]
        values, vectors = torch.linalg.eigh(self.A.blocks(patches, RING * n))
        error = (-2 * values[:, :1]).maximum(FAINTEST * values[:, -1:].clamp(min=1))
        roots = values.maximum(error).sqrt()[:, None]
        x, back = (whole[:, places].transpose(0, 1) for whole in (self.x, back))
        posed = self.sample._replace(
            operator=Orthogonal((vectors * roots).mH),
            y=x @ vectors.conj() * roots + back @ vectors.conj() / roots,
            noise_variance=roots.new_full((len(x), 1, 1), noise),
            structure=Structure(positive=self.sample.structure.positive),
            directions=None,
        )
        # The prior odds of a spike are then about their share of all the entries.
        among = max(n, 2 * len(spikes) // (int(spikes.sum()) + 1))
        if is_searchable(posed.structure, x.shape[1]):
            answer = exact.shortlisted(posed, among, torch.from_numpy(spikes[patches]))
        else:
            answer = exact.solve(posed, None, None)
        for name in ("x", "variance", "probability"):
            getattr(self, name)[:, places] = getattr(answer, name).transpose(0, 1)
        self.is_solved[:, places], self.stage = True, max(self.stage, int(answer.stage.max()))

    def _result(self, noise: float, is_doubtful: bool) -> Result:
        """Outside the patches, a measured entry is like the usual empty one inside."""
        empty = self.is_solved & (self.probability < 0.5)
        keeps = self.is_solved | self.keeps_its_own
        variance, probability = (
            each.where(keeps, each[empty].median().nan_to_num(0))
            for each in (self.variance, self.probability)
        )
        x, variance = self.x[None] * self.unit, variance[None] * self.unit * self.unit
        first, status = self.first, Status.MAX_ITER if is_doubtful else Status.CONVERGED
        floor = self.least_noise * self.unit * self.unit
        fields = {
            "x": x,
            "variance": variance,
            "precision": 1 / (power(x) + variance + floor),
            "probability": probability[None],
            "noise_variance": x.real.new_full((1, 1, 1), noise * self.size * self.size),
            "status": torch.full_like(first.status, status),
            "stage": torch.full_like(first.stage, self.stage),
        }
        if self.sample.noise_variance is not None:
            del fields["noise_variance"]
        return first._replace(**{k: exact.as_given(f, self.sample.y) for k, f in fields.items()})


def _apart(A: Stencil, seeds: np.ndarray, spikes: np.ndarray, n: int) -> np.ndarray:
    """Patches `(P, n)` that share no entry, around the first `seeds` that allow it."""
    taken, patches, offsets = np.zeros_like(spikes), list[np.ndarray](), A.nearest[: RING * n]
    for seed in seeds:
        if taken[seed] or len(patches) * n * n >= AT_ONCE:
            continue
        near = A.moved(seed, offsets)
        distance = np.arange(len(near)) / np.where(spikes[near], RING, 1)
        if not taken[patch := near[distance.argsort(kind="stable")[:n]]].any():
            taken[patch] = True
            patches.append(patch)
    return np.stack(patches)


def _is_spiky(result: Result) -> Tensor:
    """A mask `(B,)`."""
    x, is_clear = result.x, (power(result.x) > result.variance).any(-1)[:, 0]
    sizes = power(x * (1 / safe_norm(x, (1, 2))))[:, 0].sqrt()
    pairs, total = (sizes[:, 1:] * sizes[:, :-1]).sum(-1), sizes.square().sum(-1)
    largest = sizes.topk(int(FEW * x.shape[-1])).values.square().sum(-1)
    return is_clear & (pairs < ALONE * total) & (largest > (1 - LEFT_OUT) * total)
