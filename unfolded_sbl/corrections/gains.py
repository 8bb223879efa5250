"""Scalar gains on the linear half of an iteration, lines 1 to 9."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections.controller import CONTEXT_SIZE, Controlled, Controller
from unfolded_sbl.iteration.elementwise import elementwise
from unfolded_sbl.iteration.problem import MEMORY, Problem, State, energy, power
from unfolded_sbl.posteriors import utamp

MAX_SLOPE = 0.9  # of the previous denoiser, as far as the extrinsic step follows it


class Gain(NamedTuple):
    tau_x: Tensor
    noise: Tensor
    tau_q: Tensor
    step: Tensor  # from the previous q to the new one
    memory: Tensor


class Gains(Controlled):
    """Gains on τx, the noise variance, τq and the step in q, and a share of the Onsager term."""

    INPUTS = 10 + MEMORY + CONTEXT_SIZE
    LIMITS = (5, 5, 2, 1) + (3,) * MEMORY
    SLOPES = (1, 1, 0.5, 0.5) + (1,) * MEMORY

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.theta = nn.Parameter(torch.zeros(()))

    def posterior(
        self, state: State, problem: Problem, s_step: Tensor | float
    ) -> utamp.PseudoMeasurement:
        """The paper's posterior step, from the extrinsic x and with the gains."""
        x, tau_x, onsager, share = self.extrinsic(state)
        fitted = utamp.fit(state, problem, x, tau_x, onsager)
        gain = self(state, problem, tau_x, fitted.tau_s, fitted.r_minus_h)
        tau_x, fitted = gain.tau_x * tau_x, fitted._replace(noise=gain.noise * fitted.noise)
        q, tau_q, s, noise, _ = utamp.measure(state, problem, x, tau_x, fitted, s_step)

        N, spectrum = problem.transform.shape[1], problem.transform.spectrum
        (noise_rows,) = left_to_noise(tau_x, noise, spectrum)
        (tau_q,) = corrected(tau_q, gain.tau_q, share, noise_rows, N, spectrum.shape[-1])
        return utamp.PseudoMeasurement(
            utamp.stepped(state.q, q, gain.step), tau_q, s, noise, gain.memory
        )

    def extrinsic(self, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x and τx for lines 1-9, line 2's Onsager coefficient, and the share moved out of it.

        The paper subtracts the Onsager term from Φx. A share of it can be subtracted
        from x itself. All of it gives vector AMP, which is faster on a wide spectrum, and every
        share has the same kind of fixed point, q = x + τq Φᴴs.
        """
        note = state.memory[..., :1]
        tau_x, push, onsager, share = extrinsic(self.theta, note, state.tau_x, state.tau_q)
        return state.x + push * (state.x - state.q), tau_x, onsager, share

    def forward(
        self, state: State, problem: Problem, tau_x: Tensor, tau_s: Tensor, r_minus_h: Tensor
    ) -> Gain:
        """Compare the residual with its prediction, where τx explains it and where noise does."""
        Phi, noise = problem.transform, state.noise_variance
        x_misfit, *fit = row_shares(tau_x, noise, Phi.spectrum, tau_s, power(r_minus_h))
        if (coupled := Phi.coupling(r_minus_h)) is not None:  # zero, but A's gradient needs it
            cross = (r_minus_h.conj() * coupled).real.mean(1, keepdim=True).sum(-1, keepdim=True)
            x_misfit = x_misfit + tau_x * (cross / noise) / noise
        before = (energy(state.x), state.tau_x, state.change)
        sizes = (*Phi.shape, tau_s.shape[-1])
        seen = statistics(x_misfit, *fit, problem.outside, noise, tau_x, *before, *sizes)
        outputs = self.decide([*seen, state.memory], state, problem)
        *gains, memory = outputs.split([1, 1, 1, 1, MEMORY], -1)
        return Gain._make([*factors(*gains), memory])


@elementwise
def extrinsic(theta: Tensor, note: Tensor, tau_x: Tensor, tau_q: Tensor) -> tuple[Tensor, ...]:
    """The new τx, how far x moves away from q, the Onsager coefficient, and the share."""
    slope = tau_x / tau_q
    share = (4 * theta + note).tanh() / (slope / MAX_SLOPE).clamp(min=1)
    tau_x = tau_x / (1 - share * slope)
    return tau_x, share * tau_x / tau_q, (1 - share) * tau_x, share


@elementwise
def row_shares(
    tau_x: Tensor, noise: Tensor, spectrum: Tensor, tau_s: Tensor, unexplained: Tensor
) -> tuple[Tensor, ...]:
    """Of the rows that τx explains, and of those that noise does: misfit, number, and overlap.

    `unexplained` is |r − h|².
    """
    by_x, by_noise = tau_x * spectrum * tau_s, noise * tau_s  # they add up to 1
    misfit = unexplained / noise
    terms = (misfit * spectrum * (tau_x / noise), misfit, by_x, by_noise, by_x * by_noise)
    return tuple(term.sum(-1, keepdim=True) for term in terms)


@elementwise
def statistics(
    x_misfit: Tensor,
    noise_misfit: Tensor,
    x_rows: Tensor,
    noise_rows: Tensor,
    overlap: Tensor,
    outside: Tensor,
    noise: Tensor,
    tau_x: Tensor,
    x_energy: Tensor,
    previous_tau_x: Tensor,
    change: Tensor,
    M: int,
    N: int,
    K: int,
) -> tuple[Tensor, ...]:
    x_rows, noise_rows = x_rows + 1e-20, noise_rows + (M - K) + 1e-20
    x_excess = (x_misfit / x_rows + 1e-6).log()
    noise_excess = ((noise_misfit + outside / noise) / noise_rows + 1e-6).log()
    # 0 for a flat spectrum, where the residual cannot tell the two apart.
    contrast = (1 - M * (overlap / x_rows) / noise_rows).clamp(min=0)
    snr = x_energy / (N * previous_tau_x) + 1e-3
    # The constants only bring each to about ±2. Saved weights depend on them.
    return (
        x_excess,
        noise_excess,
        (noise_excess - x_excess) / (4 * contrast + 0.1),
        (contrast + 0.01).log() / 2 + 1,
        ((x_rows + 1e-4 * M) / (noise_rows + 1e-4 * M)).log() / 3,
        4 * x_rows / M - 2,
        (x_rows / N + 1e-3).log() / 2 + 1,
        (tau_x * x_rows / N / previous_tau_x + 1e-3).log() / 2,
        snr.log() / 5 - 1,
        (change * snr + 1e-3).log() / 2,  # x's last step, against its error
    )


@elementwise
def factors(tau_x: Tensor, noise: Tensor, tau_q: Tensor, step: Tensor) -> tuple[Tensor, ...]:
    """From the controller's outputs."""
    return tau_x.exp(), noise.exp(), tau_q.exp(), 1 + step


@elementwise
def left_to_noise(tau_x: Tensor, noise: Tensor, spectrum: Tensor) -> tuple[Tensor]:
    return ((noise / (tau_x * spectrum + noise)).sum(-1, keepdim=True),)


@elementwise
def corrected(
    tau_q: Tensor, gain: Tensor, share: Tensor, noise_rows: Tensor, N: int, K: int
) -> tuple[Tensor]:
    """τq − share·τx, without the subtraction, which cancels when A is square or tall."""
    unseen = ((noise_rows + (N - K)) / N).clamp(min=1e-6)
    return (tau_q * (1 - share + share * unseen) * gain,)
