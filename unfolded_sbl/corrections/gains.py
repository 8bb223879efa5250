"""Scalar gains on the linear half of an iteration, lines 1 to 9."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from unfolded_sbl.corrections.controller import CONTEXT_SIZE, Controlled, Controller
from unfolded_sbl.posteriors import utamp
from unfolded_sbl.problem import MEMORY, Problem, State, energy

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

        # τq − share·τx, without the subtraction, which cancels when A is square or tall.
        N, spectrum = problem.transform.shape[1], problem.transform.spectrum
        by_noise = (noise / (tau_x * spectrum + noise)).sum(-1, keepdim=True)
        unseen = ((by_noise + (N - spectrum.shape[-1])) / N).clamp(min=1e-6)
        tau_q = tau_q * (1 - share + share * unseen) * gain.tau_q
        return utamp.PseudoMeasurement(
            utamp.stepped(state.q, q, gain.step), tau_q, s, noise, gain.memory
        )

    def extrinsic(self, state: State) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """x and τx for lines 1-9, line 2's Onsager coefficient, and the share moved out of it.

        The paper removes the echo of the last iteration from Φx. A share of it can be removed
        from x itself. All of it gives vector AMP, which is faster on a wide spectrum, and every
        share has the same kind of fixed point, q = x + τq Φᴴs.
        """
        slope = state.tau_x / state.tau_q
        wanted = torch.tanh(4 * self.theta + state.memory[..., :1])
        share = wanted / (slope / MAX_SLOPE).clamp(min=1)
        tau_x = state.tau_x / (1 - share * slope)
        x = state.x + share * tau_x / state.tau_q * (state.x - state.q)
        return x, tau_x, (1 - share) * tau_x, share

    def forward(
        self, state: State, problem: Problem, tau_x: Tensor, tau_s: Tensor, r_minus_h: Tensor
    ) -> Gain:
        """Compare the residual with its prediction, where τx explains it and where noise does."""
        Phi, noise = problem.transform, state.noise_variance
        (M, N), K = Phi.shape, tau_s.shape[-1]
        by_x, by_noise = tau_x * Phi.spectrum * tau_s, noise * tau_s  # they add up to 1
        x_rows = by_x.sum(-1, keepdim=True) + 1e-20
        noise_rows = by_noise.sum(-1, keepdim=True) + (M - K) + 1e-20
        overlap = (by_x * by_noise).sum(-1, keepdim=True)
        s = r_minus_h * (1 / noise)
        projected = (s.conj() * Phi.gram(s)).real.mean(1, keepdim=True).sum(-1, keepdim=True)
        x_excess = (tau_x * projected / x_rows + 1e-6).log()
        noise_excess = ((energy(r_minus_h) + problem.outside) / noise / noise_rows + 1e-6).log()
        # 0 for a flat spectrum, where the residual cannot tell the two apart.
        contrast = (1 - M * (overlap / x_rows) / noise_rows).clamp(min=0)
        clarity = (energy(state.x) / (N * state.tau_x) + 1e-3).log()
        # The constants only bring each to about ±2. Saved weights depend on them.
        statistics = [
            x_excess,
            noise_excess,
            (noise_excess - x_excess) / (4 * contrast + 0.1),
            (contrast + 0.01).log() / 2 + 1,
            ((x_rows + 1e-4 * M) / (noise_rows + 1e-4 * M)).log() / 3,
            4 * x_rows / M - 2,
            (x_rows / N + 1e-3).log() / 2 + 1,
            (tau_x * x_rows / N / state.tau_x + 1e-3).log() / 2,
            clarity / 5 - 1,
            (state.change * clarity.exp() + 1e-3).log() / 2,  # x's last step, against its error
            state.memory,
        ]
        gains, step, memory = self.decide(statistics, state, problem).split([3, 1, MEMORY], -1)
        tau_x, noise, tau_q = gains.exp().split(1, -1)
        return Gain(tau_x, noise, tau_q, 1 + step, memory)
