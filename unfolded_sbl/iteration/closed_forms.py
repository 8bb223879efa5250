"""Two degenerate problems whose answer is known, and on which the iteration does not settle."""

import torch

from unfolded_sbl.iteration.problem import Problem, State, energy, power


def rank_one_answer(start: State, problem: Problem) -> State:
    """All columns are alike, so by symmetry the posterior mean shares y out evenly.

    Message passing takes the entries' errors to be independent, and here they are identical.
    """
    Phi, r = problem.transform, problem.r
    largest = Phi.spectrum.amax(-1, keepdim=True)
    top = Phi.spectrum == largest
    x = Phi.adjoint(r * top) / largest
    if problem.structure.positive:
        x = x.relu()
    variance = energy(x) + problem.floor  # any one entry could be all of it
    noise = (energy(r * ~top) + problem.outside) / max(Phi.shape[0] - 1, 1) + problem.floor
    return start._replace(
        x=x,
        tau_x=variance,
        variance=variance.expand_as(start.variance),
        gamma=1 / (power(x) + variance),
        noise_variance=noise if problem.known_noise is None else problem.known_noise,
        change=torch.zeros_like(start.change),
    )


def start_where_determined(problem: Problem, start: State) -> State:
    """Noiseless data and a tall A of full rank leave only one x, so start those samples from it.

    From anywhere else they would circle it for ever: with no noise, and no zeros in x to shrink
    τx, nothing damps line 2.
    """
    Phi, floor = problem.transform, problem.floor
    (M, N), spectrum = Phi.shape, Phi.spectrum
    smallest, largest = spectrum.aminmax(dim=-1, keepdim=True)
    full_rank = smallest > torch.finfo(floor.dtype).eps * largest
    determined = full_rank & (problem.outside <= 1e3 * N * floor)
    if problem.known_noise is not None:
        determined &= problem.known_noise <= floor
    if M <= N or not determined.any():
        return start
    x = Phi.adjoint(problem.r / spectrum)
    return start._replace(
        x=x.where(determined, start.x),
        tau_x=floor.where(determined, start.tau_x),
        gamma=(1 / (power(x) + floor)).where(determined, start.gamma),
        noise_variance=floor.where(determined, start.noise_variance),
    )
