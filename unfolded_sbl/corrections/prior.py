"""A per-entry correction of γ, from the current q, before lines 10 and 11."""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from unfolded_sbl.corrections.controller import CONTEXT_SIZE, Controlled, degrees
from unfolded_sbl.iteration.elementwise import elementwise
from unfolded_sbl.iteration.problem import Problem, State, power
from unfolded_sbl.priors.positive import truncated

RUNGS = 7  # of the histogram


class Advice(NamedTuple):
    """A change to the numbers that shape `Prior`'s curve, which lie along the last axis."""

    factor: Tensor  # (B, 1, 8)
    shift: Tensor  # (B, N, 8)
    guess: Tensor | None = None  # (B, L, N), the prior mean of x over its prior deviation


class Prior(Controlled):
    """Reshapes γ by a power law and a soft step in each entry's level, `log(1 + |q|²/τq)`.

    The paper's γ lags one iteration behind. This one can follow q at once and take the shape of
    a spike and slab, a heavy tail or a floor, whichever the histogram of the levels suggests.
    """

    INPUTS = 10 + CONTEXT_SIZE
    LIMITS = (2, 10, 2, 30, 2.5, 3, 1, 3)
    SLOPES = (1, 3, 1, 6, 0.5, 1, 0.3, 0.5)

    def forward(
        self,
        state: State,
        problem: Problem,
        q: Tensor,
        tau_q: Tensor,
        gamma: Tensor,
        advice: Advice | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate of x, each entry's variance, and τx."""
        structure = problem.structure
        own = power(q) / tau_q
        ratio = structure.pool(own)
        level = ratio.log1p()
        statistics = [*histogram(ratio, level), trend(tau_q, state.tau_q)]
        outputs = structure.by_group_size(partial(self.decide, statistics, state, problem))
        if advice is not None:
            outputs = advice.shift.addcmul(outputs, advice.factor)
        curve = outputs[:, None].unbind(-1)

        shared = degrees(problem) * structure.members(q.device)
        direct: Tensor | int = 1  # the slope of what is shrunk
        if structure.positive:
            q, slopes, evidence = truncated(q, tau_q)
            ratio = structure.pool(evidence.mean(1, keepdim=True)).relu()
            level = ratio.log1p()
            own = power(q) / tau_q * (ratio > 0)
            # Where many numbers share γ, the cut's own slope makes τx too sure, and runs stall.
            direct = slopes.mean(1, keepdim=True) ** (1 / shared)
        entry = (tau_q, gamma, level, ratio, own, shared, direct)
        log_odds, shrink, variance, tau_x = shrinkage(*entry, *curve)
        x = q * shrink
        if advice is not None and advice.guess is not None:
            # √(shrink·(1 − shrink)·τq), which is 1 − shrink times the prior's deviation.
            x = x + advice.guess * (tau_q.sqrt() / 2 / (log_odds.clamp(-40, 40) / 2).cosh())
        return x, variance, tau_x + problem.floor


@elementwise
def shrinkage(
    tau_q: Tensor,
    gamma: Tensor,
    level: Tensor,
    ratio: Tensor,
    own: Tensor,
    shared: Tensor | int,
    direct: Tensor | int,
    *curve: Tensor,
) -> tuple[Tensor, ...]:
    """The log odds of x/q, that factor, the variance, and τx."""
    forget, offset, tail, height, sharpness, edge, onsager, spread = curve
    sharpness = 2 * sharpness.exp()
    step = (sharpness * (level - (2 + edge))).sigmoid()
    before = (tau_q * gamma).log()
    log_odds = (forget - 1) * before + offset + tail * level + height * (step - 0.5)
    shrink = log_odds.sigmoid()
    # The variance is τq·dx/dq, and γ now moves with q.
    rise = (tail + height * sharpness * step * (1 - step)) * (own / (1 + ratio))
    slope = shrink * (direct + 2 / shared * (1 - shrink) * rise).clamp(min=0.1 * direct)
    tau_x = (tau_q * onsager.exp() * slope).mean(-1, keepdim=True)
    return log_odds, shrink, tau_q * spread.exp() * slope, tau_x


def trend(tau_q: Any, previous: Any) -> Any:
    return (tau_q / previous).log()


def histogram(ratio: Tensor, level: Tensor) -> tuple[Tensor, ...]:
    """Soft counts of the entries above a ladder of thresholds, and the overall level."""
    return summary(*ladder(ratio, level))


@elementwise
def ladder(ratio: Tensor, level: Tensor) -> tuple[Tensor, ...]:
    rungs = [ratio / (ratio + 2)]
    while len(rungs) < RUNGS:
        rungs.append(rungs[-1].square())
    return tuple(each.mean(-1, keepdim=True) for each in (*rungs, level, ratio))


@elementwise
def summary(*means: Tensor) -> tuple[Tensor, ...]:
    *counts, level, ratio = means
    logs = ((count + 2e-3).log() + 2 for count in counts)
    return *logs, (level + 1e-2).log(), ratio.log1p() / 4 - 1
