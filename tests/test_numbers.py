"""Awkward but ordinary numbers, for a pretrained network and for the normalised solver."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from tests.reference import algorithm_3

SOLVERS = {
    "pretrained": lambda A, y: usbl.UnfoldedSBL.pretrained(A, 32).infer(y),
    "utamp_sbl": lambda A, y: usbl.utamp_sbl(A, y, normalize=True),
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
seeds = st.integers(0, 1000)


def problem(**options):
    return [part.numpy().copy() for part in draw(**options)[:3]]


@each_solver
@given(seed=seeds, exponent=st.floats(-15, 15), which=st.sampled_from(["A", "y", "both"]))
def test_any_scale_in_single_precision(solve, seed, exponent, which):
    A, _, y, _ = draw(seed=seed, density=0.05, is_complex=seed % 2 == 0).single()
    a, b = (10**exponent if which in (name, "both") else 1 for name in "Ay")
    result = solve(A * a, y * b)
    assert relative_error(result.x * (a / b), solve(A, y).x) < 2e-3
    assert all(field.isfinite().all() for field in result)


@each_solver
@given(seed=seeds)
def test_scaled_and_permuted_columns_and_rows(solve, seed):
    A, _, y = problem(seed=seed, density=0.05)
    rng = np.random.default_rng(seed)
    factors, columns, rows = (
        10 ** rng.uniform(-2, 2, 100),
        rng.permutation(100),
        rng.permutation(60),
    )
    x = solve((A * factors)[rows][:, columns], y[:, rows]).x
    assert relative_error(x * factors[columns], solve(A, y).x[:, columns]) < 1e-6


@each_solver
@given(seed=seeds, row=st.integers(0, 3))
def test_a_sample_does_not_depend_on_its_batch(solve, seed, row):
    A, _, y = problem(seed=seed, density=0.05)
    y *= np.array([[1e-6], [1], [1e6], [3]])
    alone, together = solve(A, y[row]), solve(A, y)
    assert relative_error(alone.x, together.x[row]) < 1e-9
    assert alone.iterations == together.iterations[row]


@each_solver
def test_results_are_in_the_users_units(solve):
    A, _, y = problem()
    plain, scaled = solve(A, y), solve(2 * A, 1000 * y)
    factors = {"variance": 500**2, "precision": 500**-2, "noise_variance": 1e6, "epsilon": 1}
    for name, factor in factors.items():
        assert relative_error(getattr(scaled, name), factor * getattr(plain, name)) < 1e-6


@pytest.mark.parametrize("factor", [1e-4, 1e3])
def test_the_papers_start_values_warn_far_from_unit_scale(factor):
    A, _, y = problem()
    net = usbl.UnfoldedSBL(A, 10)
    expected = algorithm_3(A, y[0] * factor, 10)[-1]["x"]
    for call in (net, lambda y: net.infer(y).x, lambda y: usbl.utamp_sbl(A, y, 10, 0).x):
        with pytest.warns(UserWarning, match="normalize=True") as caught:
            assert relative_error(call(y * factor)[0], expected) < 1e-6
        assert [warning.filename for warning in caught] == [__file__]


@each_solver
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_measurements_give_zero(solve, dtype):
    A, _, y = (part.astype(dtype) for part in problem())
    y[1] = 0
    for result, row in ((solve(A, y), 1), (solve(A, y[1:2]), 0)):
        assert not result.x[row].any()
        assert all(np.isfinite(field).all() for field in result)


@pytest.mark.parametrize("is_complex", [False, True])
def test_zero_measurements_have_finite_gradients(is_complex):
    A, _, y, _ = draw(is_complex=is_complex).single()
    y[1] = 0
    A.requires_grad_()
    for net in (usbl.UnfoldedSBL.pretrained(A, 32), usbl.UnfoldedSBL(A, 32, normalize=True)):
        loss = (net(y.requires_grad_()) - 1).abs().square().sum()
        assert all(g.isfinite().all() for g in torch.autograd.grad(loss, [y, A, *net.parameters()]))


@each_solver
@pytest.mark.parametrize(("shape", "density"), [((60, 100), 0.08), ((250, 3), 0.5), ((250, 3), 1)])
def test_no_noise(solve, shape, density):
    A, x, y = problem(shape=shape, density=density, snr=np.inf, batch=(10,))
    assert nmse_db(solve(A, y).x, x) < -80


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(60, 100), (250, 3)])
def test_no_noise_and_no_end(shape, dtype):
    A, x, y = (part.astype(dtype) for part in problem(shape=shape, snr=np.inf))
    assert nmse_db(usbl.utamp_sbl(A, y, 3000, tol=0, normalize=True).x, x) < -80


@each_solver
def test_a_zero_column_or_row_does_no_harm(solve):
    A, x, y = problem(batch=(16,))
    expected = solve(A, y).x
    with_row = solve(np.insert(A, 5, 0, axis=0), np.insert(y, 5, 0, axis=1)).x
    assert relative_error(with_row, expected) < 1e-9
    with_column = solve(np.insert(A, 7, 0, axis=1), y).x
    assert not with_column[:, 7].any()
    assert nmse_db(np.delete(with_column, 7, axis=1), x) < nmse_db(expected, x) + 0.5


@each_solver
@pytest.mark.parametrize("kind", ["equal columns", "rank 1"])
def test_degenerate_matrices_still_fit(solve, kind):
    A, x, _ = problem()
    A[:, 1], x[:, 0] = A[:, 0], 1
    A = np.outer(A[:, 0], A[0]) if kind == "rank 1" else A
    assert relative_error(solve(A, x @ A.T).x @ A.T, x @ A.T) < 0.02


@each_solver
@pytest.mark.parametrize("batch", [(), (0,), (1,), (2, 3), (2, 0, 3)])
@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 1), (6, 9)])
def test_shapes(solve, shape, batch):
    A = problem(shape=shape)[0]
    result = solve(A, np.broadcast_to(A[:, 0], (*batch, shape[0])))
    assert [field.shape for field in result] == 3 * [(*batch, shape[1])] + 5 * [batch]
    assert np.isfinite(result.x).all()


@each_solver
def test_other_kinds_of_array_are_converted_and_left_alone(solve):
    A, x, _ = problem()
    A = (A > 0).astype(float)
    y = (x @ A.T).astype(np.float32).astype(float)
    expected = solve(A, y).x
    frozen = A.copy()
    frozen.flags.writeable = False
    backwards = y[::-1].copy()[::-1]
    pairs = [(A > 0, y), (A.astype(int), y), (A.tolist(), y.tolist()), (frozen, backwards)]
    for matrix, samples in [*pairs, (A, y.astype(np.float32)), (A.astype(">f8"), y)]:
        assert relative_error(solve(matrix, samples).x, expected) < 1e-7
    assert np.array_equal(A, frozen) and np.array_equal(y, backwards)
    assert isinstance(solve(A, torch.tensor(y)).x, torch.Tensor)


@each_solver
def test_real_and_complex_together(solve):
    A, x, y = problem()
    assert nmse_db(solve(A, y * (1 + 2j)).x, x * (1 + 2j)) < -35
    assert nmse_db(solve(A * 1j, y).x, x * -1j) < -35


@each_solver
def test_bad_input_is_named(solve):
    A, _, y = problem()
    with pytest.raises(ValueError, match=r"\(60, 4\).*\(60, 100\).*y\.T"):
        solve(A, y.T)
    y[2, 7] = np.nan
    with pytest.raises(ValueError, match=r"row 2.*y\[2, 7\] is nan"):
        solve(A, y)
    A[3, 5] = A[9, 1] = np.inf
    with pytest.raises(ValueError, match=r"A\[3, 5\] is inf"):
        solve(A, y)


@pytest.mark.parametrize("grad", [False, True])
def test_forward_keeps_a_nan_in_its_row(grad):
    A, _, y, _ = draw().single()
    net = usbl.UnfoldedSBL.pretrained(A)
    with torch.set_grad_enabled(grad):
        expected = net(y)
        y[2, 7] = torch.nan
        x = net(y)
    assert x[2].isnan().all()
    assert x[[0, 1, 3]].equal(expected[[0, 1, 3]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_divergence_is_reported_once(dtype):
    A, x, _ = problem(batch=(8,))
    A[:, 30:] /= 30
    x[-1] = 0
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = usbl.utamp_sbl(A.astype(dtype), (x @ A.T).astype(dtype))
    assert ["diverged" in str(warning.message) for warning in caught] == [True]
    diverged = result.status == usbl.Status.DIVERGED
    assert diverged.any() and not diverged[-1] and not result.x[diverged].any()
    assert all(np.isfinite(field).all() for field in result)
