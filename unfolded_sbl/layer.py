"""One iteration of UTAMP-SBL. The numbers in comments are the lines of the paper's Algorithm 3."""

from torch import nn

from unfolded_sbl.corrections import Damping, EpsilonOffset, Gains, Prior
from unfolded_sbl.epsilon import EpsilonRule, next_epsilon, require_rule
from unfolded_sbl.problem import Problem, State, energy, power


class UTAMPSBLLayer(nn.Module):
    """`layer(state, problem)` is the next state. With no corrections it is the paper's."""

    def __init__(
        self,
        epsilon_rule: EpsilonRule = "closed_form",
        damping: Damping | None = None,
        epsilon: EpsilonOffset | None = None,
        gains: Gains | None = None,
        prior: Prior | None = None,
    ) -> None:
        super().__init__()
        self.epsilon_rule = require_rule(epsilon_rule)
        self.damping, self.epsilon, self.gains, self.prior = damping, epsilon, gains, prior

    def forward(self, state: State, problem: Problem) -> State:
        Phi, r, floor = problem.transform, problem.r, problem.floor
        M, N = Phi.shape
        x, tau_x, onsager, memory = state.x, state.tau_x, state.tau_x, state.memory
        if self.gains is not None:
            x, tau_x, onsager, share = self.gains.extrinsic(state)

        tau_p = tau_x * Phi.spectrum  # 1
        p = Phi.forward(x) - onsager * Phi.gram(state.s)  # 2
        # Lines 3-4 without 1/tau_p, which is infinite where A loses rank.
        noise, residual = state.noise_variance, r - p
        tau_s = 1 / (tau_p + noise)
        v_h = noise * tau_s * tau_p  # 3
        r_minus_h = noise * Phi.solve(residual, tau_x, tau_s)  # 4
        noise = (energy(r_minus_h) + problem.outside + v_h.sum(-1, keepdim=True)) / M  # 5
        if self.gains is not None:
            gain = self.gains(state, problem, tau_x, tau_s, r_minus_h)
            tau_x, noise, memory = gain.tau_x * tau_x, gain.noise * noise, gain.memory
        noise = noise + floor if problem.known_noise is None else problem.known_noise

        tau_s = 1 / (tau_x * Phi.spectrum + noise)  # 6
        s = Phi.solve(residual, tau_x, tau_s)  # 7
        if self.damping is not None:
            s = self.damping.of_s(s, state.s)
        tau_q = N / (Phi.spectrum * tau_s).sum(-1, keepdim=True)  # 8
        q = x + tau_q * Phi.adjoint(s)  # 9
        if self.gains is not None:
            q, tau_q = self.gains.settle(state, problem, q, tau_q, noise * tau_s, share, gain)

        gamma = state.gamma if self.epsilon is None else self.epsilon(state.gamma)
        if self.prior is None:
            shrink = 1 / (1 + tau_q * gamma)
            variance = tau_q * shrink
            tau_x = variance.mean(-1, keepdim=True) + floor  # 10
        else:
            shrink, variance, tau_x = self.prior(state, problem, q, tau_q, gamma)
        x = q * shrink  # 11
        if self.damping is not None:
            x = self.damping.of_x(x, state.x)
        x_power = power(x)
        gamma = ((1 if x.is_complex() else 2) * state.epsilon + 1) / (x_power + tau_x)  # 12
        epsilon = next_epsilon(self.epsilon_rule, gamma, state.epsilon)  # 13

        change = energy(x - state.x) / (x_power.sum(-1, keepdim=True) + floor)
        return State(x, tau_x, s, q, tau_q, gamma, epsilon, noise, variance, change, memory)
