"""The matrix-free posterior of a complex x whose phases are roughly known.

The circularity c = E[x²] / E|x|² says which line an entry keeps to, and how closely. Turned onto
that line, its real and imaginary part are independent, with the variances g·(1 ± |c|)/2. That is a
real problem of twice the size, at the same products.
"""

import math

import torch
from torch import Tensor

from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.posteriors import cg
from unfolded_sbl.posteriors.products import Products

OFF_ZERO = 1e-6  # where an angle has no gradient


def posterior(
    problem: Problem,
    g: Tensor,
    noise: Tensor,
    guess: cg.Guess,
    circularity: Tensor,
    most_steps: int,
) -> cg.PseudoMeasurement:
    """`cg.posterior`, which it is for a real `circularity`: that stands for no knowledge."""
    if not circularity.is_complex():
        return cg.posterior(problem, g, noise, guess, most_steps)
    assert isinstance(problem.transform, Products)
    real, imaginary = circularity.real + OFF_ZERO, circularity.imag.contiguous()
    # Several times faster than a complex tensor's own angle and modulus.
    angle, size = imaginary.atan2(real) / 2, imaginary.hypot(real)
    turn = torch.complex(angle.cos(), angle.sin())
    excess, d = torch.stack([size, -size], -1).flatten(-2), _twice(guess.d)
    measured = cg.posterior(
        problem._replace(transform=_Parts(problem.transform.turned(turn)), r=_parts(problem.r)),
        _twice(g / 2) * (1 + excess),
        noise / 2,
        cg.Guess(
            _parts(guess.q * turn.conj()),
            _twice(guess.tau_q / 2),
            d * (1 + excess) / (1 + d * excess),
            guess.stiffness,
        ),
        most_steps,
    )
    tau_q = 2 * measured.tau_q[..., ::2]
    return measured._replace(
        q=_whole(measured.q) * turn,
        tau_q=tau_q,
        d=g / (g + tau_q),
        typical=2 * measured.typical,
        residual=_whole(measured.residual),
    )


class _Parts(Products):
    """From the parts of x to those of y. Each real part has its imaginary one behind it."""

    def __init__(self, whole: Products) -> None:
        self.whole, self.shape = whole, (2 * whole.shape[0], 2 * whole.shape[1])
        self.layout, self.in_basis = whole.layout, whole.in_basis
        self.energies = _twice(whole.energies)
        self.twin_x = math.sqrt(2) * _parts(whole.twin_x)
        self.twin_noise = math.sqrt(2) * _parts(whole.twin_noise)

    def forward(self, x: Tensor) -> Tensor:
        return _parts(self.whole.forward(_whole(x)))

    def adjoint(self, s: Tensor) -> Tensor:
        return _parts(self.whole.adjoint(_whole(s)))

    def diagonal(self, d: Tensor) -> Tensor:
        return _twice(self.whole.diagonal(d[..., ::2]))

    def twins_ratio(self, above: Tensor, below: Tensor) -> Tensor:
        sums = (parts[..., ::2] + parts[..., 1::2] for parts in (above, below))
        return _twice(self.whole.twins_ratio(next(sums), next(sums)))


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()).flatten(-2)


def _whole(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts.unflatten(-1, (-1, 2)).contiguous())


def _twice(values: Tensor) -> Tensor:
    """For both parts of each entry, unless all entries share it anyway."""
    return values if values.shape[-1] == 1 else _parts(torch.complex(values, values))
