"""What AMP and UTAMP share: the start values, the denoising step and the stop rule."""

from collections.abc import Callable

import torch
from torch import Tensor

from unfolded_sbl.baselines.denoisers import Denoiser
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.loop import iterate
from unfolded_sbl.iteration.problem import Problem, State, energy
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import abs2

# Lines 1-6 of either algorithm: s, q and tau_q.
LinearStep = Callable[[State, Problem], tuple[Tensor, Tensor, Tensor]]


def solve_with_denoiser(
    batch: Batch, linear_step: LinearStep, denoiser: Denoiser, max_iter: int, tol: float
) -> Result:
    if batch.noise_variance is None:
        raise ValueError("AMP and UTAMP need a noise_variance; utamp_sbl estimates its own")
    if isinstance(denoiser, type) or not callable(denoiser):
        raise ValueError(
            f"denoiser is {denoiser!r}; expected a function of q and tau_q, "
            "such as baselines.BernoulliGaussian(0.1)"
        )

    def step(state: State, problem: Problem) -> State:
        s, q, tau_q = linear_step(state, problem)
        x, variance = _denoise(denoiser, q, tau_q)  # 7-8
        # q must settle too: a threshold can hold x at zero for a while.
        change = relative_change(x, state.x, problem).maximum(relative_change(q, state.q, problem))
        return state._replace(x=x, variance=variance, s=s, q=q, change=change)

    def solve_tile(tile: Batch) -> Result:
        problem = Problem.of(tile, normalize=False)
        start = problem.start(epsilon=0)
        # The paper leaves the first variance open. This one explains y, in any units.
        variance = start.variance * energy(problem.r) / problem.transform.spectrum.sum()
        start = start._replace(variance=variance)
        state, iterations, status = iterate(step, start, problem, max_iter, tol)
        state = state._replace(gamma=1 / (abs2(state.x) + state.variance))
        return problem.result(state, iterations, status)

    return batch.solve(solve_tile)


def relative_change(new: Tensor, old: Tensor, problem: Problem) -> Tensor:
    return energy(new - old) / (energy(new) + problem.floor)


def _denoise(denoiser: Denoiser, q: Tensor, tau_q: Tensor) -> tuple[Tensor, Tensor]:
    rows = q[:, 0]
    output = denoiser(rows, tau_q.expand_as(q)[:, 0])
    if not isinstance(output, tuple) or len(output) != 2 or output[0].shape != rows.shape:
        raise ValueError(
            f"a denoiser returns the pair (x, variance), with x in q's shape {tuple(rows.shape)}"
        )
    x, variance = (torch.as_tensor(part, device=q.device) for part in output)
    return x[:, None].to(q.dtype), variance.expand_as(rows)[:, None].to(tau_q.dtype)
