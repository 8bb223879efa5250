import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn.linear_model import ARDRegression, LinearRegression
from sklearn.preprocessing import OneHotEncoder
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


def least_squares(X, y, weights=None):
    return LinearRegression().fit(X[:, [1, 4]], y, weights).coef_


def test_weights_are_inverse_noise_variances_and_zero_leaves_a_row_out():
    (X, _), rng = data(0, 60), np.random.default_rng(1)
    weights = 10 ** rng.uniform(-3, 3, 60)
    y = X @ COEF[0] + 7 + rng.normal(size=60) / np.sqrt(weights)
    y[:5], weights[:5] = 1e9, 0
    model = SBLRegressor().fit(X, y, weights)
    np.testing.assert_allclose(model.coef_[[1, 4]], least_squares(X, y, weights), rtol=1e-5)
    assert model.intercept_ == pytest.approx(7, abs=0.3)
    residual = y - LinearRegression().fit(X[:, [1, 4]], y, weights).predict(X[:, [1, 4]])
    assert 1 / model.alpha_ == pytest.approx(weights @ residual**2 / (55 - 3), rel=0.05)
    with pytest.raises(ValueError, match="must not be negative"):
        model.fit(X, y, -weights)


@pytest.mark.parametrize("kind", ["continuous", "genotypes", "one-hot"])
def test_a_bootstrap_resample_is_the_table_without_its_repeats(kind):
    rng = np.random.default_rng(0)
    X = {
        "continuous": rng.normal(size=(60, 50)),
        "genotypes": rng.binomial(2, 0.3, (60, 50)),
        "one-hot": np.eye(8)[rng.integers(8, size=60)],
    }[kind]
    y = 2 * X[:, 3] + 5 + 0.3 * rng.normal(size=60)
    rows = np.sort(rng.integers(60, size=60))
    resampled, once = (SBLRegressor().fit(X[each], y[each]) for each in (rows, np.unique(rows)))
    np.testing.assert_allclose(resampled.coef_, once.coef_, atol=1e-9)
    assert resampled.alpha_**-0.5 == pytest.approx(0.3, rel=0.3)


@pytest.mark.parametrize("levels", [(2,), (3,), (15,), (40,), (2, 2), (6, 9)])
def test_a_noiseless_one_hot_table_is_fitted_exactly(levels):
    rng = np.random.default_rng(0)
    X = OneHotEncoder().fit_transform(rng.integers(levels, size=(80, len(levels))))
    y = X @ (rng.normal(size=X.shape[1]) ** 3) + 5
    np.testing.assert_allclose(SBLRegressor().fit(X, y).predict(X), y, atol=1e-4)


@pytest.mark.parametrize("decimals", [0, 1, 12])
def test_replicates_count_even_where_some_agree(decimals):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 6)).repeat(15, 0)
    y = (30 * X[:, 1] - 20 * X[:, 4] + 0.5 * rng.normal(size=180)).round(decimals)
    model = SBLRegressor().fit(X, y)
    np.testing.assert_allclose(model.coef_[[1, 4]], least_squares(X, y), rtol=1e-3)
    assert model.alpha_**-0.5 == pytest.approx(np.std(y - model.predict(X)), rel=0.03)


@pytest.mark.parametrize(("dtype", "offset"), [(np.float32, 1e5), (np.float64, 1e13)])
def test_rounding_is_no_feature_but_offsets_and_tiny_units_are(dtype, offset):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4))
    y = X.sum(1) + 0.05 * rng.normal(size=50)
    X[:, 0] = 3 + 2 * np.finfo(dtype).eps * np.sign(X[:, 0])  # it even follows y
    X = (X * [1, 1, 1e-20, 1] + [0, offset, 0, 0]).astype(dtype)
    model = SBLRegressor().fit(X, y)
    assert model.coef_[0] == model.probability_[0] == 0
    np.testing.assert_allclose(model.coef_[1:], [1, 1e20, 1], rtol=0.35)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_wide_sparse_table_gives_what_the_dense_one_does(monkeypatch, fit_intercept):
    rng = np.random.default_rng(0)
    X = rng.normal(1, size=(150, 40)) * (rng.random((150, 40)) < 0.2)
    X[:, 0], X[:, 1] = 0.1, rng.normal(size=150) + 1e10 * fit_intercept
    weights = rng.uniform(0.5, 2, 150)
    y = X[:, 1] - X[0, 1] + 2 * X[:, 7] + 0.1 * rng.normal(size=150)
    dense = SBLRegressor(fit_intercept=fit_intercept).fit(X, y, weights)
    monkeypatch.setattr("unfolded_sbl.sklearn.regressor.is_small", lambda shape: False)
    monkeypatch.setattr("unfolded_sbl.sklearn.table.MOST_COLUMNS", 0)
    monkeypatch.setattr(csr_array, "toarray", None)
    model = SBLRegressor(fit_intercept=fit_intercept).fit(csr_array(X), y, weights)
    np.testing.assert_allclose(model.coef_, dense.coef_, atol=1e-5)
    ours, expected = model.predict(csr_array(X), True), dense.predict(X, True)
    np.testing.assert_allclose(ours[0], expected[0], atol=1e-4)
    np.testing.assert_allclose(ours[1], expected[1], rtol=0.1)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("storage", [np.asarray, csr_array])
def test_a_long_table_is_as_accurate_as_least_squares(monkeypatch, storage, fit_intercept):
    monkeypatch.setattr("unfolded_sbl.sklearn.regressor.is_small", lambda shape: False)
    monkeypatch.setattr("unfolded_sbl.sklearn.table.BLOCK_ENTRIES", 9000)
    rng = np.random.default_rng(0)
    levels, t = np.eye(8)[rng.integers(8, size=2000)], rng.uniform(-1, 1, 2000)
    X = np.hstack([levels, np.vander(2005 + 15 * t, 4)])
    design = np.hstack([levels, np.vander(t, 4)[:, :-1]])  # the same span, well conditioned
    root = rng.uniform(0.5, 2, (2000, 1))
    y = design @ rng.normal(size=(11, 2)) + [0.01, 0.03] * rng.normal(size=(2000, 2)) / root
    coef, misfit = np.linalg.lstsq(root * design, root * y, rcond=None)[:2]
    model = SBLRegressor(fit_intercept=fit_intercept).fit(storage(X), y, root[:, 0] ** 2)
    mean, std = model.predict(storage(X), return_std=True)
    assert (abs(mean - design @ coef) < 0.15 * np.array([0.01, 0.03])).all()
    np.testing.assert_allclose(1 / model.alpha_, misfit / (2000 - 11), rtol=0.02)
    np.testing.assert_allclose(std.mean(0), [0.01, 0.03], rtol=0.05)


def test_what_is_known_about_the_coefficients():
    X, y = data(0, 60)
    plain = SBLRegressor().fit(X, y)
    np.testing.assert_array_equal(plain.probability_ > 0.5, COEF != 0)
    assert SBLRegressor(positive=True).fit(X, y[:, 0]).coef_.min() >= 0
    assert np.flatnonzero(SBLRegressor(max_sources=1).fit(X, y[:, 1]).coef_).tolist() == [4]
    grouped = SBLRegressor(groups=3).fit(X, y[:, 0])
    assert np.flatnonzero(grouped.probability_ > 0.5).tolist() == list(range(6))
    with pytest.raises(ValueError, match="grid is"):
        SBLRegressor(grid=(4, 4)).fit(X, y)


def test_predictions_keep_their_digits_beside_a_huge_offset_and_a_near_twin():
    rng = np.random.default_rng(0)
    first, difference, noise = rng.normal(size=(3, 400))
    X = np.column_stack([first + 1e9, first + 1e-5 * difference])
    truth = (X[:, 1] - (X[:, 0] - 1e9)) * 1e5
    model = SBLRegressor().fit(X[:200], (truth + 1e-4 * noise)[:200])
    assert np.sqrt(np.mean((model.predict(X[200:]) - truth[200:]) ** 2)) < 1e-4
