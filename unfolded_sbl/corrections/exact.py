"""Learned corrections of MacKay's update. Like the others, they start as the identity."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from unfolded_sbl.corrections.controller import Controlled, EntryNetwork, degrees, limited
from unfolded_sbl.iteration.elementwise import bounded, elementwise, softplus, summed
from unfolded_sbl.iteration.problem import MEMORY, energy
from unfolded_sbl.priors.mackay import ENTRY_MEMORY, TINY, ExactState, Update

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
        y_energy = energy(state.system.r) + state.system.outside + TINY
        g_step, total, *moments = _moments(d, step.g)
        total, count = total + 1e-6, alive.sum(-1, keepdim=True).to(d.dtype)
        mean_d, mean_step, mean_square = (moment / total for moment in moments)
        statistics = [
            bounded(step.noise, 4),
            (state.noise_estimate / state.noise + 1e-3).log(),
            (M * state.noise / y_energy).log() / 4 + 2,
            (total + 0.1).log() - 2,
            4 * total / M - 1,
            (total / count + 1e-3).log() / 2 + 1,
            (count / N).log() / 2 + 1,
            4 * mean_d - 2,
            2 * mean_step,
            (mean_square + 1e-3).log() / 2 + 1,
            d.to(state.notes.dtype) @ state.notes[:, 3:].mT / total,
            state.memory,
            d.new_tensor(_constants(state)).expand(len(d), 1, -1),
        ]
        noise, gain, power, memory = self.outputs(statistics).split([1, 1, 1, MEMORY], -1)
        return Update(step.g + power * g_step + gain, step.noise + noise, step.notes, memory)


@elementwise
def _moments(d: Tensor, step: Tensor) -> tuple[Tensor, ...]:
    """The bounded step, and sums with the weights d."""
    step = bounded(step, 4)
    return step, summed(d), summed(d * d), summed(d * step), summed(d * step * step)


class EntryPrior(Controlled):
    """For each live entry: a gain on g, and on the variance and the odds that are reported."""

    WIDTH = 32
    INPUTS = 13 + ENTRY_MEMORY + MEMORY
    LIMITS = (10, 12, 8) + (3,) * ENTRY_MEMORY
    SLOPES = (2, 2, 1.5) + (1,) * ENTRY_MEMORY

    def forward(self, state: ExactState, mackay: Update, step: Update) -> Update:
        structure, (_, d, undetermined, *_) = state.problem.structure, state.posterior
        count = degrees(state.problem) * structure.group_size
        constants = (3 * math.tanh(math.log(count) / 3) - 1, float(structure.positive))
        memory, like = step.memory.to(self.bias), self.bias
        fixed = like.new_tensor(constants).expand(len(d), 1, -1)
        shared = limited(torch.cat([pad(fixed, (11, ENTRY_MEMORY)), memory], -1))
        own = [*range(11), *range(13, 13 + ENTRY_MEMORY)]
        network = EntryNetwork.of(self.controller, self.bias, shared, own)

        total, logs = _log_sums(d, state.g)
        mean_d = (total + 1e-9) / (state.g != 0).sum(-1, keepdim=True)
        entries = state.g, state.pool(d), state.pool(undetermined), mackay.g, step.g
        given = *entries, state.noise.log(), mean_d.log(), logs / (total + 1e-9)
        notes = state.notes[:, 2:].to(like).split(1, 1)
        gain, *notes = _advice(network, count**0.5, *(each.to(like) for each in given), *notes)
        return step._replace(g=step.g + gain.to(d), notes=torch.cat(notes, 1).to(d.device))


@elementwise
def _log_sums(d: Tensor, g: Tensor) -> tuple[Tensor, ...]:
    return summed(d), summed(d * (g + TINY).log())


@elementwise
def _advice(network: EntryNetwork, sharpness: float, *given: Tensor) -> tuple[Tensor, ...]:
    """The gain on g, and the new notes."""
    g, d, undetermined, mackay, step, log_noise, log_mean_d, typical_log_g, *notes = given
    d = d.relu() + 1e-9
    log_d, log_g, log_undetermined = d.log(), (g + TINY).log(), undetermined.clamp(min=1e-12).log()
    level = softplus(mackay - log_undetermined)  # log(1 + |q|²/τq)
    features = [
        mackay.clamp(min=-12) / 2,
        bounded(mackay * sharpness, 1.5),
        4 * d - 1,
        log_d / 2 + 1.5,
        (log_d - log_mean_d) / 2,
        log_undetermined / 3 + 1,
        level / 3 - 1,
        2 * bounded(level - 2, 1),
        (log_noise + log_d - log_g) / 3 + 1,  # how much of the column is its own
        (log_g - typical_log_g) / 3,
        *notes,
    ]
    outputs = map(bounded, network(features, limited), EntryPrior.LIMITS, EntryPrior.SLOPES)
    variance, odds, gain, *memory = outputs
    return gain, variance, odds, bounded(step + gain, 6) / 2, *memory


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
