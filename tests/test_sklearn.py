import numpy as np
import pytest
from sklearn.linear_model import ARDRegression, LinearRegression
from sklearn.utils.estimator_checks import check_estimator

from unfolded_sbl.sklearn import SBLRegressor

COEF = np.array([[0, 3, 0, 0, -2, *[0] * 25], [0, 1, 0, 0, 5, *[0] * 25]], float)


def data(seed, samples):
    """Correlated features in unequal units, far from zero mean; the noise has deviation 0.5."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(samples, 30)) + rng.normal(size=(samples, 1)) + 10) * np.arange(1, 31)
    return X, X @ COEF.T + [7, -4] + 0.5 * rng.normal(size=(samples, 2))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    check_estimator(SBLRegressor())


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("joint", [False, True])
def test_equals_least_squares_on_the_true_features(fit_intercept, joint):
    X, y = data(0, 25)
    y = y if fit_intercept else y - [7, -4]
    model = SBLRegressor(fit_intercept=fit_intercept, joint=joint).fit(X, y)
    expected = LinearRegression(fit_intercept=fit_intercept).fit(X[:, [1, 4]], y)
    np.testing.assert_allclose(model.coef_[:, [1, 4]], expected.coef_, rtol=5e-3)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=0.3)
    assert np.count_nonzero(model.coef_) == 4


def test_the_predictive_deviation_is_that_of_least_squares_far_from_the_data_too():
    (X, y), (new, _) = data(0, 200), data(1, 20)
    new[10:, [1, 4]] *= 3
    _, std = SBLRegressor(noise_variance=0.25).fit(X, y[:, 0]).predict(new, return_std=True)
    design, rows = (np.column_stack([Z[:, [1, 4]], np.ones(len(Z))]) for Z in (X, new))
    leverage = np.diag(rows @ np.linalg.inv(design.T @ design) @ rows.T)
    np.testing.assert_allclose(std, 0.5 * np.sqrt(1 + leverage), rtol=0.1)


def test_predicts_as_well_as_ard_and_knows_its_error():
    (X, y), (new, truth) = data(0, 60), data(1, 500)
    mean, std = SBLRegressor().fit(X, y).predict(new, return_std=True)
    assert mean.shape == std.shape == (500, 2)
    assert 0.7 < np.std((mean - truth) / std) < 1.4
    ard = ARDRegression().fit(X, y[:, 0]).predict(new)
    assert np.std(mean[:, 0] - truth[:, 0]) < 1.02 * np.std(ard - truth[:, 0])


@pytest.mark.filterwarnings("error")
def test_constant_features_and_targets():
    X, y = data(0, 25)
    X[:, 0] = 0.1
    assert SBLRegressor().fit(X, y[:, 0]).coef_[0] == 0
    for features, target in [(X[:, :1], y[:, 0]), (X, np.full(25, 0.3))]:
        mean, std = SBLRegressor().fit(features, target).predict(features, return_std=True)
        np.testing.assert_allclose(mean, target.mean())
        np.testing.assert_allclose(std, target.std(), rtol=0.1, atol=1e-6)
