"""Awkward numbers, on a matrix that the network answers and on one that falls back."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import Stage, Status

pytestmark = pytest.mark.filterwarnings("error")

MATRICES = {
    Stage.MESSAGE_PASSING: {"shape": (120, 160)},
    Stage.SUPPORT_SEARCH: {"family": "correlated", "parameter": 0.9, "shape": (30, 50)},
}
both_routes = pytest.mark.parametrize("stage", MATRICES, ids=lambda stage: stage.name)
few = settings(max_examples=6)
seeds = st.integers(0, 10**6)


def problem(stage, **more):
    samples = draw(**{**MATRICES[stage], "batch": (2,), "density": 0.08, **more})
    return [part.numpy() for part in samples[:3]]


def is_finite(result):
    return all(np.isfinite(field).all() for field in result)


@both_routes
def test_the_two_problems_take_the_two_routes(stage):
    A, _, y = problem(stage)
    assert (usbl.recover(A, y).stage == stage).all()


@both_routes
@few
@given(seeds, st.floats(-15, 15), st.floats(-15, 15), st.sampled_from(["float32", "float64"]))
def test_scale(stage, seed, log_a, log_b, dtype):
    A, _, y = problem(stage, seed=seed)
    a, b = 10**log_a, 10**log_b
    scaled = usbl.recover((a * A).astype(dtype), (b * y).astype(dtype))
    assert is_finite(scaled) and scaled.x.dtype == dtype
    assert relative_error(scaled.x.astype(float) * a / b, usbl.recover(A, y).x) < 1e-3


@both_routes
@pytest.mark.parametrize("a, b", [(1e-15, 1e15), (1e15, 1e-15), (1e-15, 1e-15), (1e15, 1e15)])
def test_the_ends_of_the_scale_in_float32(stage, a, b):
    A, _, y = problem(stage)
    scaled = usbl.recover((a * A).astype("float32"), (b * y).astype("float32"))
    assert is_finite(scaled)
    assert relative_error(scaled.x.astype(float) * a / b, usbl.recover(A, y).x) < 1e-3


@both_routes
@few
@given(seeds, st.booleans())
def test_column_scale_and_order(stage, seed, is_complex):
    A, _, y = problem(stage, seed=seed, is_complex=is_complex)
    rng = np.random.default_rng(seed)
    rows, columns = (rng.permutation(n) for n in A.shape)
    factors = 10 ** rng.uniform(-2, 2, len(columns)) * rng.choice([-1, 1], len(columns))
    moved = usbl.recover(A[rows][:, columns] * factors, y[:, rows])
    assert relative_error(moved.x * factors, usbl.recover(A, y).x[:, columns]) < 1e-5


@both_routes
@few
@given(seeds)
def test_a_sample_does_not_depend_on_its_batch(stage, seed):
    A, _, y = problem(stage, seed=seed)
    noise = np.random.default_rng(seed).normal(size=len(A))
    alone, among = usbl.recover(A, y[0]), usbl.recover(A, [noise, 1e9 * y[1], y[0], 0 * noise])
    assert alone.stage == among.stage[2]
    for field in ("x", "variance", "noise_variance"):
        assert relative_error(getattr(among, field)[2], getattr(alone, field)) < 1e-5


@both_routes
@pytest.mark.parametrize("noise_variance", [None, 0, 1])
def test_zero_measurements(stage, noise_variance):
    result = usbl.recover(
        problem(stage)[0], np.zeros(MATRICES[stage]["shape"][0]), noise_variance=noise_variance
    )
    assert is_finite(result) and not result.x.any() and result.status == Status.CONVERGED


@pytest.mark.parametrize("noise_variance", [None, 0])
@pytest.mark.parametrize("shape, density", [((120, 160), 0.1), ((30, 50), 0.1), ((250, 3), 1)])
def test_no_noise(shape, density, noise_variance):
    A, x, y, _ = draw(shape=shape, batch=(2,), density=density, snr=np.inf)
    assert nmse_db(usbl.recover(A, y, noise_variance=noise_variance).x, x) < -80


@both_routes
def test_pure_noise(stage):
    A = problem(stage)[0]
    y = 3 * np.random.default_rng(0).normal(size=(6, len(A)))
    result = usbl.recover(A, y)
    assert np.sum((result.x @ A.T) ** 2) < 0.1 * np.sum(y**2)
    assert (result.noise_variance > 9 / 2).all() and (result.noise_variance < 9 * 2).all()


@both_routes
def test_a_zero_column_and_a_zero_row(stage):
    A, x, y = problem(stage)
    result = usbl.recover(np.pad(A, (1, 0)), np.pad(y, ((0, 0), (1, 0))))
    assert is_finite(result) and not result.x[:, 0].any()
    assert nmse_db(result.x[:, 1:], x) < nmse_db(usbl.recover(A, y).x, x) + 1


@both_routes
def test_equal_columns_and_rank_one(stage):
    A, x, y = problem(stage)
    twins = np.column_stack([A, A[:, abs(x[0]).argmax()]])
    rank_one = np.outer(A[:, 0], A[0])
    for matrix, measured in [(twins, y), (rank_one, x @ rank_one.T)]:
        result = usbl.recover(matrix, measured)
        assert is_finite(result)
        assert relative_error(result.x @ matrix.T, measured) < 0.02


@pytest.mark.parametrize("M, N", [(1, 1), (1, 5), (5, 1), (6, 8)])
@pytest.mark.parametrize("batch", [(), (0,), (2, 1, 2)])
def test_shapes(M, N, batch):
    result = usbl.recover(torch.randn(M, N), torch.randn(*batch, M))
    assert all(field.shape == (*batch, N) for field in result[:3])
    assert all(field.shape == batch for field in result[3:])
    assert all(field.isfinite().all() for field in result)


def test_any_kind_of_array_is_converted_and_left_untouched():
    rng = np.random.default_rng(0)
    A = rng.random((20, 30)) < 0.5
    x = np.zeros(30)
    x[[3, 17]] = 2, -1
    y = A @ x
    frozen = A.astype(float)
    frozen.flags.writeable = False
    for matrix, measured in [
        (A, y),
        (A.astype(int), y.astype(int)),
        (A.tolist(), y.tolist()),
        (frozen[::-1], y[::-1]),
        (frozen, y.astype("float32")),
        (scipy.sparse.csr_array(frozen), y),
    ]:
        estimate = usbl.recover(matrix, measured).x
        assert estimate.dtype == np.float64 and relative_error(estimate, x) < 1e-6
    np.testing.assert_array_equal(y, A @ x)
    learned = torch.tensor(frozen, requires_grad=True)
    assert not usbl.recover(learned, torch.tensor(y, requires_grad=True)).x.requires_grad


@both_routes
def test_real_mixed_with_complex(stage):
    A, x, y = problem(stage)
    assert nmse_db(usbl.recover(A, (1 + 2j) * y).x, (1 + 2j) * x) < -30
    assert nmse_db(usbl.recover(1j * A, y).x, -1j * x) < -30


def test_errors_name_their_cause():
    A, _, y = problem(Stage.SUPPORT_SEARCH)
    with pytest.raises(ValueError, match=r"\(30, 2\).*\(30, 50\).*y\.T"):
        usbl.recover(A, y.T)
    with pytest.raises(ValueError, match="noise_variance"):
        usbl.recover(A, y, noise_variance=-1)
    with pytest.raises(ValueError, match="GB.*Convolution"):
        usbl.recover(np.broadcast_to(1.0, (10**6, 10**6)), np.ones(10**6))
    y[1, 4] = np.nan
    with pytest.raises(ValueError, match="row 1"):
        usbl.recover(A, y)
    A[2, 7] = np.inf
    with pytest.raises(ValueError, match=r"A\[2, 7\]"):
        usbl.recover(A, y[0])
