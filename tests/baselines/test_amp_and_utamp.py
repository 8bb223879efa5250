import numpy as np
import pytest
import torch

from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import Status, operators
from unfolded_sbl.baselines import (
    BernoulliGaussian,
    Gaussian,
    SoftThreshold,
    amp,
    ggamp_sbl,
    support_oracle,
    utamp,
)

BOTH = pytest.mark.parametrize("solver", [amp, utamp])
FIELDS = pytest.mark.parametrize("is_complex", [False, True])
SPARSE = BernoulliGaussian(0.1)
HARD = [("ill_conditioned", 1e3), ("correlated", 0.9), ("nonzero_mean", 1), ("low_rank", 0.3)]


@FIELDS
@pytest.mark.parametrize("shape", [(40, 50), (50, 40)])
@pytest.mark.parametrize(("family", "parameter"), HARD)
def test_utamp_reaches_the_gaussian_posterior_mean(family, parameter, shape, is_complex):
    A, _, y, _ = draw(family, shape, density=1, is_complex=is_complex, parameter=parameter)
    result = utamp(A, y, Gaussian(variance=2), 0.01, max_iter=2000, tol=1e-20)
    expected = torch.linalg.solve(A.mH @ A + 0.01 / 2 * torch.eye(shape[1]).double(), A.mH @ y.T).T
    assert (result.status == Status.CONVERGED).all()
    assert relative_error(result.x, expected) < 1e-7


@FIELDS
def test_amp_agrees_with_utamp_and_the_oracle_on_iid_matrices(is_complex):
    A, x, y, noise = draw(shape=(200, 300), is_complex=is_complex)
    plain, unitary = (solver(A, y, SPARSE, noise) for solver in (amp, utamp))
    oracle = nmse_db(support_oracle(A, y, x != 0, noise).x, x)
    assert nmse_db(plain.x, unitary.x) < oracle - 10
    assert nmse_db(plain.x, x) < oracle + 1
    for result in (plain, unitary):
        squared_error = (result.x - x).abs().square().sum()
        assert 0.6 < result.variance.sum() / squared_error < 1.6


@pytest.mark.parametrize(("family", "parameter"), HARD[:3])
def test_amp_is_reported_as_diverged_where_utamp_works(family, parameter):
    A, x, y, noise = draw(family, (160, 200), snr=60, parameter=parameter)
    with pytest.warns(UserWarning, match="4 of 4 samples diverged"):
        result = amp(A, y, SPARSE, noise)
    assert (result.status == Status.DIVERGED).all()
    assert not result.x.any()
    assert nmse_db(utamp(A, y, SPARSE, noise).x, x) < -35


def test_amp_follows_algorithm_1():
    A, _, y, _ = (part.numpy() for part in draw(batch=(1,)))
    y, S = y[0], A**2
    x, s, tau_x = np.zeros(100), np.zeros(60), np.full(100, y @ y / S.sum())
    for _ in range(4):
        tau_p = S @ tau_x
        tau_s = 1 / (tau_p + 0.01)
        s = tau_s * (y - (A @ x - tau_p * s))
        tau_q = 1 / (S.T @ tau_s)
        x, tau_x = (x + tau_q * (A.T @ s)) / (1 + tau_q), tau_q / (1 + tau_q)
    result = amp(A, y, lambda q, tau_q: (q / (1 + tau_q), tau_q / (1 + tau_q)), 0.01, max_iter=4)
    np.testing.assert_allclose(result.x, x)
    np.testing.assert_allclose(result.variance, tau_x)
    assert (result.iterations, result.status) == (4, Status.MAX_ITER)


@BOTH
@FIELDS
def test_the_soft_threshold_solves_the_lasso(solver, is_complex):
    A, _, y, _ = draw(shape=(150, 200), is_complex=is_complex)
    x = solver(A, y, SoftThreshold(5), 0.01, max_iter=1000, tol=1e-18).x
    pull = (y - x @ A.T) @ A.conj() / 0.01 * (2 if is_complex else 1)
    torch.testing.assert_close(pull[x != 0], 5 * x[x != 0].sgn(), atol=1e-4, rtol=0)
    assert pull[x == 0].abs().max() < 5


@BOTH
def test_samples_do_not_influence_each_other(solver):
    A, _, y, noise = draw(shape=(100, 150))
    y[1] = 0
    together, alone = solver(A, y, SPARSE, noise), solver(A, y[2], SPARSE, noise[2])
    assert together.iterations[2] == alone.iterations
    torch.testing.assert_close(together.x[2], alone.x)
    assert not together.x[1].any()
    assert together.variance.isfinite().all()


@BOTH
def test_a_zero_column_and_a_zero_row_do_no_harm(solver):
    A, x, _, _ = draw(shape=(100, 150)).single()
    A[:, 7], A[3], x[:, 7] = 0, 0, 0
    result = solver(A, x @ A.T, SPARSE, 1e-8)
    assert nmse_db(result.x, x) < -60


@BOTH
def test_an_operator_serves_as_the_matrix(solver):
    A = operators.PartialFourier(100, np.random.default_rng(0).permutation(100)[:70])
    x = draw().x
    assert nmse_db(solver(A, A(x), SPARSE, 1e-8).x, x) < -60


@pytest.mark.parametrize(
    ("denoiser", "noise", "message"),
    [
        (SPARSE, None, "need a noise_variance"),
        (Gaussian, 0.1, "expected a function of q and tau_q"),
        (lambda q, tau_q: q, 0.1, r"the pair \(x, variance\)"),
    ],
)
def test_mistakes_are_explained(denoiser, noise, message):
    A, _, y, _ = draw()
    with pytest.raises(ValueError, match=message):
        utamp(A, y, denoiser, noise)


@pytest.mark.parametrize(
    ("solver", "arguments"),
    [(amp, [SPARSE]), (utamp, [SPARSE]), (ggamp_sbl, []), (support_oracle, [np.ones(3)])],
)
def test_a_matrix_for_each_sample_is_refused(solver, arguments):
    with pytest.raises(ValueError, match=r"shape \(4, 2, 3\), but a baseline takes one matrix"):
        solver(np.ones((4, 2, 3)), np.ones((4, 2)), *arguments, noise_variance=0.1)
