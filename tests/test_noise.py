"""Coloured noise and missing measurements, against whitening and deleting rows by hand."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

from tests.devices import DEVICE, single_precision_device
from tests.problems import nmse_db, relative_error
from unfolded_sbl import operators, recover

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

M, N = 48, 80
NEIGHBOURS = scipy.linalg.toeplitz(0.95 ** np.arange(M))


def problem(covariance=NEIGHBOURS, is_complex=False, count=3, level=0.05):
    rng = np.random.default_rng(0)

    def normal(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    A, x = normal(M, N), np.zeros((count, N))
    x[:, [3, 30, 61]] = rng.uniform(1, 2, (count, 3))
    values, vectors = np.linalg.eigh(covariance)
    return A, x, x @ A.T + level * normal(count, M) @ (vectors * np.sqrt(abs(values))).T


def assert_same(ours, expected, tolerance=1e-6):
    for name in ("x", "variance", "noise_variance", "probability"):
        assert relative_error(getattr(ours, name), getattr(expected, name)) < tolerance, name


def masks(count):
    return np.random.default_rng(1).random((count, M)) < 0.2


@pytest.mark.parametrize(
    ("is_complex", "known"),
    [
        (False, {}),
        (False, {"joint": True, "noise_variance": 0.0025}),
        (False, {"groups": 2}),
        (True, {}),
        (True, {"real": True}),
    ],
)
def test_a_covariance_equals_whitening_by_hand(is_complex, known):
    phases = np.exp(0.4j * np.arange(M)) if is_complex else np.ones(M)
    C = phases[:, None] * NEIGHBOURS * phases.conj()
    A, x, y = problem(C, is_complex)
    W = np.linalg.inv(np.linalg.cholesky(C))
    ours = recover(A, y, noise_covariance=C, **known)
    assert_same(ours, recover(W @ A, y @ W.T, **known))
    assert nmse_db(ours.x, x) < nmse_db(recover(A, y, **known).x, x) - 5


@pytest.mark.parametrize("form", [np.array, np.diag, scipy.sparse.diags_array])
def test_sensors_may_differ_in_their_units_by_any_factor(form):
    A, _, y = problem(np.eye(M))
    units = np.logspace(-15, 5, M)
    assert_same(
        recover(units[:, None] * A, units * y, noise_covariance=form(units**2)), recover(A, y)
    )


def test_the_factor_of_a_covariance_goes_into_the_noise_variance():
    A, _, y = problem()
    plain, scaled = (recover(A, y, noise_covariance=c * NEIGHBOURS) for c in (1, 1e-30))
    assert_same(scaled._replace(noise_variance=1e-30 * scaled.noise_variance), plain)
    assert plain.noise_variance.mean() == pytest.approx(0.05**2, rel=0.3)


def test_a_known_noise_of_zero_is_believed_where_no_sparse_x_fits():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(20, 60)), rng.normal(size=(3, 60))
    result = recover(A, x @ A.T, noise_variance=0)
    assert relative_error(result.x @ A.T, x @ A.T) < 1e-9
    assert np.square(result.x - x).sum() < 2 * result.variance.sum()


@pytest.mark.parametrize("removed", [1, 4, 28])
@pytest.mark.parametrize("stored", ["float64", "float32", "once float32", "six digits"])
def test_a_singular_covariance_whitens_what_a_projection_has_left(removed, stored):
    A, _, y = problem()
    left = scipy.linalg.null_space(np.random.default_rng(1).normal(size=(removed, M)))
    W = np.linalg.inv(np.linalg.cholesky(left.T @ NEIGHBOURS @ left)) @ left.T
    P = left @ left.T
    C = P @ NEIGHBOURS @ P
    C = {
        "float64": C,
        "float32": C.astype("f4"),
        "once float32": C.astype("f4").astype("f8"),
        "six digits": np.char.mod("%.6g", C).astype(float),
    }[stored]
    expected = recover(W @ A, y @ W.T)
    for matrix in (A, P @ A):
        ours = recover(matrix, y @ P, noise_covariance=C)
        assert_same(ours, expected, 1e-6 if stored == "float64" else 0.1)


def test_strong_interference_is_not_mistaken_for_a_singular_covariance():
    jammer = np.random.default_rng(1).normal(size=(M, 3))
    C = 1e8 * jammer @ jammer.T + np.eye(M)
    A, x, y = problem(C)
    assert nmse_db(recover(A, y, noise_covariance=C).x, x) < -40


def test_what_a_singular_covariance_leaves_out_is_announced():
    A, _, y = problem(np.eye(M))
    with pytest.warns(UserWarning, match="null space"):
        ours = recover(A, y, noise_covariance=np.arange(M) >= 2)
    assert_same(ours, recover(A[2:], y[:, 2:]))
    with pytest.warns(UserWarning, match="null space"):
        recover(A, y, noise_covariance=np.eye(M) - 1 / M)


@pytest.mark.parametrize("C", [None, NEIGHBOURS], ids=["white", "coloured"])
@pytest.mark.parametrize("matrices", [1, 4])
def test_a_masked_sample_equals_deleting_its_rows(C, matrices):
    A, _, y = problem(count=4)
    missing = masks(4)
    missing[2], missing[3] = missing[0], False
    each = np.stack([np.roll(A, i % matrices, 1) for i in range(4)])
    masked = np.ma.masked_invalid(np.where(missing, np.nan, y))
    ours = recover(A if matrices == 1 else each, masked, noise_covariance=C)
    for i, kept in enumerate(~missing):
        W = np.eye(kept.sum()) if C is None else np.linalg.inv(np.linalg.cholesky(C[kept][:, kept]))
        sample = ours.of(**{name: field[i] for name, field in ours.everything().items()})
        assert_same(sample, recover(W @ each[i, kept], W @ y[i, kept]))


def test_masks_in_a_list_and_of_joint_samples():
    A, _, y = problem()
    [missing] = masks(1)
    rows = [np.ma.array(sample + 1e9 * missing, mask=missing) for sample in y]
    ours = recover(A, [rows], joint=True)
    assert_same(ours, recover(A[~missing], y[None, :, ~missing], joint=True))


def test_a_basis_keeps_its_layout_under_a_mask():
    A, x, _ = problem(count=1)
    basis, [missing] = operators.DCT((8, 10)), masks(1)
    y = A @ basis(x[0]).numpy() + 0.05 * np.random.default_rng(2).normal(size=M)
    ours = recover(A @ basis, np.ma.array(y, mask=missing))
    assert_same(ours, recover(A[~missing] @ basis, y[~missing]), 1e-4)


@pytest.mark.parametrize("kind", ["sparse", "function"])
def test_a_large_operator_is_whitened_without_being_written_out(kind, monkeypatch):
    warnings.filterwarnings("ignore", "1 of 1 answers are doubtful")  # as they are by hand too
    monkeypatch.setattr(operators.matrix_free.MatrixFree, "_written_out", None)
    rng, (rows, columns) = np.random.default_rng(0), (3000, 6000)
    places = rng.integers(rows, size=8 * columns), np.arange(columns).repeat(8)
    A = scipy.sparse.csr_array((rng.normal(size=8 * columns), places), (rows, columns))
    x, deviations = (
        rng.normal(size=columns) * (rng.random(columns) < 0.02),
        np.geomspace(0.02, 0.06, rows),
    )
    y, kept = A @ x + deviations * rng.normal(size=rows), rng.random(rows) < 0.8
    W = scipy.sparse.diags_array(1 / deviations).tocsr()[kept]
    given = scipy.sparse.linalg.aslinearoperator if kind == "function" else scipy.sparse.csr_array
    ours = recover(given(A), np.ma.array(y, mask=~kept), noise_covariance=deviations**2)
    assert relative_error(ours.x, recover(given(W @ A), W @ y).x) < 1e-4
    assert nmse_db(ours.x, x) < -30


def test_tensors_keep_their_precision_and_device():
    A, x, y = (torch.tensor(each, dtype=torch.float32) for each in problem())
    with single_precision_device():
        ours = recover(A.to(DEVICE), y.to(DEVICE), noise_covariance=NEIGHBOURS).x
        assert (ours.dtype, ours.device) == (torch.float32, DEVICE)
        assert nmse_db(ours.cpu(), x) < -50


@pytest.mark.parametrize(
    ("C", "message"),
    [
        (0.1, r"shape \(\); .* One number goes in noise_variance"),
        (np.eye(M - 1), r"shape \(47, 47\); .* \(48, 48\)"),
        (np.ones((3, M)), r"shape \(3, 48\)"),
        (np.full(M, np.nan), "must be finite"),
        (np.arange(M) - 1.0, "that of measurement 0 is -1"),
        (1j * np.eye(M), "variances are real"),
        (np.zeros((M, M)), "all zero"),
        (np.linalg.cholesky(NEIGHBOURS), "must be the conjugate of"),
        (2 * np.eye(M) - 1, "positive semidefinite"),
        (1 - np.eye(M), "positive semidefinite"),
        (np.eye(M) + 0.1j * (np.eye(M, k=1) - np.eye(M, k=-1)), "A and y are real"),
    ],
)
def test_what_is_no_covariance_gets_a_message(C, message):
    A, _, y = problem()
    with pytest.raises(ValueError, match=f"noise_covariance.*{message}"):
        recover(A, y, noise_covariance=C)


def test_masks_that_cannot_be_honoured_get_a_message():
    A, _, y = problem()
    y = np.ma.array(y, mask=masks(3))
    with pytest.raises(ValueError, match=r"must miss the same .* y\[1\] differs"):
        recover(A, y, joint=True)
    with pytest.raises(ValueError, match=r"zero for all that is left of y\[0\]"):
        recover(A, y, noise_covariance=y.mask[0])
    with pytest.raises(ValueError, match="not a rectangular array"):
        recover(A, [y[0], y[1, :5]])
    y[2] = np.ma.masked
    with pytest.raises(ValueError, match=r"every measurement of y\[2\] is missing"):
        recover(A, y)
