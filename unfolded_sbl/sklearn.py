"""`recover` as a scikit-learn regressor."""

from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SBLRegressor needs scikit-learn 1.6 or later: pip install 'unfolded-sbl[sklearn]'"
    ) from error

from unfolded_sbl.solvers import recover
from unfolded_sbl.tensors import ArrayLike


class SBLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse Bayesian linear regression with nothing to tune, in place of `ARDRegression`.

    Args:
        fit_intercept: Whether to fit a constant, which is never shrunk.
        joint: Several targets depend on the same features, and have the same noise level.
        noise_variance: One number or one per target, if it is known.

    Attributes:
        coef_: `(n_features,)`, or `(n_targets, n_features)` if `y` is 2-D.
        intercept_: One per target.
        alpha_: The precision of the noise, one per target.
        lambda_: The precision of each coefficient's prior, in the shape of `coef_`.
    """

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        joint: bool = False,
        noise_variance: ArrayLike | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.joint = joint
        self.noise_variance = noise_variance

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        X, y = validate_data(
            self, X, y, dtype=np.float64, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        y = y.astype(np.float64)
        self.X_offset_ = X.mean(0) * self.fit_intercept
        y_offset = y.mean(0) * self.fit_intercept
        self._intercept_share = self.fit_intercept / len(X)  # of the noise variance
        if self.fit_intercept:
            X, y = _without_mean(X), _without_mean(y)

        if X.any():
            result = recover(X, y.T, self.joint and y.ndim > 1, self.noise_variance)
            coef, precision, noise = result.x, result.precision, result.noise_variance
        else:
            coef = np.zeros((*y.shape[1:], X.shape[1]))
            precision, noise = np.full_like(coef, np.inf), np.square(y).mean(0)
        self.coef_, self.lambda_ = coef, precision
        self.alpha_ = 1 / np.maximum(noise, np.finfo(float).tiny)
        self.intercept_ = y_offset - coef @ self.X_offset_
        self._posteriors = [
            _covariance_root(X, precision, alpha)
            for precision, alpha in zip(np.atleast_2d(self.lambda_), np.atleast_1d(self.alpha_))
        ]
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The predictive mean and, if asked, its standard deviation, which includes the noise."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        X = X - self.X_offset_
        spread = [np.square(X[:, kept] @ root).sum(1) for kept, root in self._posteriors]
        variance = np.transpose(spread).reshape(mean.shape)
        return mean, np.sqrt(variance + (1 + self._intercept_share) / self.alpha_)


def _without_mean(rows: np.ndarray) -> np.ndarray:
    """The n − 1 coordinates orthogonal to a constant. Plain centring would leave n rows of
    dependent noise."""
    centred = rows - rows[0]  # first, so that a constant column becomes exactly zero
    centred -= centred.mean(0)
    return centred[1:] - centred[0] / (np.sqrt(len(rows)) + 1)


def _covariance_root(
    X: np.ndarray, precision: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The features that matter, and a square root of their coefficients' posterior covariance."""
    deviation = precision**-0.5
    scaled = X * (deviation * np.sqrt(alpha))
    kept = np.flatnonzero(np.square(scaled).sum(0) > 1e-2)
    stacked = np.vstack([scaled[:, kept], np.eye(len(kept))])
    return kept, deviation[kept, None] * np.linalg.inv(np.linalg.qr(stacked, mode="r"))
