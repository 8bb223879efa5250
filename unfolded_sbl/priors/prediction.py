"""Each entry's value, as far as a linear prediction from its neighbours can tell it.

Where a signal is busy in one place only, or a source lies between two grid points, neighbours in
its spectrum agree in sign and phase, and not just in size.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

# Saved weights depend on these.
REACH = {1: 8, 2: 3, 3: 1}  # by the number of axes, for 8 to 24 pairs of neighbours
RIDGE = 1  # of the mean eigenvalue, since few entries stand above the noise


def predicted(values: Tensor, weights: Tensor, grid: tuple[int, ...]) -> Tensor:
    """`values (B, L, N)`, of about unit size, by one filter fitted to each of the B.

    `weights (B, 1, N)` is the share of each value that is signal. An entry is left out of the fit
    that predicts it, so its own noise does not come back.
    """
    grid = tuple(side for side in grid if side > 1)
    if len(grid) not in REACH:
        return torch.zeros_like(values)
    before, after = _pairs(values, grid)
    # Correlations are Hermitian, which leaves one real coefficient for each of these.
    terms = before + after
    if values.is_complex():
        terms = torch.cat([terms, 1j * (before - after)], 1)
    target, weights = values.flatten(1)[:, None], weights.repeat(1, 1, values.shape[1])
    gram = ((terms * weights) @ terms.mH).real
    mean = gram.diagonal(0, 1, 2).mean(-1)[:, None, None]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    inverse = torch.linalg.inv_ex(gram + (RIDGE * mean + 1e-3) * identity).inverse
    # An entry is in each correlation twice: as the target, and as its neighbour's neighbour.
    others = (terms @ target.mH).real.addcmul(terms.real, target.real, value=-2)
    if values.is_complex():
        others = others.addcmul(terms.imag, target.imag, value=-2)
    return (terms * (inverse @ others)).sum(1).view_as(values)


def regression(views: Tensor, target: Tensor, ridge: Tensor | float) -> Tensor:
    """The weights `(B, 1, V)` of real `views (B, V, n)` that best give `target (B, 1, n)`."""
    gram = views @ views.mT
    identity = torch.eye(views.shape[1], dtype=views.dtype, device=views.device)
    loaded = gram + (1e-3 * gram[:, :1, :1] + ridge) * identity
    return torch.linalg.solve_ex(loaded, views @ target.mT).result.mT


def _pairs(values: Tensor, grid: tuple[int, ...]) -> tuple[Tensor, ...]:
    """The values at K offsets, and at their opposites: `(B, K, L·N)` each, 0 beyond the edge."""
    reach, B = REACH[len(grid)], len(values)
    padded = pad(values.unflatten(-1, grid), (reach,) * 2 * len(grid))
    places = torch.arange(math.prod(padded.shape[1:]), device=values.device).view(padded.shape[1:])
    inner = places[(slice(None), *[slice(reach, -reach)] * len(grid))].flatten()
    steps = np.indices([2 * reach + 1] * len(grid)).reshape(len(grid), -1).T - reach
    offsets = torch.as_tensor(steps[: len(steps) // 2] @ places.stride()[1:], device=values.device)
    indices = (inner + sign * offsets[:, None] for sign in (1, -1))
    return tuple(
        padded.flatten(1).gather(1, index.flatten().expand(B, -1)).view(B, *index.shape)
        for index in indices
    )
