"""A correction of each entry's prior, from the entries around it."""

import math
from copy import deepcopy
from typing import Self

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections.controller import FEATURE_LIMIT, Controller, constants
from unfolded_sbl.corrections.prior import Advice, Prior, histogram
from unfolded_sbl.corrections.scalars import bounded
from unfolded_sbl.operators import Layout
from unfolded_sbl.posteriors.utamp import PseudoMeasurement
from unfolded_sbl.priors.neighbourhoods import KINDS, likeness, surroundings
from unfolded_sbl.priors.prediction import predicted
from unfolded_sbl.problem import MEMORY, Problem, energy, power

WIDTH = 24  # of the network that runs on every entry, which sets the time
CURVE = len(Prior.LIMITS)
# For each sample: weights and biases of the entries' network, a gain on its output, a factor and
# a shift for `Prior`'s curve, a gain on the noise variance, and notes for `Gains`.
SAMPLE_OUTPUTS = (KINDS + 1, WIDTH, 1, CURVE, CURVE + 1, 1, MEMORY)
SAMPLE_INPUTS = 2 * KINDS + 20
# Each output moves every entry in every layer, so a step of training must move it but little.
SAMPLE_SLOPE, ENTRY_SLOPE = 0.25, 0.5


class Neighbours(nn.Module):
    """One network measures how alike a sample's neighbours are, and sets up another for each entry.

    An entry's own q is no input of the second, so `Prior`'s closed-form slope stays right. All
    layers share both networks, so they serve any depth.
    """

    def __init__(self) -> None:
        super().__init__()
        self.sample = Controller(SAMPLE_INPUTS, sum(SAMPLE_OUTPUTS))
        self.entry = Controller(KINDS + 1, CURVE + 1, WIDTH)
        self.bias = nn.Parameter(torch.zeros(self.sample.first.out_features))

    @classmethod
    def stack(cls, num_layers: int) -> list[Self]:
        first = cls()
        tied = {id(parameter): parameter for parameter in first.parameters()}
        return [deepcopy(first, dict(tied)) for _ in range(num_layers)]

    def forward(
        self, problem: Problem, measured: PseudoMeasurement
    ) -> tuple[PseudoMeasurement, Advice]:
        structure, layout = problem.structure, problem.structure.layout
        assert layout is not None
        ratio = power(measured.q) / measured.tau_q
        level = ratio.log1p()
        around = surroundings(level, layout)
        means, wide = around[:, :-1], around[:, 3:4]
        guess, agreement = _guess(measured, ratio, around[:, 1:2], layout)
        # The constants only bring each to about ±2. Saved weights depend on them.
        features = [(means + 0.2).log() * 1.5, around[:, -1:] / 2, (8 * power(guess)).log1p()]
        fixed = (
            *constants(problem, structure.group_size),
            min(math.log(layout.size), 7.3) - 6.3,
            min(layout.ndim, 3) - 1.5,
            float(len(layout.bands) > 1),
            float(structure.positive),
            float(structure.groups is not None),
        )
        statistics = [
            3 * likeness(around, level).mT,
            4 * likeness(around - wide, level - wide).mT,
            6 * agreement,
            bounded(agreement * math.sqrt(layout.size) / 3, 2),
            *histogram(ratio, level),
            level.new_tensor(fixed).expand(len(level), 1, -1),
        ]
        inputs = bounded(torch.cat(statistics, -1), FEATURE_LIMIT).to(self.bias)
        outputs = bounded(self.sample(inputs, self.bias) * SAMPLE_SLOPE, 3)
        weights, bias, gain, factor, common, noise, memory = outputs.split(SAMPLE_OUTPUTS, -1)
        theta = self.entry(torch.cat(features, 1).mT.to(self.bias) * (1 + weights), bias)
        theta = common.addcmul(theta, (1 + gain) * ENTRY_SLOPE) * theta.new_tensor(
            (*Prior.SLOPES, 3)
        )
        theta = bounded(theta, theta.new_tensor((*Prior.LIMITS, 8))).to(level)

        noise = problem.noise_or(measured.noise * noise.to(level).exp())
        measured = measured._replace(noise=noise, memory=measured.memory + memory.to(level) / 2)
        shift, trust = theta.split([CURVE, 1], -1)
        return measured, Advice(1 + bounded(factor, 1).to(level), shift, guess * trust.mT)


def _guess(
    measured: PseudoMeasurement, ratio: Tensor, near: Tensor, layout: Layout
) -> tuple[Tensor, Tensor]:
    """x over its prior deviation, from the neighbours' values, and its correlation with q."""
    if len(layout.bands) > 1:  # the signs of wavelet coefficients tell next to nothing
        return torch.zeros_like(ratio), torch.zeros_like(measured.tau_q)
    expected = (1.5 * near.expm1()).clamp(min=1.05)  # the ratio that such a mean level stands for
    share = 1 - 1 / expected
    # The entry's own ratio keeps an outlier from ruling the fit.
    values = measured.q * (share / (measured.tau_q * (expected + ratio / 4))).sqrt()
    guess = predicted(values, share, layout.bands[0])
    overlap = (guess.conj() * values).real.mean(1, keepdim=True).sum(-1, keepdim=True)
    return guess, overlap * (energy(guess) * energy(values) + 1e-8).rsqrt()
