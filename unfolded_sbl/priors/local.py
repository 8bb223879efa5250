"""The prior step of the matrix-free posterior: MacKay's g ← |x|²/d, pooled over neighbours.

A hyperprior adds to d, so that an entry that the data hardly determine fades rather than fitting
their noise. No entry dies: a floor under g lets it come back.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from unfolded_sbl.iteration.elementwise import averaged, bounded, elementwise
from unfolded_sbl.iteration.problem import MEMORY, Problem, energy, power
from unfolded_sbl.operators import Layout
from unfolded_sbl.posteriors.cg import HUGE, Guess, PseudoMeasurement
from unfolded_sbl.posteriors.products import Products
from unfolded_sbl.priors import phases

# σ² starts high and falls by steps. From a low one, the null space of A would never fill.
START_NOISE = 0.3  # of the power of y, at least
HEADROOM = 1.5  # over what may be noise. From below it, every entry would grow to fit the noise.
NOISE_STEP = 1.9  # the most that log σ² moves in a layer
G_STEP = 12  # and log g
UNFINISHED_STEP = 0.3  # the most that log σ² falls while conjugate gradients cannot keep up
BOLD_LAYERS = 24
PHASE_LAYERS = 3  # after which the circularity takes half steps; full ones would not settle
# Steps shrink whenever σ² turns back, and grow again while it does not, as in Rprop.
TURNED, WENT_ON = 0.6, 1.2
LEAST_NOISE = 70  # times the rounding level
# Once σ² makes up under e⁻³ of τq, a lower one only slows conjugate gradients, so it is held up.
WELL_CONDITIONED = 3
# It stops at this exponent, however well y is fitted. Conjugate gradients would no longer see the
# null space of A, and x would drift in it.
STIFFEST = 4.5
# Where A's faint directions make up τq, too high a σ² gives them up, and too low a one only costs
# steps. So its logarithm leans down by up to this much.
LEANING = 1.2
# Logarithms of the plain choices, beside the entry's own evidence and the typical τq.
NEAR, FAR, HYPERPRIOR, FLOOR = 1.0, 0.5, -1.0, -4.5
# By the number of axes: the radii of a near and a far box.
RADII = ((2, 16), (1, 4), (1, 2))


class LocalState(NamedTuple):
    """Fields with no shape given are `(B, 1, 1)`."""

    x: Tensor  # (B, L, N)
    variance: Tensor  # (B, 1, N)
    log_odds: Tensor  # (B, 1, N), that an entry is non-zero
    g: Tensor  # (B, 1, N), the prior variances
    circularity: Tensor  # (B, 1, N) for a complex x with neighbours, and else a real 0
    q: Tensor  # (B, L + T, N), with the twins' last
    next_q: Tensor  # a guess
    next_d: Tensor  # (B, 1, N), likewise
    tau_q: Tensor  # (B, 1, N)
    residual: Tensor  # (B, L + T, M), of the last posterior mean
    noise: Tensor  # the σ² that the next posterior assumes
    noise_variance: Tensor  # and the one to report
    change: Tensor
    stiffness: Tensor  # τq over the part of it that this σ² makes up
    noise_step: Tensor  # the last of log σ²
    stride: Tensor  # the share of a full step that is taken
    steps: Tensor  # that conjugate gradients last took
    depth: Tensor  # the layers so far
    memory: Tensor  # (B, 1, MEMORY)

    @property
    def guess(self) -> Guess:
        return Guess(self.next_q, self.tau_q, self.next_d, self.stiffness)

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
    own: Tensor  # (B, 3, N): |x|² of the posterior mean, d, and the level less its mean
    near: Tensor  # those three, averaged over the nearest neighbours
    far: Tensor  # and over a wider box
    alike: Tensor  # (B, 1, 1): how well the neighbours' level tells an entry's, from 0 to 1
    layout: Layout | None


class Choice(NamedTuple):
    """What may be learned. Zero is the plain choice; up to `pace` they are logarithms."""

    gain: Tensor  # on g
    near: Tensor  # those neighbours' weight
    far: Tensor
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
    share = (HEADROOM * _flatness(problem)).clamp(START_NOISE, 1)
    g, noise = one.expand(B, 1, N), _allowed(problem, share * problem.y_energy / M)
    q = pad(-A.twin_x, (0, 0, L, 0)).expand(B, -1, N)
    tau_q = ((noise + A.spectrum[0]) / A.energies).expand(B, 1, N)
    return LocalState(
        x=q[:, :L],
        variance=g,
        log_odds=g,
        g=g,
        circularity=torch.zeros_like(q[:, :1] if q.is_complex() and A.layout else one),
        q=q,
        next_q=q,
        next_d=g / (g + tau_q),
        tau_q=tau_q,
        residual=pad(problem.r, (0, 0, 0, A.twins)),
        noise=noise,
        noise_variance=noise,
        change=one,
        stiffness=one,
        noise_step=0 * one,
        stride=one,
        steps=0 * one,
        depth=0 * one,
        memory=one.new_zeros(B, 1, MEMORY),
    )


def _flatness(problem: Problem) -> Tensor:
    """The share of y that may be noise: Aᴴy's geometric mean power over its arithmetic one."""
    A = cast(Products, problem.transform)
    powers = power(A.adjoint(problem.r)) / A.energies + problem.floor
    half = powers.new_tensor(problem.r.shape[1] * A.degrees / 2)
    of_noise = half.digamma() - half.log()
    return (averaged(powers.log()) - of_noise).exp() / averaged(powers)


def observe(problem: Problem, measured: PseudoMeasurement) -> Evidence:
    A, structure, tau_q = cast(Products, problem.transform), problem.structure, measured.tau_q
    q = measured.q[:, : problem.r.shape[1]]
    q = q.relu() if structure.positive else q
    q_power = power(q)
    ratio, size, d = map(structure.pool, (q_power / tau_q, q_power * measured.d**2, measured.d))
    level = ratio.log1p()
    centred = level - averaged(level)
    own = near = far = torch.cat([size, d, centred], 1)
    alike = torch.zeros_like(measured.typical)
    if A.layout is not None:
        near, far = (A.layout.local_mean(own, r, include_self=False) for r in radii(A.layout))
        around = near[:, 2:]
        alike = (averaged(around * centred) / (averaged(around.square()) + 1e-8)).clamp(0, 1)
    return Evidence(measured, q, ratio, level, own, near, far, alike, A.layout)


def plain_choice(state: LocalState) -> Choice:
    zero = torch.zeros_like(state.noise)
    return Choice._make([zero] * (len(Choice._fields) - 1) + [state.memory])


def strain_of(stiffness: Tensor, twins: int) -> Tensor:
    """The exponent that holds σ² up.

    Many twins see the high τq of parallel rivals, which only a lower σ² tells apart.
    """
    return (stiffness / twins).log()


def update(
    state: LocalState, problem: Problem, seen: Evidence, choice: Choice, damping: Tensor | None
) -> LocalState:
    q, tau_q, d, misfit, typical, stiffness, residual, steps, cut_short, amplified = seen.measured
    strain = strain_of(stiffness, cast(Products, problem.transform).twins)
    held_up = softplus(strain - WELL_CONDITIONED) / 2
    barrier = 3 * (strain - STIFFEST)  # steep, so as not to slow the way there
    wanted = misfit.log() + held_up + choice.noise - LEANING * (1 - 1 / amplified)
    noise_step = bounded(wanted.maximum(barrier), NOISE_STEP)
    noise_step = noise_step.clamp(min=-UNFINISHED_STEP).where(cut_short, noise_step)
    turned = noise_step * state.noise_step < 0
    if problem.known_noise is not None:  # σ² rests on it, and cannot turn however x swings
        turned |= (state.noise <= problem.known_noise) & (state.depth >= BOLD_LAYERS)
    stride = (TURNED * state.stride).where(turned, WENT_ON * state.stride).clamp(0.1, 1)
    noise_step = stride * noise_step
    pace = (1 + stride) / 2 * (1 + choice.pace)
    if damping is not None:
        noise_step, pace = damping[0] * noise_step, damping[1] * pace
    noise = _allowed(problem, state.noise * noise_step.exp())
    boxes = (box[:, row : row + 1] for box in (seen.own, seen.near, seen.far) for row in (0, 1))
    (g,) = _new_g(state.g, typical, seen.alike, pace, problem.floor, *choice[:5], *boxes)

    # Entries that grow together overshoot. That speeds the start of a run, and unsettles its end.
    boldness = 1 / (1 + (state.depth / BOLD_LAYERS) ** 4)
    caution = 1 - boldness * (1 + choice.growth) / 2
    log_odds, shrink, next_d = _shrinkage(g, tau_q, d, caution, choice.shrink)
    circularity = state.circularity
    if seen.layout is not None and circularity.is_complex():
        told = phases.forecast(seen.layout, radii(seen.layout), seen.q, tau_q, g / (g + tau_q))
        circularity = circularity + (told - circularity) * (1 / (1 + state.depth / PHASE_LAYERS))
    x, slope = phases.shrunk(seen.q, shrink, circularity)
    # What is only reported is detached, so that calibrating it cannot steer the run.
    noise_estimate = (state.noise * misfit).detach() * choice.noise_variance.exp()
    return LocalState(
        x=x,
        variance=(slope * tau_q).detach() * choice.variance.exp(),
        log_odds=problem.structure.pool(log_odds.detach() + choice.odds),
        g=g,
        circularity=circularity,
        q=q,
        next_q=_ahead(q, state.q, boldness * choice.momentum)[0],
        next_d=next_d,
        tau_q=tau_q,
        residual=residual,
        noise=noise,
        noise_variance=problem.noise_or(noise_estimate),
        change=energy(x - state.x) / (energy(x) + problem.floor),
        stiffness=stiffness * state.noise / noise,
        noise_step=noise_step,
        stride=stride,
        steps=steps,
        depth=state.depth + 1,
        memory=choice.memory,
    )


@elementwise
def _new_g(
    g: Tensor, typical: Tensor, alike: Tensor, pace: Tensor, least: Tensor, *given: Tensor
) -> tuple[Tensor]:
    gain, near, far, hyperprior, floor, size, d, near_size, near_d, far_size, far_d = given
    near, far = alike * (near + NEAR).exp(), alike * (far + FAR).exp()
    hyperprior = (hyperprior + HYPERPRIOR).exp() * g / (g + typical)
    size = size + near * near_size + far * far_size
    count = d + near * near_d + far * far_d + (1 + near + far) * hyperprior
    target = gain.exp() * size / count + (floor + FLOOR).exp() * typical
    step = (pace * (target / g).log()).clamp(-G_STEP, G_STEP)
    return ((g * step.exp()).clamp(max=HUGE).clamp(min=1e-3 * least),)


@elementwise
def _shrinkage(
    g: Tensor, tau_q: Tensor, d: Tensor, caution: Tensor, shift: Tensor
) -> tuple[Tensor, ...]:
    """The log odds g/τq, the factor from q to x, and the same for the next guess."""
    shifted, new_d = g * shift.exp(), g / (g + tau_q)
    return (g / tau_q).log(), shifted / (shifted + tau_q), new_d - caution * (new_d - d).relu()


@elementwise
def _ahead(q: Tensor, last_q: Tensor, momentum: Tensor) -> tuple[Tensor]:
    return (q + momentum * (q - last_q),)


def radii(layout: Layout) -> tuple[int, int]:
    return RADII[min(layout.ndim, len(RADII)) - 1]


def _allowed(problem: Problem, noise: Tensor) -> Tensor:
    """A known noise is a floor only: σ² still has to come down to it."""
    noise = noise.maximum(LEAST_NOISE * problem.floor)
    return noise if problem.known_noise is None else noise.maximum(problem.known_noise)
