"""Whether to believe message passing on a sample, from the data alone and without other samples."""

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import TILE_ENTRIES
from unfolded_sbl.iteration.coherence import known_to_stay_below, side_lobes
from unfolded_sbl.iteration.problem import Problem, State, energy, power
from unfolded_sbl.iteration.uncertainty import highest_by_chance, is_crowded
from unfolded_sbl.result import Result

# Message passing averages over many rows and columns. With fewer than TINY of either it is not
# believed, and with up to SMALL a search can succeed where it admits to having failed.
TINY = 32
SMALL = 128
UNSURE_FROM = 1e-2  # the expected NMSE that counts as such an admission
# On roughly sparse signals message passing is the better of the two, although a single support
# looks somewhat surer. So a sound answer gives way only to one with this share of its error.
FAR_SURER = 0.1
NEARLY_SQUARE = 0.8
DENSE_FROM = 0.5  # the share of entries in use
HIGHEST_SIDE_LOBE = 0.5
SETTLED = 1e-2  # the last step's energy, over the error that is claimed
MISFIT_MARGIN = 1.5  # over what that error and the noise explain


def is_sound(problem: Problem, state: State, residual: Tensor) -> Tensor:
    """A mask `(B,)` of the answers that are as good as their own variance says."""
    Phi, noise_variance = problem.transform, state.noise_variance
    M, N = Phi.shape
    error = state.variance.sum(-1, keepdim=True)
    misfit = energy(residual) + problem.outside
    rounding, chance = 1e4 * problem.floor * N, highest_by_chance(problem)

    settled = state.change * energy(state.x) <= SETTLED * error + rounding
    explained = (M * noise_variance + error).minimum(problem.y_energy)
    fits = misfit <= MISFIT_MARGIN * explained + rounding
    # No column is left in the residual. A direction that all columns share is turned down, since
    # it says nothing about any one.
    weight = (4 * Phi.spectrum.mean(-1, keepdim=True) / Phi.spectrum).clamp(max=1).sqrt()
    match = Phi.adjoint(weight * residual)
    leftover = power(match.relu() if problem.structure.positive else match)
    complete = leftover.amax(-1, keepdim=True) <= chance * misfit / M + rounding
    # Many faint entries can fit noise, so some entry must stand out, or else y be called noise.
    called_noise = (M * noise_variance / problem.y_energy).log().abs() < 0.3

    sound = (settled & fits & complete).flatten() & (
        stands_out(problem, state) | called_noise.flatten()
    )
    # Where A couples neighbouring entries, an answer can pass all that and be wrong.
    if not known_to_stay_below(Phi, HIGHEST_SIDE_LOBE):
        sound &= ~_uses_a_coupled_column(problem, state, sound)
    return sound | is_blank(problem)


def stands_out(problem: Problem, state: State) -> Tensor:
    """Whether some entry is larger than chance would make it."""
    return (power(state.q) / state.tau_q).amax((1, 2)) > highest_by_chance(problem)


def wants_second_opinion(problem: Problem, state: State) -> Tensor:
    """Small problems on which the network is unsure."""
    unsure = expected_nmse(state.x, state.variance) > UNSURE_FROM
    return unsure & ~is_blank(problem) & (min(problem.transform.shape) <= SMALL)


def may_be_dense(problem: Problem, result: Result) -> Tensor:
    """On a nearly square A, a dense x can pass for a sparser one in more noise."""
    shape = problem.transform.shape
    if not problem.structure.is_plain or min(shape) <= NEARLY_SQUARE * max(shape):
        return torch.zeros_like(is_blank(problem))
    return is_crowded(problem, result, DENSE_FROM).flatten()


def expected_nmse(x: Tensor, variance: Tensor) -> Tensor:
    return variance.sum((1, 2)) / energy(x).flatten()


def clear_entries(state: State) -> Tensor:
    """A mask `(B, N)` of the entries that are large beside their own error."""
    return (power(state.x) > 4 * state.variance)[:, 0]


def is_blank(problem: Problem) -> Tensor:
    """Where y is zero, and so is x."""
    return (problem.y_energy == 0).flatten()


def is_nearest_a_coupled_column(problem: Problem) -> Tensor:
    """Whether the column that best matches y is one on which message passing is not believed."""
    nearest = power(problem.transform.adjoint(problem.r)).argmax(-1)
    columns, places = nearest.unique(return_inverse=True)
    lobes = side_lobes(problem.transform, columns, problem.r.dtype).expand(len(places), -1)
    return (lobes.gather(1, places)[:, 0] > HIGHEST_SIDE_LOBE) & ~is_blank(problem)


def _uses_a_coupled_column(problem: Problem, state: State, asked: Tensor) -> Tensor:
    """Of the largest entry and the clear ones. Long signals check only a few of those.

    A source that many columns share has no clear entry, so the best match to the rest of y counts.
    """
    Phi, sizes, used = problem.transform, power(state.x)[:, 0], clear_entries(state)
    match = power(Phi.adjoint(problem.residual(state.x * used[:, None])))[:, 0]
    count = max(1, TILE_ENTRIES // sizes.shape[1])
    if count < sizes.shape[1]:
        used &= sizes >= sizes.topk(count).values[:, -1:]
    leading = torch.stack([sizes.argmax(1), match.argmax(1)], 1)
    used = used.scatter(1, leading, True) & asked[:, None]
    columns = torch.nonzero(used.any(0))[:, 0]
    lobes = side_lobes(Phi, columns, state.x.dtype)
    return (used[:, columns] & (lobes > HIGHEST_SIDE_LOBE)).any(-1)
