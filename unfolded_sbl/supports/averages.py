"""Posterior means and variances from weighted visits to supports."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import energy
from unfolded_sbl.priors.mackay import ExactState
from unfolded_sbl.supports.evidence import EMPTY, Fit, Model
from unfolded_sbl.tensors import abs2


class Estimate(NamedTuple):
    """What one model believes about each sample."""

    x: Tensor  # (B, L, N)
    variance: Tensor  # (B, 1, N)
    noise_variance: Tensor  # (B, 1, 1)
    probability: Tensor  # (B, 1, N)

    def where(self, chosen: Tensor, other: "Estimate") -> "Estimate":
        """Ours for the `chosen (B,)` samples, and the other's for the rest."""
        return Estimate(*(a.where(chosen[:, None, None], b) for a, b in zip(self, other)))


def expected_energy(estimate: Estimate | ExactState) -> Tensor:
    """Of x, `(B, 1, 1)`."""
    return energy(estimate.x) + estimate.variance.sum(-1, keepdim=True)


class Visit(NamedTuple):
    """The supports of the samples in `rows` at one step."""

    rows: Tensor
    support: Tensor  # (rows, k)
    x: Tensor  # (rows, k, L)
    variance: Tensor  # (rows, k, 1)
    noise: Tensor
    log_weight: Tensor

    @classmethod
    def of(cls, rows: Tensor, model: Model, fit: Fit, log_weight: Tensor) -> "Visit":
        noise = model.noise(fit.misfit)
        return cls(
            rows, fit.support, fit.x.mT, (noise * fit.spread).mT, noise.flatten(), log_weight
        )


def average(visits: list[Visit], B: int, N: int) -> tuple[Estimate, Tensor]:
    """The weighted mean and variance, and the logarithm of each sample's total weight."""
    all_rows, supports, xs, variances, noises, all_weights = zip(*visits)
    rows, log_weights, noise = torch.cat(all_rows), torch.cat(all_weights), torch.cat(noises)
    top = noise.new_full((B,), -math.inf).scatter_reduce(0, rows, log_weights, "amax")
    total = top + noise.new_zeros(B).index_add(0, rows, (log_weights - top[rows]).exp()).log()
    weights = (log_weights - total[rows]).exp()
    noise = noise.new_zeros(B).index_add(0, rows, weights * noise)

    # One line for each place of each visit. The empty ones add nothing.
    widths = torch.cat([each.new_full(each.shape[:1], each.shape[1]) for each in supports])
    support, x, variance = (
        torch.cat([p.flatten(0, 1) for p in f]) for f in (supports, xs, variances)
    )
    places = rows.repeat_interleave(widths) * N + support.clamp(min=0)
    weights = (weights.repeat_interleave(widths) * (support != EMPTY))[:, None]

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(B * N, values.shape[1]).index_add_(0, places, weights * values)

    mean, probability = summed(x), summed(torch.ones_like(weights)).clamp_(max=1)
    present = summed(abs2(x - mean[places]).mean(1, keepdim=True) + variance)
    absent = (1 - probability) * abs2(mean).mean(1, keepdim=True)
    fields = (part.unflatten(0, (B, N)).mT for part in (mean, present + absent, probability))
    x, variance, probability = fields
    return Estimate(x, variance, noise[:, None, None], probability), total


def distinct(visits: list[Visit], N: int) -> list[Visit]:
    """With the weight of a support shared out among the visits to it."""
    codes = np.append(np.random.default_rng(0).integers(2**40, size=N), 0)  # the last is EMPTY's
    table = torch.from_numpy(codes).to(visits[0].rows.device)
    keys = torch.cat([visit.rows * 2**48 + table[visit.support].sum(1) for visit in visits])
    _, inverse, counts = keys.unique(return_inverse=True, return_counts=True)
    repeats = counts[inverse].double().log().split([len(visit.rows) for visit in visits])
    return [v._replace(log_weight=v.log_weight - each) for v, each in zip(visits, repeats)]
