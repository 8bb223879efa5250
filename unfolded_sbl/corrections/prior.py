"""A per-entry correction of γ, from the current q, before lines 10 and 11."""

import torch
from torch import Tensor

from unfolded_sbl.corrections.controller import CONTEXT_SIZE, Controlled, degrees
from unfolded_sbl.problem import Problem, State, power


class Prior(Controlled):
    """Reshapes γ by a power law and a soft step in each entry's level, `log(1 + |q|²/τq)`.

    The paper's γ lags one iteration behind. This one can follow q at once and take the shape of
    a spike and slab, a heavy tail or a floor, whichever the histogram of the levels suggests.
    """

    INPUTS = 10 + CONTEXT_SIZE
    LIMITS = (2, 10, 2, 30, 2.5, 3, 1, 3)
    SLOPES = (1, 3, 1, 6, 0.5, 1, 0.3, 0.5)

    def forward(
        self, state: State, problem: Problem, q: Tensor, tau_q: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The factor that shrinks q, each entry's variance, and τx."""
        ratio = power(q) / tau_q
        level = ratio.log1p()
        statistics = [*_histogram(ratio, level), (tau_q / state.tau_q).log()]
        forget, offset, tail, height, sharpness, edge, onsager, spread = self.decide(
            statistics, state, problem
        ).split(1, -1)
        sharpness = 2 * sharpness.exp()
        step = torch.sigmoid(sharpness * (level - 2 - edge))
        log_odds = (
            (forget - 1) * (tau_q * gamma).log() + offset + tail * level + height * (step - 0.5)
        )
        shrink = torch.sigmoid(log_odds)

        # The variance is τq·dx/dq, and γ now moves with q.
        rise = (tail + height * sharpness * step * (1 - step)) * (ratio / (1 + ratio))
        slope = shrink * (1 + 2 / degrees(problem) * (1 - shrink) * rise).clamp(min=0.1)
        tau_x = tau_q * onsager.exp() * slope.mean(-1, keepdim=True) + problem.floor
        return shrink, tau_q * spread.exp() * slope, tau_x


def _histogram(ratio: Tensor, level: Tensor) -> list[Tensor]:
    """Soft counts of the entries above a ladder of thresholds, and the overall level."""
    above = ratio / (ratio + 2)
    ladder = [above]
    for _ in range(6):
        ladder.append(ladder[-1].square())
    counts = torch.cat([rung.mean(-1, keepdim=True) for rung in ladder], -1)
    return [
        (counts + 2e-3).log() + 2,
        (level.mean(-1, keepdim=True) + 1e-2).log(),
        ratio.mean(-1, keepdim=True).log1p() / 4 - 1,
    ]
