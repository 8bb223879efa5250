"""The answer where sources lie between the columns, so that no support is true."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import power
from unfolded_sbl.posteriors.cholesky import CACHED_ENTRIES, posterior
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.priors.mackay import TINY, ExactState
from unfolded_sbl.supports.averages import Estimate
from unfolded_sbl.supports.evidence import Model
from unfolded_sbl.tensors import abs2

FAINT = 0.3  # of the noise variance: an entry with less prior variance would only fit noise
# Each pass shares an entry's variance out over its column's half-power lobe. This many give a
# source about the width of that lobe, however fine the grid.
PASSES = 5


class Fit(NamedTuple):
    x: Tensor  # (B, L, N)
    misfit: Tensor  # ‖y − Ax‖² + σ²·Σ|x|²/g
    log_det: Tensor
    degrees: Tensor  # Σd


def blend(model: Model, state: ExactState, mean: Estimate, wanted: Tensor) -> Estimate:
    """x by one more posterior step, under a prior halfway between the search and the layers.

    The sampler knows which columns take turns, the layers know the faint ones, and the Gaussian
    posterior removes the sampler's noise. Both look for few entries, so they also break a
    continuum of sources into peaks, and both take the snapshots for independent. So a smooth
    profile and correlated snapshots have a say too, each by its evidence.
    """
    system, noise, L = state.system, mean.noise_variance, state.problem.snapshots
    # A mean of the variances would keep half of each peak that only one of the two has.
    searched, layered = ((power(each.x) + each.variance).sqrt() for each in (mean, state))
    g = ((searched + layered) / 2).square()
    sharp = smooth = g * (g > FAINT * noise) * wanted[:, None, None]
    # With few snapshots a faint cluster is mostly noise. A power fades it, and narrows the others.
    contrast = 1 + 1 / L
    for _ in range(round(PASSES * contrast)):
        smooth = _spread_over_lobes(system, smooth)
    smooth = smooth**contrast
    smooth = smooth * (sharp.sum(-1, keepdim=True) / (smooth.sum(-1, keepdim=True) + TINY))

    # As in Akaike's criterion, a model pays for what was fitted to y: the snapshots' covariance,
    # and the sharp profile's peaks, whose gain by chance grows with the root of L.
    fits = {_fit: 0.0} | ({_fit_correlated: L / 2} if 1 < L == system.r.shape[1] else {})
    xs, evidences = [], []
    for (fit, price), profile in product(fits.items(), (sharp, smooth)):
        x, misfit, log_det, degrees = fit(system, profile, noise)
        price = price + (profile is sharp) * degrees / L**0.5
        xs.append(x)
        evidences.append(model.log_likelihood(misfit + model.floor, log_det + price))
    x = (torch.stack(evidences).softmax(0) * torch.stack(xs)).sum(0)
    return mean._replace(x=x, variance=mean.variance + power(x - mean.x))


def _fit(system: System, g: Tensor, noise: Tensor) -> Fit:
    """Under the prior variances `g (B, 1, N)`."""
    live, entries = g.topk(max(int((g > 0).sum(-1).max()), 1))
    fitted = posterior(system, entries, live, noise)
    x = fitted.mean.new_zeros(*fitted.mean.shape[:2], g.shape[-1])
    x.scatter_(-1, entries.expand_as(fitted.mean), fitted.mean)
    prior_misfit = (power(fitted.mean) / (live + (live == 0))).sum(-1, keepdim=True)
    return Fit(x, fitted.misfit + noise * prior_misfit, fitted.log_det, fitted.d.sum(-1, True))


def _fit_correlated(system: System, g: Tensor, noise: Tensor) -> Fit:
    """For snapshots that are alike, as neighbouring antennas' are.

    Each principal component gets its own power. A few rows exaggerate how much those differ, so
    they are taken halfway, in decibels, to being equal.
    """
    (B, L, K), (U, sizes, Vh) = system.r.shape, torch.linalg.svd(system.r, full_matrices=False)
    owners = torch.arange(B, device=g.device).repeat_interleave(L)
    apart = system.select(owners)._replace(r=(sizes[..., None] * Vh).reshape(-1, 1, K))
    powers = (sizes / (sizes.mean(-1, keepdim=True) + TINY)).reshape(-1, 1, 1)
    x, *sums = (f.reshape(B, L, -1) for f in _fit(apart, powers * g[owners], noise[owners]))
    return Fit(U @ x, *(each.mean(1, keepdim=True) for each in sums))


def _spread_over_lobes(system: System, g: Tensor) -> Tensor:
    if len(system.atoms) == 1:  # its lobes serve all samples
        system = system.select(system.owners[:1])
    spread, count = torch.zeros_like(g), len(system.r)
    live = g.any(0)[0].nonzero()[:, 0]
    for entries in live.split(max(CACHED_ENTRIES // (count * g.shape[-1]), 1)):
        places = entries.expand(count, -1)
        overlap = abs2(system.gram(places))
        lobes = (overlap - overlap.gather(-1, places[..., None]) / 2).relu_()
        spread += g[..., entries] / (lobes.sum(-1)[:, None] + TINY) @ lobes.squeeze(0)
    return spread
