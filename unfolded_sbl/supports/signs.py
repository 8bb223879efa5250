"""What x ≥ 0 tells the search: each entry's sign, and that entries are amounts, mostly in one unit.

On columns of unit norm, a faint column that happens to match the noise gets an outsized amount.
"""

import math

import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import Problem

OTHER_UNITS = 0.01  # the odds that a column has a unit of its own, so that any amount will do
FAVOUR = (0.1, 2)  # the range of a column's prior odds, over a typical one's


def brightness(problem: Problem) -> Tensor:
    """Each column's norm over the median, `(B, 1, N)`."""
    B, N = len(problem.r), problem.transform.shape[1]
    norms = problem.transform.column_norms
    # Not expanded yet: torch's median along an expanded axis returns uninitialised memory.
    norms = norms.reshape(-1, 1, norms.shape[-1])
    relative = norms / norms.median(-1, keepdim=True).values
    return relative.clamp(1e-9, 1e9).float().expand(B, 1, N)


def log_odds(mean: Tensor, spread: Tensor, noise: Tensor, ridge: Tensor, bright: Tensor) -> Tensor:
    """What an entry adds to the log evidence, from its posterior under the plain Gaussian prior.

    Its variance is `spread · noise`, and the prior's `noise / ridge`.
    """
    sign = torch.special.log_ndtr((mean * (spread * noise).rsqrt()).float()) + math.log(2)
    size = ((mean.square() / noise + spread) * ridge).float()
    outsized = size / 2 * (bright**-2 - 1).relu()
    # Most amounts are small, so the brighter a column, the more of them show in y.
    return sign + (OTHER_UNITS + bright.clamp(*FAVOUR) * (-outsized).exp()).log()
