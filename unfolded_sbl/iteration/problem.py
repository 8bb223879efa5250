"""The model after the unitary transform, `r = Φx + ω`, and the state of a run on it."""

from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, warn
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.iteration.epsilon import PAPERS_START
from unfolded_sbl.operators import Transform
from unfolded_sbl.operators.parts import SomeRows
from unfolded_sbl.result import Result, Stage, Status
from unfolded_sbl.tensors import abs2, is_concrete, safe_norm

MEMORY = 8


class State(NamedTuple):
    """What one iteration hands to the next. Fields with no shape given are `(B, 1, 1)`."""

    x: Tensor  # (B, L, N)
    tau_x: Tensor
    s: Tensor  # (B, L, K)
    q: Tensor  # (B, L, N)
    tau_q: Tensor
    gamma: Tensor  # (B, 1, N)
    epsilon: Tensor
    noise_variance: Tensor  # 1/λ
    variance: Tensor  # (B, 1, N), of each entry of x
    change: Tensor  # ‖x − previous x‖² / ‖x‖², for the stop rule
    memory: Tensor  # (B, 1, MEMORY), what the learned gains note down for the next layer


class Problem(NamedTuple):
    """What stays fixed during a run. Fields with no shape given are `(B, 1, 1)`."""

    transform: Transform
    r: Tensor  # (B, L, K)
    outside: Tensor  # the energy of y that r leaves out when A is tall
    floor: Tensor  # variances stop here, at rounding level, so that no noise is no NaN
    scale: Tensor  # what y was divided by
    known_noise: Tensor | None
    structure: Structure = Structure()
    stands_for: int = 0  # how many independent joint samples r is worth, if that is not L

    @classmethod
    def of(cls, batch: Batch, normalize: bool) -> "Problem":
        return cls.on(batch.operator.transform(batch.y.real.dtype, normalize), batch, normalize)

    @classmethod
    def on(cls, transform: Transform, batch: Batch, normalize: bool) -> "Problem":
        """With `transform` in place of the operator's own."""
        y, noise = batch.y, batch.noise_variance
        if batch.directions is not None:
            transform = SomeRows(transform, batch.directions)
        # The RMS that x needs to explain y. The paper's start values take it to be about 1.
        size = safe_norm(y, (1, 2)) / (y.shape[1] * transform.spectrum.sum(-1, True)).sqrt()
        scale = size if normalize else torch.ones_like(size)
        limits = torch.finfo(size.dtype)
        floor = (limits.eps * (size / scale).detach().clamp(max=1)).square()
        floor = floor.clamp(min=limits.tiny / limits.eps)
        r, outside = transform.rotate(y * (1 / scale))
        if noise is not None:
            noise = (noise / scale / scale).clamp(floor, 1 / floor)
        outside = outside.mean(1, keepdim=True)
        return cls(transform, r, outside, floor, scale, noise, batch.structure, batch.snapshots)

    def start(self, epsilon: float = PAPERS_START) -> State:
        """The paper's start values."""
        B, L, _ = self.r.shape
        N = self.transform.shape[1]
        one = torch.ones_like(self.scale)
        zero = self.r.new_zeros(())
        return State(
            x=zero.expand(B, L, N),
            tau_x=one,
            s=zero.expand_as(self.r),
            q=zero.expand(B, L, N),
            tau_q=2 * one,  # not the paper's, and read only by corrections
            gamma=one.expand(B, 1, N),
            epsilon=epsilon * one,
            noise_variance=one if self.known_noise is None else self.known_noise,
            variance=one.expand(B, 1, N),
            change=one,
            memory=one.new_zeros(B, 1, MEMORY),
        )

    def noise_or(self, estimate: Tensor) -> Tensor:
        """The noise variance: the known one, or else `estimate`."""
        return estimate + self.floor if self.known_noise is None else self.known_noise

    @property
    def is_plain(self) -> bool:
        """One matrix, and nothing known about x: what the fast path is written for."""
        return self.structure.is_plain and self.transform.spectrum.ndim == 1

    @property
    def snapshots(self) -> int:
        """The number of independent joint samples."""
        return self.stands_for or self.r.shape[1]

    @property
    def units(self) -> Tensor:
        """What to multiply x by to return to the user's units."""
        return self.scale / self.transform.column_norms

    @property
    def y_energy(self) -> Tensor:
        """‖y‖², averaged over joint samples."""
        return energy(self.r) + self.outside

    def residual(self, x: Tensor) -> Tensor:
        return self.r - self.transform.forward(x)

    def misfit(self, x: Tensor) -> Tensor:
        """‖y − Ax‖², averaged over joint samples."""
        return energy(self.residual(x)) + self.outside

    def blown_up(self, x: Tensor) -> Tensor:
        """Whether x is NaN, or 100,000 times the size that y calls for. False for a NaN in y."""
        size = self.y_energy / self.transform.spectrum.mean(-1, keepdim=True)
        return ~(energy(x) <= 1e10 * size) & size.isfinite()

    def result(self, state: State, iterations: Tensor, status: Tensor) -> Result:
        """`state` in the user's units."""
        return self.in_units(self.checked(state, iterations, status))

    def checked(
        self, state: State, iterations: Tensor, status: Tensor, residual: Tensor | None = None
    ) -> Result:
        """`state` in the problem's units. An x that fits y far worse than zero has diverged."""
        total, x, variance = self.y_energy, state.x, state.variance
        residual = self.residual(x) if residual is None else residual
        # Weighted, or one huge singular value would turn a small error in x into a large misfit.
        weight = (variance.mean(-1, True) * self.transform.spectrum + state.noise_variance).rsqrt()
        misfit = energy(weight * residual)
        fits = misfit <= 4 * energy(weight * self.r)
        diverged = (status == Status.DIVERGED) | ~fits | self.blown_up(x)
        gamma, noise, epsilon = state.gamma, state.noise_variance, state.epsilon
        if diverged.any():
            # Nothing was learned: report x = 0, as uncertain as the size of y allows.
            prior = total / self.transform.spectrum.sum(-1, keepdim=True)
            x, epsilon = x.masked_fill(diverged, 0), epsilon.masked_fill(diverged, 0)
            variance, gamma = prior.where(diverged, variance), (1 / prior).where(diverged, gamma)
            noise = (total / self.transform.shape[0]).where(diverged, noise)
        return Result(
            x=x,
            variance=variance,
            precision=gamma,
            noise_variance=noise,
            epsilon=epsilon,
            iterations=iterations,
            status=status.masked_fill(diverged, Status.DIVERGED),
            stage=torch.full_like(status, Stage.MESSAGE_PASSING),
        )

    def in_units(self, result: Result) -> Result:
        units, largest = self.units, torch.finfo(self.scale.dtype).max
        return result._replace(
            x=result.x * units,
            variance=(result.variance * units * units).clamp_(max=largest),
            precision=(result.precision / units / units).clamp_(max=largest),
            noise_variance=(result.noise_variance * self.scale * self.scale).clamp_(max=largest),
        )


def power(values: Tensor) -> Tensor:
    """|values|², averaged over the samples that share a support: `(B, L, n)` to `(B, 1, n)`."""
    return abs2(values) if values.shape[1] == 1 else abs2(values).mean(1, keepdim=True)


def energy(values: Tensor) -> Tensor:
    """‖values‖², averaged likewise: `(B, L, n)` to `(B, 1, 1)`."""
    return power(values).sum(-1, keepdim=True)


def warn_unless_unit_scale(batch: Batch) -> None:
    """Far from unit scale the paper's start values give x ≈ 0, and nothing else would say so."""
    if not is_concrete(batch.y):
        return
    with torch.no_grad():
        y = batch.y
        y_rms = safe_norm(y, (1, 2))[y.flatten(1).any(1)] / (y.shape[1] * y.shape[2]) ** 0.5
        row_energy = (
            batch.operator.transform(y_rms.dtype, False).spectrum.sum(-1).mean() / y.shape[2]
        )
        x_rms = y_rms / row_energy.sqrt()
    if ((x_rms < 8e-4) | (x_rms > 20) | (y_rms < 2e-3) | (y_rms > 1e4)).any():
        warn(
            "y or A is far from unit scale, which the paper's start values assume, "
            "so x may be wrong; pass normalize=True"
        )
