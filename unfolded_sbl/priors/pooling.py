"""MacKay's update on a grid: where neighbours are alike, they share their evidence."""

import math

from torch import Tensor
from torch.nn.functional import softplus

from unfolded_sbl.iteration.coherence import is_coherent
from unfolded_sbl.iteration.problem import power
from unfolded_sbl.operators import Layout
from unfolded_sbl.priors.mackay import TINY, ExactState, Update
from unfolded_sbl.priors.neighbourhoods import likeness

RADII = ((2, 5), (1, 3))  # of the neighbours and of a ring around them, on one axis and on more
# The correlations between which pooling sets in: with the neighbours, and with that ring.
ALIKE, ALIKE_FURTHER_OUT = (0.05, 0.2), (0.25, 0.45)
NEIGHBOURS_WEIGHT = 2  # of all of them together, beside the entry's own
ZEROS = 0.2  # the share of exact zeros among the pooled entries, if there are any
HOLLOW = 4  # the log odds of that, at which pooling half gives way


def pooled(state: ExactState, layout: Layout, learned: Update) -> Update:
    """`learned`, which expects lone entries, giving way as far as the sample has none."""
    problem, mean = state.problem, state.posterior.mean
    size = power(mean.relu() if problem.structure.positive else mean)
    size, d = (_on_the_grid(state, values, layout.size) for values in (size, state.posterior.d))
    near, far = RADII[layout.ndim > 1]
    level = (10 * size / (size.mean(-1, keepdim=True) + TINY)).log1p()
    if is_coherent(problem.transform, problem.r.dtype):  # even a lone spike is smeared at first
        inner, outer = (
            layout.local_mean(level, r) * (2 * r + 1) ** layout.ndim for r in (near, far)
        )
        around, (low, high) = outer - inner, ALIKE_FURTHER_OUT
    else:
        around, (low, high) = layout.local_mean(level, near, False), ALIKE
    alike = ((likeness(around, level) - low) / (high - low)).clamp(0, 1)

    size, d = (v + NEIGHBOURS_WEIGHT * layout.local_mean(v, near, False) for v in (size, d))
    size, d = (state.pool(v.gather(-1, state.entries)).clamp(min=TINY) for v in (size, d))
    step = (size / d / (state.g + (state.g == 0))).log()
    alike = alike * (HOLLOW - _log_odds_of_zeros(state, step)).sigmoid()
    return learned._replace(g=learned.g.lerp(step, alike), notes=learned.notes * (1 - alike))


def _log_odds_of_zeros(state: ExactState, step: Tensor) -> Tensor:
    """That some entries are zero, against all having the variance that `step` gives them.

    Pooling finds a cluster, but keeps its margins alive too. The learned step then trims them.
    """
    d, undetermined = state.posterior.d.clamp(1e-12), state.posterior.undetermined.clamp(1e-16)
    ratio = power(state.posterior.mean) / (state.g + (state.g == 0)) / (d * undetermined)  # |q|²/τq
    prior = step.exp() * d / undetermined  # the pooled g over τq
    half = state.problem.snapshots * (1 if state.problem.r.is_complex() else 0.5)
    zero = half * (prior.log1p() - ratio * prior / (1 + prior))
    each = softplus(zero + math.log(ZEROS / (1 - ZEROS))) + math.log(1 - ZEROS)
    return (each * (state.g != 0)).sum(-1, keepdim=True)


def _on_the_grid(state: ExactState, values: Tensor, N: int) -> Tensor:
    return values.new_zeros(len(values), 1, N).scatter_add(-1, state.entries, values)
