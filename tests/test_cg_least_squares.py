"""When least squares takes over from the matrix-free layers, on a tall matrix."""

import numpy as np
import pytest

import unfolded_sbl as usbl
from tests.problems import nmse_db
from tests.problems import solve_by_cg as solve
from unfolded_sbl.synthetic import make_matrix


@pytest.mark.parametrize("condition", [3, 100, 10_000])
def test_a_dense_x_is_as_good_as_least_squares_or_not_vouched_for(condition):
    rng = np.random.default_rng(0)
    A, x = make_matrix(rng, "ill_conditioned", (400, 200), condition).numpy(), rng.normal(size=200)
    y = A @ x + 1e-3 / condition * (A @ x).std() * rng.normal(size=400)
    result = solve(A, y)
    is_good = nmse_db(result.x, x) < nmse_db(np.linalg.lstsq(A, y, rcond=None)[0], x) + 2
    assert is_good == (result.status == usbl.Status.CONVERGED)
    assert is_good or condition > 100


def dense_and_tall(condition, snr_db, count):
    """The result for each of some dense signals, the signals, and least squares' answers."""
    rng = np.random.default_rng(0)
    A = make_matrix(rng, "ill_conditioned", (400, 200), condition).numpy()
    x = rng.normal(size=(count, 200))
    y = x @ A.T + 10 ** (-snr_db / 20) * (x @ A.T).std() * rng.normal(size=(count, 400))
    return solve(A, y), x, np.linalg.lstsq(A, y.T, rcond=None)[0].T


@pytest.mark.parametrize(
    ("condition", "snr_db", "count", "status"),
    [
        (30, 90, 24, "CONVERGED"),
        (100, 100, 24, "CONVERGED"),
        (150, 50, 24, "CONVERGED"),
        (300, 110, 6, "CONVERGED"),
        (10_000, 140, 6, "MAX_ITER"),
    ],
)
def test_least_squares_is_finished_or_not_vouched_for(condition, snr_db, count, status):
    result, x, plain = dense_and_tall(condition, snr_db, count)
    assert (result.status == usbl.Status[status]).all()
    for ours, theirs, truth in zip(result.x, plain, x):
        assert (nmse_db(ours, truth) < nmse_db(theirs, truth) + 2) == (status == "CONVERGED")
    assert (((result.x - x) ** 2).sum(-1) < 5 * result.variance.sum(-1)).all()


def test_least_squares_stops_at_rounding_level():
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(rng.normal(size=(rows, 100)))[0] for rows in (200, 100))
    A, x = U * np.r_[rng.uniform(0.01, 0.03, 40), np.ones(60)] @ V, rng.normal(size=(8, 100))
    result = solve(A, x @ A.T + 1e-10 * rng.normal(size=(8, 200)))
    assert (result.status == usbl.Status.CONVERGED).all()
    np.testing.assert_allclose(result.x, x, atol=1e-7)


def test_least_squares_is_not_taken_where_it_is_mostly_noise():
    result, x, plain = dense_and_tall(150, 10, 24)
    assert nmse_db(plain, x) > 10
    assert all(nmse_db(ours, truth) < 3 for ours, truth in zip(result.x, x))
