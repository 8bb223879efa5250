"""Noise that grows with the signal, as that of counts does, or the error of a calibration.

A row's noise variance is a + b·|Ax|. Both come from comparing the residual with the twin's, which
has the noise that was assumed. Unless b stands out from chance, all rows count alike.
"""

import torch
from torch import Tensor

from unfolded_sbl.iteration.elementwise import averaged, elementwise, summed
from unfolded_sbl.iteration.problem import Problem, power
from unfolded_sbl.posteriors.cg import PseudoMeasurement

CLEAR = 3  # noise deviations; a smaller fit is partly that row's own noise
CHANCE = 4  # standard errors, that are taken off b
MOST_EXCESS = 30  # of a row's noise over a, so that every row keeps a say
# From this stiffness on, the residual tells of the prior's faults rather than of the noise.
TOO_STIFF = 3


def row_weights(
    problem: Problem, measured: PseudoMeasurement, noise: Tensor, weights: Tensor
) -> Tensor:
    """The next `weights (B, 1, M)`: inverse noise variances, with a mean of 1."""
    if problem.known_noise is not None:
        return weights
    residual, twin = measured.residual[:, :-1], measured.residual[:, -1:]
    size, *powers = _sizes(
        power(problem.r - residual), power(residual), power(twin), noise, weights
    )
    tt, ts, ss, e, es = _normal_equations(size, weights, *powers)
    det = tt * ss - ts * ts + 1e-4 * tt * ss + 1e-12 * tt * tt + torch.finfo(tt.dtype).tiny
    a, b = (ss * e - ts * es) / det, (tt * es - ts * e) / det
    (scatter,) = _variance_of_b(size, weights, *powers, a, b, tt / det, ts / det)
    slope = (b - CHANCE * (scatter + 1e-30).sqrt()).relu() / a.clamp(min=0.1)
    slope = (slope * (TOO_STIFF - measured.stiffness).clamp(0, 1)).nan_to_num(0, 0)
    weights = 1 / (1 + (slope * size).clamp(max=MOST_EXCESS))
    return weights / averaged(weights)


@elementwise
def _sizes(
    fit: Tensor, residual: Tensor, twin: Tensor, noise: Tensor, weights: Tensor
) -> tuple[Tensor, ...]:
    """|Ax| as far as it is clear, and the two squared residuals, all in units of the noise."""
    size = (fit / noise).clamp(min=CLEAR**2).sqrt() - CLEAR
    return size, residual * weights / noise, twin * weights / noise


@elementwise
def _normal_equations(
    size: Tensor, w: Tensor, residual: Tensor, twin: Tensor
) -> tuple[Tensor, ...]:
    """Of residual ≈ (a + b·size)·w·twin, with w and w·size for instruments."""
    base, growing = w * w * twin, w * size
    terms = base, base * size, base * size * size, w * residual, growing * residual
    return tuple(map(summed, terms))


@elementwise
def _variance_of_b(size: Tensor, w: Tensor, residual: Tensor, *given: Tensor) -> tuple[Tensor]:
    twin, a, b, by_size, by_one = given
    influence = w * (by_size * size - by_one) * (residual - (a + b * size) * w * twin)
    return (summed(influence * influence),)
