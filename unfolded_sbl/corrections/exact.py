"""Learned corrections of MacKay's update. Like the others, they start as the identity."""

import math
from typing import Any

import torch

from unfolded_sbl.corrections.controller import Controlled, degrees
from unfolded_sbl.iteration.elementwise import bounded
from unfolded_sbl.iteration.problem import MEMORY, energy
from unfolded_sbl.priors.mackay import ENTRY_MEMORY, TINY, ExactState, Update

CACHED_ENTRIES = 2**13  # that go through the controller at once

# The constants in the features only bring each to about ±2. Saved weights depend on them.


class SampleGains(Controlled):
    """For each sample: a gain on the noise variance, and a gain and a power on every g's factor.

    A noise level that stays high for a while keeps rivals alive until the data can tell them apart.
    """

    INPUTS = 17 + ENTRY_MEMORY + MEMORY
    LIMITS = (6, 3, 1) + (3,) * MEMORY
    SLOPES = (1, 0.5, 0.3) + (1,) * MEMORY

    def forward(self, state: ExactState, step: Update) -> Update:
        problem, alive = state.problem, state.g != 0
        (M, N), d = problem.transform.shape, state.posterior.d
        total, count = d.sum(-1, keepdim=True) + 1e-6, alive.sum(-1, keepdim=True).to(d.dtype)
        weight, y_energy = d / total, energy(state.system.r) + state.system.outside + TINY
        g_step = bounded(step.g, 4)
        statistics = [
            bounded(step.noise, 4),
            (state.noise_estimate / state.noise + 1e-3).log(),
            (M * state.noise / y_energy).log() / 4 + 2,
            (total + 0.1).log() - 2,
            4 * total / M - 1,
            (total / count + 1e-3).log() / 2 + 1,
            (count / N).log() / 2 + 1,
            4 * (weight * d).sum(-1, keepdim=True) - 2,
            2 * (weight * g_step).sum(-1, keepdim=True),
            ((weight * g_step.square()).sum(-1, keepdim=True) + 1e-3).log() / 2 + 1,
            weight @ state.notes[..., 3:],
            state.memory,
            d.new_tensor(_constants(state)).expand(len(d), 1, -1),
        ]
        noise, gain, power, memory = self.outputs(statistics).split([1, 1, 1, MEMORY], -1)
        return Update(step.g + power * g_step + gain, step.noise + noise, step.notes, memory)


class EntryPrior(Controlled):
    """For each live entry: a gain on g, and on the variance and the odds that are reported."""

    WIDTH = 32
    INPUTS = 13 + ENTRY_MEMORY + MEMORY
    LIMITS = (10, 12, 8) + (3,) * ENTRY_MEMORY
    SLOPES = (2, 2, 1.5) + (1,) * ENTRY_MEMORY

    def forward(self, state: ExactState, mackay: Update, step: Update) -> Update:
        alive = state.g != 0
        d = state.pool(state.posterior.d).relu() + 1e-9
        undetermined = state.pool(state.posterior.undetermined)
        log_d, log_g = d.log(), (state.g + TINY).log()
        log_undetermined = undetermined.clamp(min=1e-12).log()
        total = state.posterior.d.sum(-1, keepdim=True) + 1e-9
        typical_g = (state.posterior.d * log_g).sum(-1, keepdim=True) / total
        level = torch.nn.functional.softplus(mackay.g - log_undetermined)  # log(1 + |q|²/τq)
        count = math.log(degrees(state.problem) * state.problem.structure.group_size)
        features: list[Any] = [
            mackay.g.clamp(min=-12) / 2,
            bounded(mackay.g * math.exp(count / 2), 1.5),
            4 * d - 1,
            log_d / 2 + 1.5,
            (log_d - (total / alive.sum(-1, keepdim=True)).log()) / 2,
            log_undetermined / 3 + 1,
            level / 3 - 1,
            2 * bounded(level - 2, 1),
            (state.noise.log() + log_d - log_g) / 3 + 1,  # how much of the column is its own
            (log_g - typical_g) / 3,
            state.notes[:, None, :, 2],
            torch.full_like(d, bounded(torch.tensor(count), 3).item() - 1),
            torch.full_like(d, float(state.problem.structure.positive)),
        ]
        shared = step.memory.expand(-1, d.shape[-1], -1)
        inputs = [
            torch.cat([part.to(self.bias.dtype) for part in features], 1).mT,
            state.notes[..., 3:],
            shared,
        ]
        size = len(d) if torch.is_grad_enabled() else CACHED_ENTRIES // d.shape[-1]
        chunks = zip(*(part.split(max(size, 1)) for part in inputs))
        outputs = torch.cat([self.outputs(list(chunk)) for chunk in chunks])
        variance, odds, gain, memory = outputs.split([1, 1, 1, ENTRY_MEMORY], -1)
        g_step = step.g + gain.mT
        notes = torch.cat([variance, odds, bounded(g_step.mT, 6) / 2, memory], -1)
        return step._replace(g=g_step, notes=notes)


def _constants(state: ExactState) -> tuple[float, ...]:
    problem = state.problem
    M, N = problem.transform.shape
    return (
        math.log(min(max(N, 16), 2000)) - 5,
        math.log(min(max(M, 6), 256)) - 3.5,
        2 / math.sqrt(degrees(problem)) - 1,
        2 / problem.structure.group_size - 1,
        float(problem.r.is_complex()),
        float(problem.known_noise is not None),
        float(problem.structure.positive),
    )
