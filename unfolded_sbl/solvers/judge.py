"""Whether to believe the network on a sample, from the data alone and without other samples."""

import math
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from unfolded_sbl.batch import TILE_ENTRIES
from unfolded_sbl.operators import Transform
from unfolded_sbl.problem import Problem, State, energy, power

# Message passing averages over many rows and columns. With fewer than TINY of either it is not
# believed, and with up to SMALL a search can succeed where it admits to having failed.
TINY = 32
SMALL = 128
MAX_LEAK = 0.5

_LEAKS: WeakKeyDictionary[Transform, Tensor] = WeakKeyDictionary()


def is_sound(problem: Problem, state: State) -> Tensor:
    """A mask `(B,)` of the answers that are as good as their own variance says."""
    M, N = problem.transform.shape
    size, error = energy(state.x), state.variance.sum(-1, keepdim=True)
    rounding = 1e4 * problem.floor * N

    # The last step was small beside the error that is claimed.
    settled = state.change * size <= 1e-2 * error + rounding
    # The residual is no larger than that error and the noise explain.
    fits = problem.misfit(state.x) <= 1.5 * (M * state.noise_variance + error) + rounding
    # Noise can be fitted by many faint entries: some entry must stand out, or nothing be fitted.
    level = power(state.q).amax(-1, keepdim=True) / state.tau_q
    stands_out = level > 1 + 4 * math.log(N) / math.sqrt(state.x.shape[1])
    not_noise = stands_out | (error < 0.1 * M * state.tau_q)

    sound = (settled & fits & not_noise).flatten() & (min(M, N) >= TINY)
    # Between nearly parallel columns, an answer can pass all that and be wrong.
    sound &= ~_uses_a_lookalike(problem.transform, state, sound)
    return sound | is_blank(problem)


def is_blank(problem: Problem) -> Tensor:
    """Where y is zero, and so is x."""
    return (energy(problem.r) + problem.outside == 0).flatten()


def wants_second_opinion(problem: Problem, state: State) -> Tensor:
    """Small problems on which the network expects an NMSE above −20 dB."""
    unsure = expected_nmse(state.x, state.variance) > 1e-2
    return unsure & ~is_blank(problem) & (min(problem.transform.shape) <= SMALL)


def expected_nmse(x: Tensor, variance: Tensor) -> Tensor:
    return variance.sum((1, 2)) / energy(x).flatten()


def clear_entries(state: State) -> Tensor:
    """A mask `(B, 1, N)` of the entries that are large beside their own error."""
    return power(state.x) > 4 * state.variance


def _uses_a_lookalike(Phi: Transform, state: State, asked: Tensor) -> Tensor:
    """Whether a clear entry's column leaks into another. Long signals check their largest only."""
    N = Phi.shape[1]
    used = clear_entries(state)[:, 0] & asked[:, None]
    count = max(1, TILE_ENTRIES // N)
    if count < N:
        sizes = power(state.x)[:, 0]
        used &= sizes >= sizes.topk(count).values[:, -1:]

    with torch.inference_mode(False):  # what is kept must serve later calls too
        leaks = _LEAKS.setdefault(Phi, torch.full((N,), torch.nan, device=used.device))
    unknown = (used.any(0) & leaks.isnan()).nonzero()
    for columns in unknown.split(count) if len(unknown) else ():
        leaks[columns[:, 0]] = _leak(Phi, columns, state.x).float()
    return (used & (leaks > MAX_LEAK)).any(-1)


def _leak(Phi: Transform, columns: Tensor, like: Tensor) -> Tensor:
    """The highest side lobe, over the peak, in a linear estimate of a spike at each of `columns`.

    Unlike plain coherence, this forgives what the unitary transform undoes, such as a common mean.
    """
    spikes = like.new_zeros(len(columns), Phi.shape[1]).scatter_(1, columns, 1)
    response = Phi.adjoint(Phi.forward(spikes) / (Phi.spectrum + 1e-2 * Phi.spectrum.mean())).abs()
    return response.scatter(1, columns, 0).amax(1) / response.gather(1, columns)[:, 0]
