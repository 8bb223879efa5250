"""For a given number of sources: their best positions, and the evidence for them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.sources.atoms import HALF_POWER, Atoms
from unfolded_sbl.tensors import abs2

EPS = torch.finfo(torch.float64).eps
# A source's power is as likely in one decade as in another, over all that float64 can add up.
LOG_POWER_RANGE = -math.log(EPS)
# Iterations end when the log likelihood gains less. Positions are then within about a twentieth
# of a deviation of their best.
NEGLIGIBLE = 1e-3
MAX_STEPS = 50  # a right count takes under ten; a surplus source can wander for ever


class Ridge(NamedTuple):
    """The minimum of ‖Y − AX‖² + Σ penalty·|X|², by QR, since sources may nearly coincide."""

    X: Tensor  # (K, L)
    residual: Tensor  # (M, L)
    cost: float
    Q: Tensor  # (M + K, K), of A stacked on diag(√penalty)
    R: Tensor

    @classmethod
    def of(cls, A: Tensor, Y: Tensor, penalty: Tensor) -> "Ridge":
        Q, R = torch.linalg.qr(torch.cat([A, penalty.sqrt().diag()]))
        X = torch.linalg.solve_triangular(R, Q[: len(A)].mH @ Y, upper=True)
        residual = Y - A @ X
        return cls(X, residual, float(abs2(residual).sum() + penalty @ abs2(X).sum(1)), Q, R)

    def unexplained(self, columns: Tensor) -> Tensor:
        """`(M + K, n)`: what the same fit leaves of `columns`, with the penalty's rows."""
        stacked = torch.nn.functional.pad(columns, (0, 0, 0, len(self.X)))
        return stacked - self.Q @ (self.Q.mH @ stacked)

    def curvature(self, slopes: Tensor) -> Tensor:
        """`(KD, KD)`: Gauss-Newton's half Hessian of the cost in the positions, as X follows."""
        left, X = self.unexplained(slopes.flatten(1)), self.X.repeat_interleave(slopes.shape[2], 0)
        return ((left.mH @ left) * (X.conj() @ X.T)).real


class Fit(NamedTuple):
    positions: Tensor  # (K, D)
    log_evidence: float
    worth: Tensor  # (K,): about how much log evidence would go with each source
    ridge: Ridge

    def without_weakest(self) -> Tensor:
        return self.positions[self.worth.argsort()[1:]]


class Snapshots:
    """One sample, `Y = A(positions)·X + noise`, in units that give it unit power."""

    def __init__(self, atoms: Atoms, Y: Tensor, count: int, least_noise: float) -> None:
        """`Y` is `(M, ≤ count)`, with the same YYᴴ as the `count` snapshots measured."""
        self.atoms, self.Y, self.L, self.least_noise = atoms, Y, count, least_noise
        self.M, self.D = len(Y), int((atoms.span > 0).sum())
        self.parts = 2 if Y.is_complex() else 1  # real numbers in an entry
        self.weight = self.parts * count / 2  # of log det C in the log likelihood

    def most_sources(self) -> int:
        """With more, the unknowns would leave no measurement to tell the noise."""
        numbers = self.parts * self.L
        return (numbers * self.M - 1) // (numbers + self.D)

    def fit(self, start: Tensor) -> Fit:
        """The best positions near `start`, less the sources that are not worth their price."""
        while len(start):
            fit = self.weigh(self.refine(start))
            worth, order = fit.worth.sort()
            if not worth[0] < 0:
                return fit
            # Two sources in one place make each other look surplus, so only the weaker goes.
            start = fit.positions[order]
            start = start[(worth >= 0) | (self.atoms.overlap_with_earlier(start) > HALF_POWER)]
        none = start[:, 0]
        ridge = Ridge.of(self.Y[:, :0], self.Y, none)
        return Fit(start, -self.parts / 2 * ridge.cost, none, ridge)

    def refine(self, positions: Tensor) -> Tensor:
        """Levenberg-Marquardt on the positions, with the amplitudes solved for at each step."""
        atoms, damping = self.atoms, 1e-3
        A, norms = atoms.columns(positions)
        ridge = self.least_squares(A, self.least_noise)
        for _ in range(MAX_STEPS):
            noise = self.noise_variance(ridge, len(positions))
            ridge, slopes = self.least_squares(A, noise), atoms.slopes(positions, A, norms)
            descent = (slopes.conj() * (ridge.residual @ ridge.X.mH)[..., None]).real.sum(0)
            curvature = self.information(ridge, slopes, noise)
            descent = descent.flatten() * self.parts / noise
            while True:
                damped = curvature + damping * curvature.diag().diag()
                step = torch.linalg.solve(damped, descent)
                if not step @ descent / 2 > NEGLIGIBLE:
                    return positions
                # A column that turns by more than a radian has left the linear model behind.
                step = step.view_as(positions)
                turn = torch.linalg.vector_norm((slopes * step).sum(2), dim=0)
                moved = positions + step / turn.clamp(min=1)[:, None] * atoms.span
                columns = atoms.columns(moved)
                trial = self.least_squares(columns[0], noise)
                if trial.cost < ridge.cost:  # never so where the atom is NaN
                    break
                damping = max(10 * damping, 0.1)
            positions, (A, norms), ridge, damping = moved, columns, trial, damping / 10
        return positions

    def weigh(self, positions: Tensor) -> Fit:
        """The evidence, with Gaussian amplitudes and a power for each source, as in SBL.

        Amplitudes are integrated exactly, and positions and powers by Laplace's method. The count
        has a Poisson prior of mean 1, whose 1/K! cancels the K! orders of the same sources.
        """
        A, norms = self.atoms.columns(positions)
        (M, K), ridge = A.shape, self.amplitudes(A)
        determined, likelihood = positions.new_ones(K), -math.inf
        for _ in range(MAX_STEPS):  # MacKay's updates
            noise = self.noise_variance(ridge, float(determined.sum()))
            power = (abs2(ridge.X).sum(1) / self.L / determined).clamp(min=EPS * noise)
            ridge = Ridge.of(A, self.Y, noise / power)
            undetermined = abs2(ridge.Q[M:]).sum(1)
            determined = (1 - undetermined).clamp(min=EPS)
            log_det = (M - K) * math.log(noise) + (power * abs2(ridge.R.diag())).log().sum()
            before = likelihood
            likelihood = -self.weight * float(log_det + ridge.cost / self.L / noise)
            if abs(likelihood - before) < 10 * NEGLIGIBLE:
                break
        gain = self.weight * (determined / undetermined + undetermined.log())

        # Occam's factors: the share of each prior's width that the data leave open.
        information = self.information(ridge, self.atoms.slopes(positions, A, norms), noise)
        narrowing = torch.linalg.cholesky(information).diag() / math.sqrt(2 * math.pi)
        price = narrowing.log().view_as(positions).sum(1)
        price += math.log(LOG_POWER_RANGE * math.sqrt(self.weight / (2 * math.pi)))
        return Fit(positions, likelihood - float(price.sum()), gain - price, ridge)

    def deviation(self, positions: Tensor) -> Tensor:
        """`(K, D)`: the Cramér-Rao bound at the fit, for sources of any mutual coherence."""
        A, norms = self.atoms.columns(positions)
        ridge = self.amplitudes(A)
        noise = self.noise_variance(ridge, len(positions))
        # A Wiener filter, or the noise in X would pass for power, and hide coherence.
        _, sizes, directions = torch.linalg.svd(ridge.R @ ridge.X, full_matrices=False)
        kept = (1 - self.L * noise / sizes**2).clamp(min=0)
        ridge = ridge._replace(X=ridge.X @ directions.mH * kept)
        information = self.information(ridge, self.atoms.slopes(positions, A, norms), noise)
        return information.inverse().diag().sqrt().view_as(positions) * self.atoms.span

    def amplitudes(self, A: Tensor) -> Ridge:
        plain = self.least_squares(A, self.least_noise)
        return self.least_squares(A, self.noise_variance(plain, A.shape[1]))

    def least_squares(self, A: Tensor, noise: float) -> Ridge:
        """Under a prior in which a source may have all the energy of Y.

        That biases nothing to speak of, but keeps two sources from closing in on each other with
        huge opposite amplitudes, to mimic a derivative.
        """
        penalty = max(noise / (self.M * self.L), EPS**2)
        return Ridge.of(A, self.Y, A.real.new_full(A.shape[1:], penalty))

    def noise_variance(self, ridge: Ridge, amplitudes: float) -> float:
        freedom = self.L * (self.M - amplitudes) - len(ridge.X) * self.D / self.parts
        return max(float(abs2(ridge.residual).sum()) / freedom, self.least_noise)

    def information(self, ridge: Ridge, slopes: Tensor, noise: float) -> Tensor:
        """Fisher's, of positions in spans, plus that of a prior which is one span wide."""
        fisher = ridge.curvature(slopes) * self.parts / noise
        # Rounding must not make it indefinite.
        jitter = fisher.diag().abs() * len(fisher) * self.M * EPS
        return fisher + (2 * math.pi + jitter).diag()
