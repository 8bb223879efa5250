"""GGAMP-SBL (Al-Shoukairi, Schniter and Rao, 2018): EM whose E-step is damped Gaussian GAMP."""

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from unfolded_sbl.baselines.denoising import relative_change
from unfolded_sbl.baselines.inputs import on_one_matrix
from unfolded_sbl.baselines.untransformed import Untransformed, untransformed
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.loop import TOLERANCE, iterate, require_count
from unfolded_sbl.iteration.problem import Problem, State, warn_unless_unit_scale
from unfolded_sbl.operators import Operator
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import ArrayLike, abs2

# The variances do not depend on y, and settle long before x does. Once none moves by this share,
# an E-step keeps them, which saves two of its four matrix products and leaves its fixed x alone.
SETTLED = 0.01


class Messages(NamedTuple):
    """The state of one E-step, in which `prior` and `noise_variance` stay fixed."""

    x: Tensor
    s: Tensor
    tau_x: Tensor
    tau_p: Tensor
    tau_q: Tensor
    settled: Tensor
    prior: Tensor  # the variance of each entry, 1/γ
    noise_variance: Tensor
    change: Tensor


def ggamp_sbl(
    A: ArrayLike | Operator,
    y: ArrayLike,
    noise_variance: ArrayLike | None = None,
    *,
    damping: float = 0.2,
    max_iter: int = 1000,
    max_e_steps: int = 50,
    tol: float = TOLERANCE,
    normalize: bool = False,
) -> Result:
    """GGAMP-SBL with the settings of Luo and Guo. Each sample leaves either loop on its own.

    Args:
        A: The matrix `(M, N)`, or an operator, which is written out in full.
        y: Measurements `(..., M)`.
        noise_variance: Used as given, and best at 3 times the truth. `None` estimates it.
        damping: The share of each new `s` and `x`; 1 is no damping.
        max_iter: The most outer iterations, which `Result.iterations` counts.
        max_e_steps: The most GAMP iterations in each.
        tol: The bound on ‖x − previous x‖² / ‖x‖², in both loops.
        normalize: Work on unit-norm columns and a rescaled `y`, so that units do not matter.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(40, 100)) / 6
        >>> usbl.baselines.ggamp_sbl(A, 3 * A[:, 7], noise_variance=1e-4, tol=1e-6).x[7:8].round(1)
        array([3.])
    """
    if not 0 < damping <= 1:
        raise ValueError(f"damping must be above 0 and at most 1, not {damping}")
    require_count(max_e_steps, "max_e_steps")
    batch = untransformed(on_one_matrix(A, y, noise_variance))
    if not normalize:
        warn_unless_unit_scale(batch)

    def em_step(state: State, problem: Problem) -> State:
        e_step = partial(_gamp_step, damping=damping)
        messages, _, _ = iterate(e_step, _warm_start(state), problem, max_e_steps, tol)
        return _m_step(state, messages, problem)

    def solve_tile(tile: Batch) -> Result:
        problem = Problem.of(tile, normalize)
        start = problem.start(epsilon=0)
        if problem.known_noise is None:
            guess = abs2(problem.r - problem.r.mean(-1, keepdim=True)).mean(-1, keepdim=True) / 100
            start = start._replace(noise_variance=guess + problem.floor)
        return problem.result(*iterate(em_step, start, problem, max_iter, tol))

    return batch.solve(solve_tile)


def _warm_start(state: State) -> Messages:
    return Messages(
        x=state.x,
        s=state.s,
        tau_x=state.variance,
        tau_p=torch.zeros_like(state.s.real),
        tau_q=torch.zeros_like(state.variance),
        settled=torch.zeros_like(state.change, dtype=torch.bool),
        prior=1 / state.gamma,
        noise_variance=state.noise_variance,
        change=state.change,
    )


def _gamp_step(old: Messages, problem: Problem, damping: float) -> Messages:
    A, y = cast(Untransformed, problem.transform), problem.r
    new = old if old.settled.all() else _update_variances(old, A)
    p = A.forward(old.x) - new.tau_p * old.s
    s = old.s.lerp((y - p) / (new.tau_p + old.noise_variance), damping)
    q = old.x + new.tau_q * A.adjoint(s)
    x = old.x.lerp(q * (new.tau_x / new.tau_q), damping)
    return new._replace(x=x, s=s, change=relative_change(x, old.x, problem))


def _update_variances(old: Messages, A: Untransformed) -> Messages:
    tau_p = old.tau_p.where(old.settled, A.tau_p(old.tau_x))
    tau_q = A.tau_q(1 / (tau_p + old.noise_variance))
    tau_x = tau_q * (old.prior / (old.prior + tau_q))
    settled = ((tau_x - old.tau_x).abs() <= SETTLED * tau_x).all(-1, keepdim=True)
    return old._replace(tau_x=tau_x, tau_p=tau_p, tau_q=tau_q, settled=settled)


def _m_step(state: State, messages: Messages, problem: Problem) -> State:
    x, tau_x, noise = messages.x, messages.tau_x, state.noise_variance
    if problem.known_noise is None:
        fitted = (1 - tau_x * state.gamma).sum(-1, keepdim=True)
        noise = (problem.misfit(x) + noise * fitted) / problem.transform.shape[0] + problem.floor
    return state._replace(
        x=x,
        s=messages.s,
        variance=tau_x,
        gamma=1 / (abs2(x) + tau_x),
        noise_variance=noise,
        change=relative_change(x, state.x, problem),
    )
