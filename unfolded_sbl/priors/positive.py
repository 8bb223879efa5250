"""What q = x + noise says about an x that cannot be negative."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Beyond this many deviations the cut at zero no longer shows, or the formulas cancel.
FAR = 6


class Truncated(NamedTuple):
    """N(q, τq) cut off below zero, which is the posterior under a wide prior on x > 0."""

    mean: Tensor
    slope: Tensor  # of the mean in q, which is also the variance over τq
    evidence: Tensor  # twice the log odds that q gives against x = 0; it replaces q²/τq


def truncated(q: Tensor, tau_q: Tensor) -> Truncated:
    deviation = tau_q.sqrt()
    z = (q / deviation).clamp(min=-FAR)
    near = z.clamp(max=FAR)
    mass = torch.erfc(-near / math.sqrt(2))  # twice that above zero
    lift = math.sqrt(2 / math.pi) * (-near.square() / 2).exp() / mass
    return Truncated(deviation * (z + lift), 1 - lift * (near + lift), z.square() + 2 * mass.log())
