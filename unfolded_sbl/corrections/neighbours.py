"""A correction of each entry's prior, from the entries around it."""

import math
from copy import deepcopy
from typing import Self

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections.controller import FEATURE_LIMIT, Controller, constants
from unfolded_sbl.corrections.prior import Advice, Prior, histogram
from unfolded_sbl.iteration.elementwise import bounded
from unfolded_sbl.iteration.problem import MEMORY, Problem, energy, power
from unfolded_sbl.operators import Layout
from unfolded_sbl.posteriors.utamp import PseudoMeasurement
from unfolded_sbl.priors.neighbourhoods import KINDS, likeness, surroundings
from unfolded_sbl.priors.prediction import predicted

WIDTH = 24  # of the network that runs on every entry, which sets the time
CACHED_ENTRIES = 2**14  # that it works on at once
CURVE = len(Prior.LIMITS)
# For each entry: a shift of `Prior`'s curve, and the trust in the value that neighbours predict.
LIMITS, SLOPES = (*Prior.LIMITS, 8), (*Prior.SLOPES, 3)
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
        """`measured` with a corrected noise variance and memory, and the advice to `Prior`."""
        z = measured.q * measured.tau_q.rsqrt()
        samples = max(CACHED_ENTRIES // math.prod(z.shape[1:]), 1)
        parts = [self._advise(problem, part) for part in z.split(samples)]
        noise, memory, *advice = (torch.cat(field) for field in zip(*parts))
        noise = problem.noise_or(measured.noise * noise.exp())
        return measured._replace(noise=noise, memory=measured.memory + memory / 2), Advice(*advice)

    def _advise(self, problem: Problem, z: Tensor) -> tuple[Tensor, ...]:
        """From q over its noise's deviation."""
        structure, layout = problem.structure, problem.structure.layout
        assert layout is not None
        ratio = power(z)
        level = ratio.log1p()
        around = surroundings(level, layout)
        means, place, near, wide = around[:, :-1], around[:, -1:], around[:, 1:2], around[:, 3:4]
        guess, agreement = _guess(z, ratio, near, layout)
        # The constants only bring each to about ±2. Saved weights depend on them.
        features = torch.cat([(means + 0.2).log() * 1.5, place / 2, (8 * power(guess)).log1p()], 1)
        fixed = (
            *constants(problem, structure.group_size),
            min(math.log(layout.size), 7.3) - 6.3,  # no further than training went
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
        theta = self.entry(features.mT.to(self.bias) * (1 + weights), bias)
        theta = common.addcmul(theta, (1 + gain) * ENTRY_SLOPE) * theta.new_tensor(SLOPES)
        shift, trust = bounded(theta, theta.new_tensor(LIMITS)).to(level).split([CURVE, 1], -1)
        factor = 1 + bounded(factor, 1)
        return noise.to(level), memory.to(level), factor.to(level), shift, guess * trust.mT


def _guess(z: Tensor, ratio: Tensor, near: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """x over its prior deviation, from the neighbours' values, and its correlation with q."""
    # A sequence's sub-bands can share one filter. Those of an image differ too much.
    if len(layout.bands) > 1 and layout.ndim > 1:
        return torch.zeros_like(ratio), torch.zeros_like(ratio[..., :1])
    expected = (1.5 * near.expm1()).clamp(min=1.05)  # the ratio that such a mean level stands for
    share = 1 - 1 / expected
    # The entry's own ratio keeps an outlier from ruling the fit.
    values = z * (share / (expected + ratio / 4)).sqrt()
    guess = predicted(values, share, layout.bands[0] if layout.ndim > 1 else (layout.size,))
    overlap = (guess.conj() * values).real.mean(1, keepdim=True).sum(-1, keepdim=True)
    return guess, overlap * (energy(guess) * energy(values) + 1e-8).rsqrt()
