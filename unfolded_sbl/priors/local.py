"""The prior step of the matrix-free posterior: MacKay's g ← |x|²/d, pooled over neighbours.

A hyperprior adds to d, so that an entry that the data hardly determine fades rather than fitting
their noise. No entry dies: a floor under g lets it come back.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from unfolded_sbl.corrections.scalars import bounded
from unfolded_sbl.operators import Layout
from unfolded_sbl.posteriors.cg import HUGE, Guess, PseudoMeasurement
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.problem import MEMORY, Problem, energy, power

# σ² starts high and falls by steps. From a low one, the null space of A would never fill.
START_NOISE = 0.3  # of the power of y
NOISE_STEP = 1.4  # the most that log σ² moves in a layer
G_STEP = 12  # and log g
BOLD_LAYERS = 24
LEAST_NOISE = 70  # times the rounding level
# Where τq exceeds σ² by more than e³, conjugate gradients are slow, so σ² is held up.
WELL_CONDITIONED = 3
# Logarithms of the plain choices, beside the entry's own evidence and the typical τq.
NEIGHBOURS, HYPERPRIOR, FLOOR = 1.4, -1.0, -4.5
# By the number of axes: the radii of a near, a middle and a far box.
RADII = ((2, 6, 24), (1, 2, 5), (1, 2, 3))


class LocalState(NamedTuple):
    """Fields with no shape given are `(B, 1, 1)`."""

    x: Tensor  # (B, L, N)
    variance: Tensor  # (B, 1, N)
    log_odds: Tensor  # (B, 1, N), that an entry is non-zero
    g: Tensor  # (B, 1, N), the prior variances
    q: Tensor  # (B, L + 1, N), with the twin's last
    next_q: Tensor  # a guess
    next_d: Tensor  # (B, 1, N), likewise
    tau_q: Tensor  # (B, 1, N)
    noise: Tensor  # the σ² that the next posterior assumes
    noise_variance: Tensor  # and the one to report
    change: Tensor
    depth: Tensor  # the layers so far
    memory: Tensor  # (B, 1, MEMORY)

    @property
    def guess(self) -> Guess:
        return Guess(self.next_q, self.tau_q, self.next_d)

    @property
    def gamma(self) -> Tensor:
        return 1 / self.g

    @property
    def epsilon(self) -> Tensor:
        return torch.zeros_like(self.change)

    @property
    def probability(self) -> Tensor:
        return self.log_odds.sigmoid()


class Evidence(NamedTuple):
    """What the posterior says of each entry, `(B, 1, N)`, pooled over joint samples and groups."""

    measured: PseudoMeasurement
    q: Tensor  # (B, L, N), without the twin
    ratio: Tensor  # |q|²/τq
    level: Tensor  # log(1 + ratio)
    size: Tensor  # |x|² of the posterior mean
    d: Tensor
    near_size: Tensor  # those two, averaged over the nearest neighbours
    near_d: Tensor
    near_level: Tensor  # and the level, less its mean
    alike: Tensor  # (B, 1, 1): how well the neighbours' level tells an entry's, from 0 to 1
    typical: Tensor  # (B, 1, 1): τq for a column of average norm
    layout: Layout | None


class Choice(NamedTuple):
    """What may be learned. Zero is the plain choice; up to `pace` they are logarithms."""

    gain: Tensor  # on g
    neighbours: Tensor  # their weight
    hyperprior: Tensor  # its weight
    floor: Tensor
    shrink: Tensor  # on the odds d/(1 − d) behind the reported x
    variance: Tensor  # on what is reported
    odds: Tensor
    noise: Tensor  # on σ²
    noise_variance: Tensor  # on what is reported
    pace: Tensor  # of log g: −1 holds it still
    momentum: Tensor  # of q, in the guess
    growth: Tensor  # from −1 to 1: how far the guess follows a rise in d
    memory: Tensor


def start(problem: Problem) -> LocalState:
    """A flat prior that explains y."""
    A, (B, L, M) = cast(Products, problem.transform), problem.r.shape
    one, N = torch.ones_like(problem.scale), A.shape[1]
    g, noise = one.expand(B, 1, N), _allowed(problem, START_NOISE * problem.y_energy / M)
    q = pad(-A.twin_x, (0, 0, L, 0)).expand(B, L + 1, N)
    tau_q = ((noise + A.spectrum[0]) / A.energies).expand(B, 1, N)
    d, memory = g / (g + tau_q), one.new_zeros(B, 1, MEMORY)
    return LocalState(q[:, :L], g, g, g, q, q, d, tau_q, noise, noise, one, 0 * one, memory)


def observe(problem: Problem, measured: PseudoMeasurement) -> Evidence:
    A, structure, tau_q = cast(Products, problem.transform), problem.structure, measured.tau_q
    q = measured.q[:, :-1].relu() if structure.positive else measured.q[:, :-1]
    q_power = power(q)
    ratio, size, d = map(structure.pool, (q_power / tau_q, q_power * measured.d**2, measured.d))
    level, typical = ratio.log1p(), _mean((tau_q * A.energies).log()).exp()
    near_size, near_d, near_level, alike = size, d, level, torch.zeros_like(typical)
    if A.layout is not None:
        centred, radius = level - _mean(level), radii(A.layout)[0]
        near = A.layout.local_mean(torch.cat([size, d, centred], 1), radius, include_self=False)
        near_size, near_d, near_level = near.split(1, 1)
        alike = (_mean(near_level * centred) / (_mean(near_level.square()) + 1e-8)).clamp(0, 1)
    return Evidence(
        measured, q, ratio, level, size, d, near_size, near_d, near_level, alike, typical, A.layout
    )


def plain_choice(state: LocalState) -> Choice:
    zero = torch.zeros_like(state.noise)
    return Choice._make([zero] * (len(Choice._fields) - 1) + [state.memory])


def update(
    state: LocalState, problem: Problem, seen: Evidence, choice: Choice, damping: Tensor | None
) -> LocalState:
    (q, tau_q, d, misfit), typical = seen.measured, seen.typical
    weight = seen.alike * (choice.neighbours + NEIGHBOURS).exp()
    hyperprior = (choice.hyperprior + HYPERPRIOR).exp() * state.g / (state.g + typical)
    size = seen.size + weight * seen.near_size
    count = seen.d + weight * seen.near_d + (1 + weight) * hyperprior
    g = choice.gain.exp() * size / count + (choice.floor + FLOOR).exp() * typical

    held_up = softplus((typical / state.noise).log() - WELL_CONDITIONED) / 2
    noise_step = bounded(misfit.log() + held_up + choice.noise, NOISE_STEP)
    g_step = (1 + choice.pace) * (g / state.g).log()
    if damping is not None:
        noise_step, g_step = damping[0] * noise_step, damping[1] * g_step
    g = (state.g * g_step.clamp(-G_STEP, G_STEP).exp()).clamp(max=HUGE)
    g = g.maximum(1e-3 * problem.floor)
    # Entries that grow together overshoot. That speeds the start of a run, and unsettles its end.
    boldness, new_d = 1 / (1 + (state.depth / BOLD_LAYERS) ** 4), g / (g + tau_q)

    log_odds = (g / tau_q).log()
    shrink = (log_odds + choice.shrink).sigmoid()
    x = shrink * seen.q
    # What is only reported is detached, so that calibrating it cannot steer the run.
    noise_estimate = (state.noise * misfit).detach() * choice.noise_variance.exp()
    return LocalState(
        x=x,
        variance=(shrink * tau_q).detach() * choice.variance.exp(),
        log_odds=problem.structure.pool(log_odds.detach() + choice.odds),
        g=g,
        q=q,
        next_q=q + boldness * choice.momentum * (q - state.q),
        next_d=new_d - (1 - boldness * (1 + choice.growth) / 2) * (new_d - d).relu(),
        tau_q=tau_q,
        noise=_allowed(problem, state.noise * noise_step.exp()),
        noise_variance=problem.noise_or(noise_estimate),
        change=energy(x - state.x) / (energy(x) + problem.floor),
        depth=state.depth + 1,
        memory=choice.memory,
    )


def radii(layout: Layout) -> tuple[int, int, int]:
    return RADII[min(layout.ndim, len(RADII)) - 1]


def _allowed(problem: Problem, noise: Tensor) -> Tensor:
    """A known noise is a floor only: σ² still has to come down to it."""
    noise = noise.maximum(LEAST_NOISE * problem.floor)
    return noise if problem.known_noise is None else noise.maximum(problem.known_noise)


def _mean(values: Tensor) -> Tensor:
    return values.mean(-1, keepdim=True)
