"""The evidence for a support, and for every support one move away from it.

The model: the entries on the support are Gaussian with one variance, and the others are zero. The
ridge is the noise variance over that one. A support is a row of entries, padded with `EMPTY`.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.iteration.elementwise import elementwise, inner, summed
from unfolded_sbl.iteration.problem import Problem, energy, power
from unfolded_sbl.posteriors.cholesky import LOADING, column_energy
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.supports import signs
from unfolded_sbl.supports.runs import Grid, log_choose
from unfolded_sbl.tensors import abs2, dtype_of, in_double

EMPTY = -1
# Below this share of y's energy a misfit is the rounding error of the fit itself.
EXACT_FIT = 1e-22
# An entry far below the noise cannot be told from a zero, so it does not count as a non-zero.
LARGEST_RIDGE = 0.3
RIDGES_PER_DECADE = 4

Odds = tuple[Tensor]


class Model(NamedTuple):
    """The samples whose supports are in question."""

    system: System
    correlation: Tensor  # Φᴴr, (B, L, N)
    floor: Tensor  # of the misfit, (B, 1, 1)
    known_noise: Tensor | None
    half: float  # of the real numbers that share an entry's variance
    largest: int  # the most entries that a support may have
    log_priors: Tensor  # of one support of each size from −1
    brightness: Tensor | None = None  # (B, 1, N), if x ≥ 0: the columns' relative norms
    grid: Grid | None = None  # if entries may come in runs

    @classmethod
    def of(
        cls, problem: Problem, system: System, eps: float, most: int | None, among: int = 0
    ) -> "Model":
        """`eps` is that of the user's data, which may be coarser than the problem's.

        `among` is the number of columns that the problem's were picked from.
        """
        M, N = problem.transform.shape
        # Near M entries every support fits, and the evidence could not tell them apart.
        largest = min(N, max(1, M * 9 // 10), most or N)
        # Supports of one size are equally likely, and size k has the weight 1 / (k + 1).
        N = among or N
        k = torch.arange(largest + 1, dtype=torch.float64, device=system.r.device)
        priors = -log_choose(k.new_tensor(N), k) - k.log1p()
        priors = pad(priors, (1, 1), value=-math.inf)
        floor = max(EXACT_FIT, (4 * eps) ** 2) * in_double(problem.y_energy) + in_double(
            problem.floor
        )
        known = None if problem.known_noise is None else in_double(problem.known_noise)
        half = problem.snapshots * (1 if system.r.is_complex() else 0.5)
        brightness = (
            signs.brightness(problem).to(floor.device) if problem.structure.positive else None
        )
        correlation = system.correlate(system.r)
        layout = problem.structure.layout
        grid = layout and Grid.of(layout, len(floor), floor.device)
        model = cls(system, correlation, floor, known, half, largest, priors, brightness, grid)
        return model.with_floor(floor)

    def select(self, rows: Tensor) -> "Model":
        return self._replace(
            system=self.system.select(rows),
            correlation=self.correlation[rows],
            floor=self.floor[rows],
            known_noise=None if self.known_noise is None else self.known_noise[rows],
            brightness=None if self.brightness is None else self.brightness[rows],
            grid=self.grid and self.grid._replace(places=self.grid.places[rows]),
        )

    def with_floor(self, floor: Tensor) -> "Model":
        """In which no misfit counts as less than `floor (B, 1, 1)`."""
        known = self.known_noise
        known = None if known is None else known.maximum(floor / self.system.rows)
        return self._replace(floor=floor, known_noise=known)

    def narrowed(self, entries: Tensor) -> "Model":
        """With only each sample's `entries (B, n)` to choose from."""
        bright = None if self.brightness is None else self.brightness.gather(-1, entries[:, None])
        correlation = self.correlation.gather(
            -1, entries[:, None].expand(-1, self.system.r.shape[1], -1)
        )
        largest = min(self.largest, entries.shape[1])
        return self._replace(
            system=self.system.narrowed(entries),
            correlation=correlation,
            largest=largest,
            brightness=bright,
            grid=self.grid and self.grid._replace(places=self.grid.places.gather(1, entries)),
        )

    def noise(self, misfit: Tensor) -> Tensor:
        return misfit / self.system.rows if self.known_noise is None else self.known_noise

    def log_likelihood(self, misfit: Tensor, log_det: Tensor | float) -> Tensor:
        """log p(y | support, ridge), but for a constant. An unknown noise is integrated out."""
        if self.known_noise is None:
            return -self.half * (log_det + self.system.rows * misfit.log())
        return -self.half * (log_det + misfit / self.known_noise)

    def ridges(self, smallest: float, largest: float) -> Tensor:
        """Candidates `(count, 1)`, evenly spaced in their logarithm."""
        return torch.as_tensor(_decades(smallest, largest), device=self.floor.device)


@lru_cache(64)
def _decades(smallest: float, largest: float) -> np.ndarray:
    count = math.ceil(RIDGES_PER_DECADE * (math.log10(largest) - math.log10(smallest)))
    return np.geomspace(smallest, largest, count)[:, None]


class Fit(NamedTuple):
    """The Gaussian posterior on each sample's support, at the likeliest ridge."""

    support: Tensor  # (B, k)
    x: Tensor  # (B, L, k)
    root: Tensor  # (B, k, k); root @ rootᴴ is the covariance over the noise variance
    cross: Tensor  # (B, k, N), the support's rows of the Gram matrix
    ridge: Tensor  # (B, 1, 1)
    misfit: Tensor  # ‖y − Ax‖² + ridge ‖x‖², (B, 1, 1)
    log_evidence: Tensor  # (B,)

    @property
    def spread(self) -> Tensor:
        """Each entry's variance over the noise variance, `(B, 1, k)`."""
        return abs2(self.root).sum(-1)[:, None]


def fit(model: Model, support: Tensor) -> Fit:
    system, used, entries = model.system, support != EMPTY, support.clamp(min=0)
    cross, k = system.gram(entries), support.shape[1]
    gram = cross.gather(-1, entries[:, None].expand(-1, k, -1)) * (used[:, None] & used[..., None])
    # Unused places get the eigenvalue −1, which keeps their eigenvectors apart from the others.
    spectrum, basis = torch.linalg.eigh(gram - (~used).to(gram.dtype).diag_embed())
    basis = basis * used[..., None] * (spectrum > -0.5)[:, None]
    spectrum = spectrum.relu()[:, None]
    rotated = (
        model.correlation.gather(-1, entries[:, None].expand(-1, system.r.shape[1], -1)) @ basis
    )

    # From the residual itself, and then upwards: `‖y‖² − explained` cancels without noise.
    loaded = spectrum + LOADING
    residual = system.r - (rotated / loaded) @ basis.mH @ system.columns(entries)
    least, explained = energy(residual) + system.outside + model.floor, power(rotated) / loaded

    largest = LARGEST_RIDGE * max(model.half, 1) ** 0.5
    ridges = model.ridges(EXACT_FIT, largest)
    lost, log_dets = _shrinkage(spectrum, explained, ridges)
    likelihoods = model.log_likelihood(misfits := least + lost, log_dets)
    best = likelihoods.argmax(1, keepdim=True)
    size, ridge, misfit = used.sum(1), ridges[best[..., 0]], misfits.gather(1, best)
    if not size.all():  # with no entry to judge by, the ridge is the one that suits the first
        first = model.noise(misfit) / (power(model.correlation).amax(-1, True) + model.floor)
        ridge = ridge.where(size[:, None, None] > 0, first.clamp(EXACT_FIT, largest))
    root = basis * (loaded + ridge).rsqrt()
    log_evidence = likelihoods.gather(1, best).flatten() + model.log_priors[size + 1]
    if model.grid:
        log_evidence = log_evidence + model.grid.log_odds(support, used)
    x = (rotated / (loaded + ridge)) @ basis.mH
    fitted = Fit(support, x, root, cross, ridge, misfit, log_evidence)
    if model.brightness is None:
        return fitted
    return fitted._replace(log_evidence=log_evidence + _for_signs(model, fitted).sum((1, 2)))


@elementwise
def _shrinkage(spectrum: Tensor, explained: Tensor, ridge: Tensor) -> tuple[Tensor, ...]:
    """What a ridge adds to the misfit, and to the log determinant."""
    factor = 1 + spectrum / ridge
    return summed(explained / factor), summed(factor.log())


def _for_signs(model: Model, fit: Fit) -> Tensor:
    """What x ≥ 0 adds to the log evidence for each place, `(B, 1, k)`."""
    assert model.brightness is not None
    brightness = model.brightness.gather(-1, fit.support.clamp(min=0)[:, None])
    odds = signs.log_odds(fit.x, fit.spread, model.noise(fit.misfit), fit.ridge, brightness)
    return odds.where(fit.support[:, None] != EMPTY, 0)


class Moves(NamedTuple):
    """In the odds, place i leaves and column n enters. In their last row nothing leaves, and in
    their last column nothing enters."""

    log_odds: Tensor  # (B, k + 1, N + 1), against the fit and at its ridge
    regression: Tensor  # (B, k, N), of each column on the support
    remainder: Tensor  # (B, 1, N), the energy of what remains of it
    match: Tensor  # (B, L, N), of that remainder with the residual


def moves(model: Model, fit: Fit) -> Moves:
    (B, k, N), used = fit.cross.shape, fit.support != EMPTY
    # Every move is a swap: with an empty place that has the prior's spread, or for a zero column.
    x, root = pad(fit.x, (0, 1)), pad(fit.root, (0, 0, 0, 1))
    size, spread = power(x).mT, torch.cat([fit.spread.mT + ~used[..., None], 1 / fit.ridge], 1)
    whitened, explained = (torch.cat([fit.root.mH, fit.x], 1) @ fit.cross).tensor_split([k], 1)
    regression, match = root @ whitened, model.correlation - explained
    remainder = (model.system.energies - column_energy(whitened)).relu_() + (fit.ridge + LOADING)
    zero = torch.zeros_like(size)
    # xᴴ·match, as two factors. For one real sample, their product is not worth writing out.
    is_outer = x.shape[1] == 1 and not x.is_complex()
    overlap = (x.mT, match) if is_outer else (zero + 1, x.mH / x.shape[1] @ match)

    count = used.sum(1, keepdim=True) + 1
    fewer, same, more = (model.log_priors[count + step] for step in (-1, 0, 1))
    swapping = torch.cat([torch.where(used, 0, -math.inf), more - same], 1)[..., None]
    dropping = swapping + pad((fewer - same).expand(B, k), (0, 1), value=-math.inf)[..., None]
    formula, scale = _odds_at_any_noise, fit.misfit / model.system.rows
    if model.known_noise is not None:
        formula, scale = _odds_at_known_noise, model.known_noise
    shared = model.half, model.system.rows, scale, size, spread
    odds = size.new_empty(B, k + 1, N + 1, dtype=torch.float32)
    (odds[..., :N],) = formula(swapping, *shared, regression, *overlap, remainder, power(match))
    (odds[..., N:],) = formula(dropping, *shared, zero, zero, zero, fit.ridge, zero)

    if model.grid:
        odds += model.grid.log_odds_of_moves(fit.support, used)
    if model.brightness is not None:  # only the entries that move are held to their sign
        det = abs2(regression).addcmul_(spread, remainder)
        freed = (regression * x.mT).addcmul_(spread, match)
        prior = model.noise(fit.misfit), fit.ridge, model.brightness
        odds[..., :N] += signs.log_odds(freed / det, spread / det, *prior)
        odds[:, :k] -= _for_signs(model, fit).mT
        odds.nan_to_num_(-math.inf, neginf=-math.inf)
    odds[torch.arange(B)[:, None].expand(B, k)[used], :, fit.support[used]] = -math.inf
    return Moves(odds, regression[:, :k], remainder, match)


def _swap(size: Tensor, spread: Tensor, *column: Tensor) -> tuple[Tensor, Tensor]:
    """The change in the misfit, and the factor on the determinant.

    A swap is an addition after a drop, which frees a part of the column and of the residual.
    """
    regression, factor, overlap, remainder, matched = column
    det = inner(regression, regression) + spread * remainder
    freed = 2 * factor * inner(overlap, regression)
    return (size * remainder - spread * matched - freed) / det, det


@elementwise
def _odds_at_any_noise(prior: Tensor, half: float, rows: int, noise: Tensor, *swap: Tensor) -> Odds:
    change, det = _swap(*swap)
    return (prior - half * (det.log() + rows * (1 + change / (rows * noise)).clamp(1e-12).log()),)


@elementwise
def _odds_at_known_noise(prior: Tensor, half: float, _: int, noise: Tensor, *swap: Tensor) -> Odds:
    change, det = _swap(*swap)
    return (prior - half * (det.log() + change / noise),)


def best_pair(model: Model, fit: Fit, leaders: int) -> Tensor:
    """The two columns `(B, 2)` that together lower the misfit most.

    One of them is among the `leaders` that do best alone.
    """
    whitened = fit.root.mH @ fit.cross
    remainder = (model.system.energies - column_energy(whitened.clone())).relu_()
    scale = (remainder + fit.ridge + LOADING).rsqrt()
    # With remainders of unit norm. The support's own columns get none, and so gain nothing.
    places = fit.support.where(fit.support != EMPTY, scale.shape[-1])[:, None]
    scale = pad(scale, (0, 1)).scatter_(-1, places, 0)[..., :-1]
    match = (model.correlation - fit.x @ fit.cross) * scale
    first = (power(match) - (scale == 0).double()).topk(leaders).indices

    def of_first(values: Tensor) -> Tensor:
        return values.gather(-1, first.expand(-1, values.shape[1], -1))

    cosine = model.system.gram(first[:, 0]).baddbmm_(of_first(whitened).mH, whitened, alpha=-1)
    single = dtype_of(torch.float32, cosine.is_complex())
    cosine, match = cosine.to(single).mul_(scale.float()), match.to(single)
    cosine = cosine.mul_(of_first(scale).float().mT)
    gain = (of_first(match).mT @ match.conj()).mul_(cosine).real.mul_(-2 / match.shape[1])
    gain = gain.add_(power(match)).add_(power(of_first(match)).mT)
    gain = gain.div_((1 - abs2(cosine)).clamp_(min=1e-5)).scatter_(-1, first.mT, -math.inf)
    gain, second = gain.add_(torch.where(scale == 0, -math.inf, 0)).max(-1)
    return torch.stack([first[:, 0], second], -1)[torch.arange(len(gain)), gain.argmax(1)]


def change_by_moves(fit: Fit, moves: Moves, chances: Tensor) -> Tensor:
    """The change in x `(B, L, N)` by each move, summed with weights laid out like the odds."""
    # The entering column gets (spread · match + x · regression) / det, and the others make room.
    chances = chances.double()
    swaps, additions, drops = chances[:, :-1, :-1], chances[:, -1:, :-1], chances[:, :-1, -1:].mT
    weights, weighted = _over_det(swaps, fit.spread.mT, moves.regression, moves.remainder)
    entering = (fit.spread @ weights + additions / moves.remainder) * moves.match + fit.x @ weighted
    leaves = moves.remainder @ weights.mT + drops / fit.spread.clamp(min=1e-300)
    leaving = leaves * fit.x - moves.match @ weighted.mH
    staying = entering @ moves.regression.mH + leaving @ fit.root @ fit.root.mH
    return entering.scatter_add_(-1, fit.support.clamp(min=0)[:, None].expand_as(staying), -staying)


@elementwise
def _over_det(chances: Tensor, spread: Tensor, *column: Tensor) -> tuple[Tensor, ...]:
    regression, remainder = column
    weights = chances / (inner(regression, regression) + spread * remainder).clamp(1e-300)
    return weights, weights * regression
