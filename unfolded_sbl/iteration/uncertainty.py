"""What a pretrained layer's own variances leave out, and the chance that an entry is non-zero."""

import math
from typing import Any

import torch
from torch import Tensor

from unfolded_sbl.iteration.elementwise import elementwise, summed
from unfolded_sbl.iteration.problem import Problem, State, energy, power
from unfolded_sbl.result import Result

# Beside entries that stand out, the weight of the rival view that some of the noise is signal.
RIVAL_WEIGHT = 0.03
# An x that happens to lie across A's strongest direction may have this many times the power of one
# that is just large enough for y.
UNSEEN_SIZE = 10
MIXTURE_STEPS = 3
FAINTEST = 9  # the non-zeros' power over the noise's; much fainter ones would only fit its tail
OVERFIT = 0.25  # log odds: a density that is fitted to the same entries comes out too high
CROWDED = 0.9  # of the entries
WEAKEST = 3  # the directions of y whose mean power bounds the noise


def covering(problem: Problem, result: Result) -> Result:
    """`result`, in the problem's units, with at least the variance that could hide in the noise."""
    hidden = _hidden_variance(problem, result.x, result.noise_variance)
    shortfall = (hidden - result.variance.mean(-1, keepdim=True)).relu()
    return result._replace(variance=result.variance + shortfall)


def covering_a_dense_x(problem: Problem, result: Result) -> Result:
    """`result` with at least the variance of ridge regression, where x is crowded.

    The error then lies along A's few weakest directions, which a fixed number of layers does not
    reach, and no rows are left to tell the noise by: all that y has there may be noise.
    """
    crowded = is_crowded(problem, result, CROWDED)
    if not crowded.any():
        return result
    (M, N), noise = problem.transform.shape, result.noise_variance
    spectrum = problem.transform.spectrum.expand_as(power(problem.r))
    if problem.known_noise is None:
        weakest = spectrum.topk(min(WEAKEST, spectrum.shape[-1]), largest=False).indices
        left = power(problem.r).gather(-1, weakest).mean(-1, keepdim=True)
        spare = M - spectrum.shape[-1]
        noise = noise.maximum(problem.outside / spare if spare else left)
    prior = energy(result.x) / N + problem.floor
    unseen = prior * (N - spectrum.shape[-1])
    least = ((noise / (spectrum + noise / prior)).sum(-1, keepdim=True) + unseen) / N
    shortfall = (least - result.variance.mean(-1, keepdim=True)).relu().where(crowded, 0)
    return result._replace(variance=result.variance + shortfall)


def is_crowded(problem: Problem, result: Result, share: float) -> Tensor:
    """Whether over this share of the entries are in use, and there are rows enough for them."""
    M, N = problem.transform.shape
    if share * N >= M:
        return torch.zeros_like(problem.scale, dtype=torch.bool)
    size = power(result.x)
    return (size / (size + result.variance + problem.floor)).sum(-1, True) > share * N


def _hidden_variance(problem: Problem, x: Tensor, noise: Tensor) -> Tensor:
    """The least variance that an entry can claim, `(B, 1, 1)`.

    Many faint entries look like noise, and the prior step takes them for zero. They differ from
    noise only in following A's spectrum, which bounds their variance (Cramér and Rao). Where
    nothing else was found that bound is the answer. Elsewhere it is an unlikely rival.
    """
    (M, N), spectrum = problem.transform.shape, problem.transform.spectrum
    largest, total = spectrum.amax(-1, keepdim=True), spectrum.sum(-1, keepdim=True)
    # A mean that the columns share is one direction, and cannot vouch for the others.
    spectrum = spectrum.where((spectrum < largest) | (2 * largest < total), 0)
    mean = spectrum.sum(-1, keepdim=True) / M
    centre = mean if problem.known_noise is None else 0 * mean
    contrast = (spectrum - centre).square().sum(-1, True) + (M - spectrum.shape[-1]) * centre**2
    degrees = problem.snapshots * (2 if x.is_complex() else 1)
    hidden = noise / (degrees * contrast / 2 + mean.square()).sqrt()
    hidden = hidden.minimum(UNSEEN_SIZE * problem.y_energy / total).nan_to_num(0)
    found = energy(x) / (N * hidden + problem.floor)
    return hidden * (RIVAL_WEIGHT + 1 / (1 + (4 * found).square()))


def highest_by_chance(problem: Problem) -> float:
    degrees = problem.snapshots * (2 if problem.r.is_complex() else 1)
    return highest_of(problem.transform.shape[1], degrees)


def highest_of(N: int, degrees: int) -> float:
    """A power that N entries of unit noise hardly ever reach: the Laurent-Massart bound on χ²."""
    t = (math.log(N) + 4) / degrees
    return 1 + 2 * math.sqrt(t) + 2 * t


def probability(problem: Problem, state: Any) -> Tensor:
    """That each entry is non-zero, `(B, 1, N)`."""
    if not isinstance(state, State):
        return state.probability
    # q is taken for a mixture: noise alone, or noise and a Gaussian non-zero. The layers' shrinkage
    # gives a first guess at which is which, and a few EM steps fit the mixture to this sample.
    structure, tiny = problem.structure, torch.finfo(state.tau_q.dtype).tiny
    own, N = power(state.q) / state.tau_q, state.q.shape[-1]
    ratio, one = structure.pool(own), torch.ones_like(state.tau_q)
    half = problem.snapshots * structure.group_size * (1 if state.x.is_complex() else 0.5)
    faintest = 1 + FAINTEST / max(half, 1) ** 0.5
    # The noise starts at a power of τq.
    sums = [*_first_guess(ratio, own, power(state.x), state.tau_q, tiny), one, one]
    for step in range(MIXTURE_STEPS + 1):
        caution = (step == MIXTURE_STEPS) * OVERFIT
        chance, *sums = _mixture_step(ratio, N, half, faintest, caution, tiny, *sums)
    return chance.nan_to_num_(0.5)


@elementwise
def _first_guess(
    ratio: Tensor, own: Tensor, x_power: Tensor, tau_q: Tensor, tiny: float
) -> tuple[Tensor, ...]:
    return _count_and_energy((x_power / tau_q / (own + tiny)).sqrt().clamp(max=1), ratio)


@elementwise
def _mixture_step(ratio: Tensor, *given: Any) -> tuple[Tensor, ...]:
    """Each entry's chance, and the count and energy of the non-zeros and of the others."""
    N, half, faintest, caution, tiny, count, slab_energy, others, null_energy = given
    null = (null_energy / (others + tiny)).clamp(0.5, 2)  # the power of that noise, over τq
    slab = (slab_energy / (count + tiny)).clamp(min=null * faintest)
    share = (count / N).clamp(1e-7, 1 - 1e-3)
    prior = (share / (1 - share)).log() - caution - half * (slab / null).log()
    chance = (prior + half * (1 / null - 1 / slab) * ratio).sigmoid()
    return chance, *_count_and_energy(chance, ratio), *_count_and_energy(1 - chance, ratio)


def _count_and_energy(chance: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    return summed(chance), summed(chance * ratio)
