"""`recover` as a scikit-learn regressor."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import scipy.sparse

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "SBLRegressor needs scikit-learn 1.6 or later: pip install 'unfolded-sbl[sklearn]'"
    ) from error

from unfolded_sbl.operators.matrix_free import is_small
from unfolded_sbl.sklearn.table import Features, Table, dense_blocks
from unfolded_sbl.solvers import recover
from unfolded_sbl.tensors import ArrayLike

_FEATURES = {"accept_sparse": "csr", "dtype": np.float64}


class SBLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Sparse Bayesian linear regression with nothing to tune, in place of `ARDRegression`.

    Args:
        fit_intercept: Whether to fit a constant, which is never shrunk.
        joint: Several targets depend on the same features, and have the same noise level.
        noise_variance: One number or one per target, if it is known. It is that of weight 1.
        grid: The shape in which the features are laid out, if neighbours may be alike.
        groups: A length, or a label for each feature, of coefficients that are zero together.
        positive: No coefficient is negative.
        max_sources: At most this many coefficients, or groups, are non-zero.

    Attributes:
        coef_: `(n_features,)`, or `(n_targets, n_features)` if `y` is 2-D.
        intercept_: One per target.
        alpha_: The precision of the noise, one per target.
        lambda_: The precision of each coefficient's prior, in the shape of `coef_`.
        probability_: That each coefficient is non-zero, likewise.

    Examples:
        >>> from unfolded_sbl.sklearn import SBLRegressor
        >>> X = np.random.default_rng(0).normal(size=(20, 4))
        >>> model = SBLRegressor().fit(X, 3 * X[:, 1] + 10)
        >>> abs(model.coef_).round(2), float(model.intercept_.round(2))
        (array([0., 3., 0., 0.]), 10.0)
    """

    # For models that were pickled before these settings existed.
    grid: int | Sequence[int] | None = None
    groups: ArrayLike = None
    max_sources: int | None = None
    positive = False
    _lost_digits: Any = 0

    def __init__(
        self,
        *,
        fit_intercept: bool = True,
        joint: bool = False,
        noise_variance: ArrayLike | None = None,
        grid: int | Sequence[int] | None = None,
        groups: ArrayLike = None,
        positive: bool = False,
        max_sources: int | None = None,
    ) -> None:
        self.fit_intercept = fit_intercept
        self.joint = joint
        self.noise_variance = noise_variance
        self.grid = grid
        self.groups = groups
        self.positive = positive
        self.max_sources = max_sources

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike = None) -> Self:
        """A row's noise variance is inversely proportional to its weight. At 0 it is left out.

        Examples:
            >>> from unfolded_sbl.sklearn import SBLRegressor
            >>> X, y = [[0], [1], [2], [3], [4]], [0, 2, 4, 6, 99]
            >>> SBLRegressor().fit(X, y, sample_weight=[1, 1, 1, 1, 0]).coef_.round(2)
            array([2.])
        """
        eps, centre = _rounding(X), bool(self.fit_intercept)
        X, y = validate_data(
            self, X, y, **_FEATURES, multi_output=True, y_numeric=True, ensure_min_samples=2
        )
        y = y.toarray() if scipy.sparse.issparse(y) else y
        weights = _checked_weights(sample_weight, len(y))
        table = Table(_canonical(X), y.reshape(len(y), -1).astype(np.float64), weights)
        table = (table if weights.all() else table.select(weights > 0)).without_copies()
        if scipy.sparse.issparse(table.X) and is_small(table.X.shape):
            table = table._replace(X=table.X.toarray())
        used = ~table.constant_features(eps) if centre else abs(table.X).sum(0) > 0

        A, targets, norms = _posed(table, centre, used)
        coef, variance, precision, probability, noise = self._solve(
            A, targets.T, used, table.noiseless
        )
        coef, variance, precision = coef / norms, variance / norms**2, precision * norms**2
        alpha = 1 / np.maximum(noise, np.finfo(float).tiny)
        if isinstance(A, np.ndarray):
            self._posteriors = [_covariance_root(A, *each) for each in zip(precision, alpha)]
        else:
            self._posteriors = [(np.flatnonzero(used), np.sqrt(each[used])) for each in variance]

        self.X_offset_ = centre * table.mean(table.X)
        self._intercept_share = centre / table.weights.sum()  # of the noise variance
        intercept = centre * table.mean(table.y) - coef @ self.X_offset_
        self.coef_, self.intercept_, self.alpha_, self.lambda_, self.probability_ = (
            each[0] if y.ndim == 1 else each
            for each in (coef, intercept, alpha, precision, probability)
        )
        # Beside a huge offset times a huge coefficient, the intercept has too few digits.
        residual = table.y.reshape(-1, *y.shape[1:]) - self._from_offset(table.X)
        self._lost_digits = centre * table.mean(residual)
        return self

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """The predictive mean and, if asked, its standard deviation, which includes the noise.

        Examples:
            >>> from unfolded_sbl.sklearn import SBLRegressor
            >>> model = SBLRegressor().fit([[0], [1], [2], [3]], [0.1, 1.9, 4.1, 5.9])
            >>> mean, deviation = model.predict([[5]], return_std=True)
            >>> mean.round(), deviation < 1
            (array([10.]), array([ True]))
        """
        check_is_fitted(self)
        X = validate_data(self, X, **_FEATURES, reset=False)
        mean = self._from_offset(X) + self._lost_digits
        if not return_std:
            return mean
        spread = [_spread(X[:, kept], self.X_offset_[kept], L) for kept, L in self._posteriors]
        variance = np.transpose(spread).reshape(mean.shape)
        return mean, np.sqrt(variance + (1 + self._intercept_share) / self.alpha_)

    def _from_offset(self, X: Features) -> np.ndarray:
        """`X @ coef + intercept`, with one rounding error for all rows, not one for each."""
        if scipy.sparse.issparse(X):
            return X @ self.coef_.T + self.intercept_
        at_offset = self.X_offset_ @ self.coef_.T + self.intercept_
        blocks = [(rows - self.X_offset_) @ self.coef_.T for _, rows in dense_blocks(X)]
        return np.concatenate(blocks) + at_offset

    def _solve(
        self, A: Any, targets: np.ndarray, used: np.ndarray, noiseless: bool
    ) -> tuple[np.ndarray, ...]:
        """The coefficients, their variance, precision and probability, and the noise variance."""
        if not used.any():
            zeros = np.zeros((len(targets), len(used)))
            noise = np.square(targets).sum(1) / max(targets.shape[1], 1)
            return zeros, zeros, zeros + np.inf, zeros, noise
        known = {
            name: getattr(self, name) for name in ("grid", "groups", "positive", "max_sources")
        }
        given = 0 if noiseless and self.noise_variance is None else self.noise_variance
        result = recover(A, targets, self.joint, given, **known)
        coef, probability = (np.where(used, each, 0) for each in (result.x, result.probability))
        return coef, result.variance, result.precision, probability, result.noise_variance

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _posed(table: Table, centre: bool, used: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """A and y with white noise and no intercept, and what A's columns were divided by."""
    norms = np.ones(len(used))
    if table.can_be_condensed and not is_small(table.X.shape):
        return *table.condensed(centre, used), norms
    if scipy.sparse.issparse(table.X):
        A, norms = table.operator(centre, used)
    else:
        A = table.whitened(table.X, centre) * used
    return A, table.whitened(table.y, centre), norms


def _rounding(X: ArrayLike) -> np.ndarray:
    """The precision in which the features came: of each column, if X is a data frame."""
    dtypes = list(X.dtypes) if hasattr(X, "columns") else [getattr(X, "dtype", None)]
    names = (str(dtype).lower().removeprefix("torch.") for dtype in dtypes)
    return np.array(
        [np.finfo(n if n in ("float16", "float32") else float).eps for n in names], float
    )


def _checked_weights(sample_weight: ArrayLike, count: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1 if sample_weight is None else sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}; give one for each of {count} rows"
        )
    if weights.min() < 0 or not weights.any():
        raise ValueError(
            "sample_weight must not be negative, nor all zero, but runs from "
            f"{weights.min()} to {weights.max()}"
        )
    return weights


def _canonical(X: Features) -> Features:
    """So that equal rows are stored alike."""
    if not scipy.sparse.issparse(X):
        return X
    X = scipy.sparse.csr_array(X, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    return X


def _spread(X: Features, offset: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The variance of `(X − offset) @ coef`. A 1-D `root` holds independent deviations."""
    if root.ndim == 2:
        return np.hstack([np.square((rows - offset) @ root).sum(1) for _, rows in dense_blocks(X)])
    X = scipy.sparse.csr_array(X, copy=True)
    X.sum_duplicates()
    full = np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0]
    # A stored entry takes the place of a zero. Full columns have none, and may have huge offsets.
    at_zero = np.square(offset * root) * ~full
    X.data = np.square((X.data - offset[X.indices]) * root[X.indices]) - at_zero[X.indices]
    return np.maximum(X.sum(1) + at_zero.sum(), 0)


def _covariance_root(
    X: np.ndarray, precision: np.ndarray, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """The features that matter, and a square root of their coefficients' posterior covariance."""
    deviation = precision**-0.5
    scaled = X * (deviation * np.sqrt(alpha))
    kept = np.flatnonzero(np.square(scaled).sum(0) > 1e-2)
    stacked = np.vstack([scaled[:, kept], np.eye(len(kept))])
    return kept, deviation[kept, None] * np.linalg.inv(np.linalg.qr(stacked, mode="r"))
