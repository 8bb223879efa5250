"""Large operators whose rows differ widely in size, or that have a few loud directions."""

from unittest.mock import patch

import numpy as np
import pytest
import pywt
import scipy.sparse

import unfolded_sbl as usbl
from tests.problems import loud_directions, nmse_db, relative_error, solve_by_cg
from tests.test_cg import sparse_problem
from unfolded_sbl.operators import PartialFourier, Sparse, Wavelet
from unfolded_sbl.solvers import matrix_free


def a_third_in_other_units(M):
    return np.where(np.arange(M) % 3, 1, 1e3)


def test_sensors_in_other_units_do_no_harm():
    A, x, y = sparse_problem(10_000)
    units = a_third_in_other_units(len(y))
    result = usbl.recover(scipy.sparse.diags_array(units) @ A, units * y)
    assert nmse_db(result.x, x) < nmse_db(usbl.recover(A, y).x, x) + 5
    assert 0.3 < result.variance.sum() / np.sum((result.x - x) ** 2) < 3


def test_a_few_precise_sensors_do_no_harm_and_the_noise_keeps_its_units():
    A, x, _ = sparse_problem(10_000)
    rng = np.random.default_rng(0)
    variances = np.where(rng.random(A.shape[0]) < 0.02, 1e-4, 1)
    y = A @ x + 0.01 * variances**0.5 * rng.normal(size=len(variances))
    estimated, told = (
        usbl.recover(A, y, noise_covariance=variances, noise_variance=given)
        for given in (None, 1e-4)
    )
    ignoring = nmse_db(usbl.recover(A, y).x, x)
    assert max(nmse_db(estimated.x, x), nmse_db(told.x, x)) < ignoring + 1
    assert estimated.noise_variance == pytest.approx(1e-4, rel=0.3)
    assert told.noise_variance == pytest.approx(1e-4)


def test_an_image_in_a_basis():
    image = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3))
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    mask = np.random.default_rng(0).random(image.shape) < 0.2 + (frequency < 0.15)
    fourier, basis = PartialFourier(image.shape, mask), Wavelet(image.shape, "db4", 3)
    loud = Sparse(scipy.sparse.diags_array(a_third_in_other_units(mask.sum()))) @ fourier
    even, uneven = (usbl.recover(A @ basis, A(image.ravel())).x for A in (fourier, loud))
    x = basis.adjoint(image.ravel())
    assert nmse_db(uneven, x) < nmse_db(even, x) + 3


def test_loud_rows_that_suffice_keep_their_margin():
    rng = np.random.default_rng(0)
    gains = scipy.sparse.diags_array(a_third_in_other_units(1500))
    A = Sparse(gains) @ PartialFourier(4096, rng.choice(4096, 1500, replace=False))
    x = np.exp(6j * rng.random(4096)) * (rng.permutation(4096) < 20)
    y = A(x).numpy() + rng.normal(size=(1500, 2)) @ [1, 1j]
    oracle = 2 / (1e6 * 500 / 4096)  # the noise, over a column's energy
    assert nmse_db(solve_by_cg(A, y).x, x) < 10 * np.log10(oracle) + 3


@pytest.mark.parametrize("field", ["real", "complex", "complex x"])
def test_a_few_loud_directions_do_no_harm(field):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j * (field == "complex")]

    plain, x = normal(300, 800), rng.normal(size=800) * (rng.permutation(800) < 30)
    A = plain + 30 * normal(300, 5) @ normal(5, 800)
    A, x = (A if field == "complex" else A.real), (x * 1j if field == "complex x" else x)
    result = solve_by_cg(A, A @ x + 0.01 * rng.normal(size=300))
    assert nmse_db(result.x, x) < -55
    assert result.noise_variance == pytest.approx(1e-4, rel=0.5)


def test_as_many_directions_are_turned_down_as_are_loud():
    rng = np.random.default_rng(0)
    A = loud_directions(60, 2400, 4000)
    x = rng.normal(size=4000) * (rng.permutation(4000) < 200)
    assert nmse_db(solve_by_cg(A, A(x).numpy() + 0.01 * rng.normal(size=2400)).x, x) < -30


def test_a_low_rank_is_not_turned_down():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(300, 30)) @ rng.normal(size=(30, 400))
    with patch.object(matrix_free, "_answers", wraps=matrix_free._answers) as runs:
        assert nmse_db(solve_by_cg(A, A[:, 7]).x, np.eye(400)[7]) < -40
    assert runs.call_count == 1


def test_even_rows_take_one_run_and_uneven_ones_ignore_the_batch():
    A, _, y = sparse_problem(batch=(3,))
    with patch.object(matrix_free, "_answers", wraps=matrix_free._answers) as runs:
        solve_by_cg(Sparse(A), y)
    assert runs.call_count == 1
    units, y[2] = a_third_in_other_units(A.shape[0]), 0
    A = Sparse(scipy.sparse.diags_array(units) @ A)
    together = solve_by_cg(A, units * y).x
    assert relative_error(solve_by_cg(A, units * y[1]).x, together[1]) < 1e-4
    assert not together[2].any()
