"""The peers of `speed.py`, each with its set-up done beforehand and its settings tuned."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import torch
from pretrained import nmse
from skglm import Lasso
from sklearn.linear_model import ARDRegression, orthogonal_mp_gram
from torch import Tensor

from unfolded_sbl.synthetic import Samples

Solver = Callable[[Tensor, Tensor], Any]  # from y and the true noise variances to x


def peers(tuning: Samples) -> dict[str, tuple[Solver, int]]:
    """Each peer on `tuning.A`, and the number of signals that it has time for."""
    A, M = tuning.A, len(tuning.A)
    matrix = np.asfortranarray(A.numpy())
    gram, double = matrix.T @ matrix, matrix.astype(float)
    step = 1 / float(torch.linalg.matrix_norm(A, 2)) ** 2

    def omp(slack: float, y: Tensor, noise: Tensor) -> np.ndarray:
        # It takes one tolerance for the batch, so each signal is scaled to unit noise.
        sigma = noise.sqrt().numpy()[:, None]
        scaled = y.numpy() / sigma
        norms = np.square(scaled).sum(1)
        x = orthogonal_mp_gram(gram, matrix.T @ scaled.T, tol=slack * M, norms_squared=norms)
        return x.T * sigma

    def lasso(penalty: float, y: Tensor, noise: Tensor) -> np.ndarray:
        models = (
            Lasso(penalty * float(v) ** 0.5 / M, fit_intercept=False, tol=1e-6) for v in noise
        )
        return np.stack([m.fit(double, row.double().numpy()).coef_ for m, row in zip(models, y)])

    def ard(threshold: float, y: Tensor, _: Tensor) -> np.ndarray:
        model = ARDRegression(fit_intercept=False, threshold_lambda=threshold)
        return np.stack([model.fit(double, row.double().numpy()).coef_ for row in y])

    def fista(iterations: int, penalty: float, y: Tensor, noise: Tensor) -> Tensor:
        """With continuation: the penalty falls to its final value over two thirds of the run."""
        final, first = penalty * noise.sqrt()[:, None], 0.3 * (y @ A).abs().amax(1, keepdim=True)
        x = z = y.new_zeros(len(y), A.shape[1])
        t = 1.0
        for i in range(iterations):
            threshold = step * final * (first / final) ** max(1 - 1.5 * i / iterations, 0)
            v = torch.addmm(z, torch.addmm(y, z, A.T, alpha=-1), A, alpha=step)
            previous, x = x, v - v.clamp(-threshold, threshold)
            t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
            z = torch.lerp(x, previous, (1 - before) / t)
        return x

    def tuned(solve: Callable[..., Any], settings: Iterable[float], count: int = 32) -> Solver:
        x, y, noise = (part[:count] for part in tuning[1:])

        def error(setting: float) -> float:
            return float(nmse(torch.as_tensor(solve(setting, y, noise)), x).mean())

        return partial(solve, min(settings, key=error))

    penalties = (0.5, 0.75, 1, 1.5, 2, 3, 5)
    return {
        "OMP, noise known": (tuned(omp, (0.7, 0.8, 0.9, 1, 1.1, 1.2)), 1000),
        "FISTA, 50 iterations": (tuned(partial(fista, 50), penalties), 1000),
        "FISTA, 150 iterations": (tuned(partial(fista, 150), penalties), 1000),
        "skglm Lasso": (tuned(lasso, penalties), 100),
        "ARDRegression": (tuned(ard, (1e2, 1e3, 1e4), count=3), 8),
    }
