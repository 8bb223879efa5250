"""What neighbours tell of a complex entry's phase, up to its sign.

Where the phase of an image changes slowly, its coefficients at one place lie near one line through
zero. That leaves about one unknown for each, and not two. The squares of x all point one way then,
so the measure is the circularity E[x²] / E|x|², which is 0 where any phase is as likely.
"""

import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import power
from unfolded_sbl.operators import Layout
from unfolded_sbl.priors.prediction import regression
from unfolded_sbl.tensors import abs2

SUREST = 0.9  # the largest circularity, which leaves a twentieth of the variance off the line
FAINT = 0.02  # of the neighbours' mean weight: a box with less says little
DOUBT = 10  # the trust in a box starts from this many clear entries that refute it


def forecast(layout: Layout, radii: tuple[int, ...], q: Tensor, tau_q: Tensor, d: Tensor) -> Tensor:
    """Each entry's circularity `(B, 1, N)`, from the others in boxes of these `radii`.

    How far to trust each box is fitted to this very sample, so random phases give about 0.
    """
    # x² over its expected power: the line that an entry is on, weighted by how well that is known.
    size = power(q)
    scale = d / (d * size + tau_q)
    own, weight = (q * q).mean(1, keepdim=True) * scale, size * scale
    parts = torch.cat([own.real, own.imag, weight], 1)
    boxes = torch.stack([layout.local_mean(parts, r, include_self=False) for r in radii], 1)
    views = boxes[:, :, :2] / (boxes[:, :, 2:] + FAINT)
    trust = regression((views * weight[:, None]).flatten(2), parts[:, None, :2].flatten(2), DOUBT)
    real, imaginary = (trust @ views.flatten(2)).chunk(2, -1)
    excess = ((real.square() + imaginary.square()) / SUREST**2).clamp(min=1).rsqrt()
    return torch.complex(real * excess, imaginary * excess)


def shrunk(q: Tensor, shrink: Tensor, circularity: Tensor) -> tuple[Tensor, Tensor]:
    """The posterior mean, and its variance over τq. At a circularity of 0 both are by `shrink`."""
    if not circularity.is_complex():
        return shrink * q, shrink
    along = shrink * abs2(circularity)
    scale = shrink / (1 - shrink * along)
    slope = scale * (1 - along)
    return slope * q + scale * (1 - shrink) * circularity * q.conj(), slope
