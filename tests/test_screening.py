"""What only looks like information changes nothing, and the claimed variance covers the error."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import unfolded_sbl as usbl
from tests.devices import DEVICE, single_precision_device
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl.synthetic import make_matrix, make_signals, measure

SOLVERS = {
    "recover": usbl.recover,
    "pretrained": lambda A, y: usbl.UnfoldedSBL.pretrained(A, 32).infer(y),
}
pytestmark = [
    pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS),
    pytest.mark.filterwarnings("error::UserWarning"),
]
few = settings(max_examples=6)
seeds = st.integers(0, 1000)
shapes = st.sampled_from([(40, 90), (70, 80), (90, 40), (140, 200)])


def problem(seed, shape, snr=20):
    parts = draw(shape=shape, density=0.05, snr=snr, is_complex=seed % 3 == 0, seed=seed)
    return [part.numpy() for part in parts[:3]]


@few
@given(seed=seeds, shape=shapes, copies=st.floats(0.05, 3))
def test_repeated_rows_change_nothing(solve, seed, shape, copies):
    (A, _, y), rng, M = problem(seed, shape), np.random.default_rng(seed), shape[0]
    rows = rng.permutation(np.r_[:M, rng.integers(M, size=round(copies * M))])
    assert relative_error(solve(A[rows], y[:, rows]).x, solve(A, y).x) < 1e-3


@few
@given(seed=seeds, shape=st.sampled_from([(40, 90), (70, 80), (140, 200)]), more=st.floats(0.03, 3))
def test_rows_that_span_fewer_dimensions_cost_no_accuracy(solve, seed, shape, more):
    (A, x, y), M = problem(seed, shape), shape[0]
    spread = np.linalg.qr(np.random.default_rng(seed).normal(size=(M + round(more * M), M))).Q
    assert nmse_db(solve(spread @ A, y @ spread.T).x, x) < nmse_db(solve(A, y).x, x) + 0.5


@pytest.mark.parametrize("shape", [(60, 600), (100, 100), (101, 100), (200, 150)])
@pytest.mark.parametrize("treatment", ["centred", "projected", "resampled"])
def test_noise_alone_is_still_noise_once_its_rows_depend(solve, shape, treatment):
    rng, M = np.random.default_rng(0), shape[0]
    A, y = rng.normal(size=shape), rng.normal(size=(8, M))
    basis = np.linalg.qr(rng.normal(size=(M, M * 2 // 3))).Q
    P = {
        "centred": np.eye(M) - 1 / M,
        "projected": basis @ basis.T,
        "resampled": np.eye(M)[rng.integers(M, size=M)],
    }[treatment]
    explained = ((solve(P @ A, y @ P.T).x @ A.T @ P.T) ** 2).sum(-1) / ((y @ P.T) ** 2).sum(-1)
    assert np.median(explained) < 0.5


@few
@given(seed=seeds, shape=shapes)
def test_a_column_of_rounding_error_changes_nothing(solve, seed, shape):
    A, _, y = problem(seed, shape)
    rounding = 1e-16 * A.std() * np.random.default_rng(seed).normal(size=len(A))
    x = solve(np.insert(A, 7, rounding, axis=1), y).x
    assert not x[:, 7].any()
    assert relative_error(np.delete(x, 7, axis=1), solve(A, y).x) < 1e-6


def test_a_dead_row_beside_a_single_spare_one_changes_nothing(solve):
    A, _, y = problem(1, (41, 40))
    dead = solve(np.insert(A, 3, 0, axis=0), np.insert(y, 3, 0, axis=1))
    assert relative_error(dead.x, solve(A, y).x) < 1e-6


def test_a_column_in_tiny_units_still_counts(solve):
    A, x, y = problem(1, (70, 80), snr=40)
    used = abs(x[0]).argmax()
    A[:, used] *= 1e-17
    assert solve(A, y[0]).x[used] == pytest.approx(1e17 * x[0, used], rel=0.05)


def test_repeats_leave_a_noiseless_problem_exact(solve):
    A, x, y = problem(1, (70, 80), snr=np.inf)
    assert nmse_db(solve(np.tile(A, (3, 1)), np.tile(y, 3)).x, x) < -80


@settings(max_examples=12)
@given(seed=seeds, shape=shapes, snr=st.floats(-10, 40))
def test_the_variance_covers_the_error_at_any_snr(solve, seed, shape, snr):
    A, x, y = problem(seed, shape, snr)
    result = solve(A, y)
    ratio = np.sum(abs(result.x - x) ** 2, -1) / result.variance.sum(-1)
    assert ratio.max() < 30
    assert np.median(ratio) > 1 / 30


def test_the_variance_covers_faint_entries_on_a_coherent_matrix(solve):
    """Far above the noise, a support takes them up by moving its large entries."""
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        A = make_matrix(rng, "blur", (96, 96))
        A, x, y, _ = measure(rng, A, make_signals(rng, (32, 96), 0.3, kind="roughly_sparse"), 60)
        result = solve(A, y)
        ratios += ((result.x - x).square().sum(-1) / result.variance.sum(-1)).tolist()
    assert np.mean(np.array(ratios) > 10) < 0.06
    assert np.median(ratios) > 0.5


@pytest.mark.parametrize("shape", [(140, 136), (150, 150)])
def test_a_dense_x_on_a_nearly_square_matrix(solve, shape):
    A, x, y, _ = (part.numpy() for part in draw(shape=shape, batch=(8,), density=1, snr=60))
    result = solve(A, y)
    assert (np.sum((result.x - x) ** 2, -1) < 30 * result.variance.sum(-1)).all()
    if solve is usbl.recover and shape[0] > shape[1]:
        assert nmse_db(result.x, x) < nmse_db(y @ np.linalg.pinv(A).T, x) + 3


@pytest.mark.parametrize("rows", [150, 300])
def test_the_variance_covers_what_a_dense_x_has_in_the_null_space(solve, rows):
    rng = np.random.default_rng(0)
    A = np.linalg.qr(rng.normal(size=(140, 140))).Q[np.arange(rows) % 137]
    x = rng.normal(size=(6, 140))
    y = x @ A.T + 1e-3 * rng.normal(size=(6, rows))
    result = solve(A, y)
    assert (((result.x - x) ** 2).sum(-1) < 20 * result.variance.sum(-1)).all()


@pytest.mark.parametrize("family", ["iid", "blur"])
def test_torchs_default_dtype_does_not_matter(solve, family):
    A, _, y, _ = draw(family).single()
    expected = solve(A, y).x
    torch.set_default_dtype(torch.float64)
    try:
        x = solve(A, y).x
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(x, expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("family", ["iid", "blur"])
def test_a_device_without_double_precision(solve, family):
    A, _, y, _ = draw(family, (40, 50), (2,), density=0.05).single()
    with single_precision_device():
        x = solve(A.to(DEVICE), y.to(DEVICE)).x
        assert x.device == DEVICE
    assert relative_error(x.values_on_cpu, solve(A, y).x) < 1e-2
