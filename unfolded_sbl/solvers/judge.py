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
    Phi, noise_variance = problem.transform, state.noise_variance
    M, N = Phi.shape
    error = state.variance.sum(-1, keepdim=True)
    residual = problem.r - Phi.forward(state.x)
    misfit = energy(residual) + problem.outside
    rounding, chance = 1e4 * problem.floor * N, _highest_by_chance(state.x)

    # The last step was small beside the error that is claimed.
    settled = state.change * energy(state.x) <= 1e-2 * error + rounding
    # That error and the noise explain the residual, and no column is left in it.
    fits = misfit <= 1.5 * (M * noise_variance + error).minimum(problem.y_energy) + rounding
    # A direction that all columns share is turned down, since it says nothing about any one.
    weight = (4 * Phi.spectrum.mean() / Phi.spectrum).clamp(max=1).sqrt()
    leftover = power(Phi.adjoint(weight * residual)).amax(-1, keepdim=True)
    complete = leftover <= chance * misfit / M + rounding
    # Many faint entries can fit noise, so some entry must stand out, or else y be called noise.
    stands_out = power(state.q).amax(-1, keepdim=True) > chance * state.tau_q
    called_noise = (M * noise_variance / problem.y_energy).log().abs() < 0.3

    sound = (settled & fits & complete & (stands_out | called_noise)).flatten()
    sound &= min(M, N) >= TINY
    # Where A couples neighbouring entries, an answer can pass all that and be wrong.
    sound &= ~_uses_a_leaky_column(Phi, state, sound)
    return sound | _is_blank(problem)


def wants_second_opinion(problem: Problem, state: State) -> Tensor:
    """Small problems on which the network expects an NMSE above −20 dB."""
    unsure = expected_nmse(state.x, state.variance) > 1e-2
    return unsure & ~_is_blank(problem) & (min(problem.transform.shape) <= SMALL)


def expected_nmse(x: Tensor, variance: Tensor) -> Tensor:
    return variance.sum((1, 2)) / energy(x).flatten()


def clear_entries(state: State) -> Tensor:
    """A mask `(B, 1, N)` of the entries that are large beside their own error."""
    return power(state.x) > 4 * state.variance


def _is_blank(problem: Problem) -> Tensor:
    """Where y is zero, and so is x."""
    return (problem.y_energy == 0).flatten()


def _highest_by_chance(x: Tensor) -> float:
    """A power that N entries of unit noise hardly ever reach: the Laurent-Massart bound on χ²."""
    _, L, N = x.shape
    t = (math.log(N) + 4) / (L * (2 if x.is_complex() else 1))
    return 1 + 2 * math.sqrt(t) + 2 * t


def _uses_a_leaky_column(Phi: Transform, state: State, asked: Tensor) -> Tensor:
    """Whether the largest entry leaks, or a clear one. Long signals check only a few of those."""
    x, N = state.x, Phi.shape[1]
    count, sizes = max(1, TILE_ENTRIES // N), power(x)[:, 0]
    used = clear_entries(state)[:, 0]
    if count < N:
        used &= sizes >= sizes.topk(count).values[:, -1:]
    used = used.scatter(1, sizes.argmax(1, keepdim=True), True) & asked[:, None]

    with torch.inference_mode(False):  # what is kept must serve later calls too
        leaks = _LEAKS.setdefault(Phi, torch.full((N,), torch.nan, device=x.device))
    unknown = (used.any(0) & leaks.isnan()).nonzero()
    for start in range(0, len(unknown), count):
        columns = unknown[start : start + count]
        leaks[columns[:, 0]] = _leak(Phi, columns, x).float()
    return (used & (leaks > MAX_LEAK)).any(-1)


def _leak(Phi: Transform, columns: Tensor, like: Tensor) -> Tensor:
    """For each of `columns`, `(n, 1)`, how strongly A ties its entry to one other entry.

    A linear estimate splits a spike into a part that it sees and a part that it misses. Message
    passing assumes that both spread thinly over the other entries, so the leak is the highest side
    lobe over the smaller peak. Unlike coherence, it forgives what the unitary transform undoes,
    such as a mean common to all columns.
    """
    spikes = like.new_zeros(len(columns), Phi.shape[1]).scatter_(1, columns, 1)
    seen = Phi.adjoint(Phi.forward(spikes) / (Phi.spectrum + 0.03 * Phi.spectrum.mean())).abs()
    peak, side_lobe = seen.gather(1, columns)[:, 0], seen.scatter(1, columns, 0).amax(1)
    return side_lobe / torch.minimum(peak, 1.05 - peak)  # too little missed does not matter
