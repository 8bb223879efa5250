"""A correction of the prior towards what the user's example signals have in common."""

import math

import torch
from torch import Tensor

from unfolded_sbl.corrections.controller import CONTEXT_SIZE, Controlled
from unfolded_sbl.corrections.prior import Advice, Prior, histogram
from unfolded_sbl.iteration.problem import Problem, State, power
from unfolded_sbl.priors.neighbourhoods import likeness
from unfolded_sbl.tensors import abs2

CURVE = len(Prior.LIMITS)
FAINTEST = 1e-6  # of the mean power: an entry that no example used may still turn up


class ExamplePrior(Controlled):
    """Takes x for a Gaussian mix of the examples' leading directions, plus a rest.

    `Prior` shrinks the rest, and leans to each entry's typical size. With both trusts at 1, the
    layers solve for the LMMSE estimate under a shrunk sample covariance. With both at 0, which is
    the start, the examples are ignored.
    """

    INPUTS = 13 + CONTEXT_SIZE
    # Two trusts, three gains on variances, and the curve's shift and its slope in the typical size.
    LIMITS = (1.3, 1.3, 4, 6, 4, *Prior.LIMITS, *Prior.LIMITS)
    SLOPES = (1, 1, 1, 2, 1, *(slope / 3 for slope in 2 * Prior.SLOPES))

    def forward(
        self, prior: Prior, state: State, problem: Problem, q: Tensor, tau_q: Tensor, gamma: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What `prior` gives: the estimate of x, each entry's variance, and τx."""
        typical, directions = _in_units(problem, q)
        ratio, expected = power(q) / tau_q, typical / tau_q
        level = ratio.log1p()
        statistics = [
            *histogram(ratio, level),
            2 * likeness(expected.log1p(), level),
            (ratio / (1 + expected)).mean(-1, keepdim=True).log1p() - 1,
            (level - expected.log1p()).mean(-1, keepdim=True) + 0.5,
            tau_q.log() / 4 + 1,
        ]
        outputs = self.decide(statistics, state, problem)
        trusts, gains, shift, slope = outputs.split([2, 3, CURVE, CURVE], -1)
        in_sizes, in_directions = (math.pi / 2 * trusts).sin().split(1, -1)  # reaches 1 smoothly
        overall, on_rest, on_directions = gains.exp().split(1, -1)

        # In units of τq. A few examples span too little, so the rest keeps a share of everything.
        unspanned = (typical - abs2(directions).sum(-2, keepdim=True)).relu()
        rest = (unspanned + on_rest * typical / 4) * (overall / tau_q)
        mean, leverage = _fit(q, directions, on_directions * overall / tau_q, 1 / (1 + rest))
        mean, leverage = in_directions * mean, in_directions.relu() * leverage

        gaussian = torch.cat([torch.ones_like(rest), rest.log()], 1).mT  # the curve of that prior
        gaussian = torch.nn.functional.pad(gaussian, (0, CURVE - 2))
        shift = shift + slope * (typical.mT + 0.02).log() / 2 + in_sizes * gaussian
        advice = Advice(1 - in_sizes, shift)
        x, variance, tau_x = prior(state, problem, q - mean, tau_q, gamma, advice=advice)
        added = leverage * (tau_q - variance).relu()
        return x + mean, variance + added, tau_x + added.mean(-1, keepdim=True)


def _in_units(problem: Problem, q: Tensor) -> tuple[Tensor, Tensor]:
    """The examples' power `(·, 1, N)` and directions `(·, K, N)`, for columns of unit norm."""
    assert problem.structure.examples is not None
    typical, directions = problem.structure.examples
    if directions.is_complex() and not q.is_complex():
        directions = torch.cat([directions.real, directions.imag])
    norms = problem.transform.column_norms
    norms = (norms / norms.amax(-1, keepdim=True)).reshape(-1, 1, norms.shape[-1])
    typical = (typical.to(norms) + FAINTEST) * norms.square()
    mean = typical.mean(-1, keepdim=True)
    return typical / mean + FAINTEST, directions.to(q) * (norms * mean.rsqrt())


def _fit(q: Tensor, directions: Tensor, gain: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted ridge regression of q on the directions, and the fit's slope in each entry."""
    directions = directions.squeeze(0)
    weighted = directions * (gain * weights)
    gram = weighted @ directions.mH
    # The rounding errors of a huge Gram matrix would swamp a ridge of 1.
    ridge = 1 + 100 * torch.finfo(gain.dtype).eps * gram.diagonal(0, 1, 2).real
    solved = torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse @ weighted
    leverage = (solved * directions.conj()).real.sum(1, keepdim=True).clamp(0, 1)
    return q @ solved.mH @ directions, leverage
