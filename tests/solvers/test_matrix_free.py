"""`recover` by the matrix-free layer: what it finds, when it stops, and what it vouches for."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import unfolded_sbl as usbl
from tests.problems import nmse_db, relative_error, sparse_problem
from tests.problems import solve_by_cg as solve
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import Convolution, Function, PartialFourier, Sparse, Wavelet
from unfolded_sbl.operators.function import from_linear_operator
from unfolded_sbl.posteriors import cg, products
from unfolded_sbl.priors import local
from unfolded_sbl.solvers import matrix_free
from unfolded_sbl.synthetic import make_matrix
from unfolded_sbl.synthetic.imaging import draw_imaging


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_enough_steps_give_the_exact_posterior(dtype, monkeypatch):
    monkeypatch.setattr(cg, "TOLERANCE", 0)
    torch.manual_seed(0)
    A, y = torch.randn(300, 600, dtype=dtype), torch.randn(300, dtype=dtype)
    problem = products.pose(Batch.of(A, y))
    g, noise = torch.randn(1, 1, 600, dtype=torch.float64).mul(2).exp(), torch.tensor([[[0.1]]])
    guess = local.start(problem).guess
    for _ in range(4):
        q, tau_q, d, *_ = cg.posterior(problem, g, noise.double(), guess, most_steps=150)
        guess = guess._replace(q=q, tau_q=tau_q, d=d)

    A, g = A / A.norm(dim=0), g.flatten()
    whitened = torch.linalg.solve(noise[0] * torch.eye(300) + A * g @ A.mH, A)
    assert relative_error((d * q)[0, 0], g * (whitened.mH @ problem.r.flatten())) < 1e-6
    exact_tau_q = 1 / (A.conj() * whitened).sum(0).real - g
    assert 0.8 < tau_q.mean() / exact_tau_q.mean() < 1.25


def test_a_sample_is_solved_alike_in_any_batch_and_any_units():
    A, x, y = sparse_problem(batch=(3,))
    y[2] = 0
    together, state = solve(A, y), torch.get_rng_state()
    alone = solve(1e-9 * A, 1e6 * y[1])
    assert torch.get_rng_state().equal(state)
    assert relative_error(alone.x / 1e15, together.x[1]) < 1e-5
    assert alone.iterations == together.iterations[1]
    assert solve(A, y).x.tolist() == together.x.tolist()
    assert not together.x[2].any()
    assert (together.status == usbl.Status.CONVERGED).all()


def test_a_large_sparse_matrix_is_solved_nearly_as_by_the_oracle(monkeypatch):
    monkeypatch.setattr(torch.linalg, "svd", None)
    A, x, y = sparse_problem(20_000)
    oracle = np.zeros_like(x)
    oracle[x != 0] = scipy.sparse.linalg.lsqr(A[:, x != 0], y)[0]
    result = usbl.recover(A, y)
    assert nmse_db(result.x, x) < nmse_db(oracle, x) + 2
    assert 0.5 < result.variance.sum() / np.sum((result.x - x) ** 2) < 2
    assert np.mean((result.probability > 0.5) != (x != 0)) < 0.002


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_without_noise_it_ends_and_is_exact(dtype):
    A, x, y = sparse_problem(snr=np.inf)
    result = solve(A.astype(dtype), y.astype(dtype))
    assert (result.status, result.x.dtype) == (usbl.Status.CONVERGED, dtype)
    assert nmse_db(result.x, x) < -80


@pytest.mark.parametrize("form", ["csc", "csr", "complex"])
def test_single_precision_products_lose_nothing_in_any_units(form):
    A, x, y = sparse_problem(500)
    turn = np.exp(1j) if form == "complex" else 1
    if form == "csr":  # a tall matrix is kept by rows
        A = scipy.sparse.vstack([sparse_problem(500, seed=seed)[0] for seed in range(5)])
        y = A @ x + 1e-3 * np.random.default_rng(0).normal(size=A.shape[0])
    units = 10 ** np.random.default_rng(0).uniform(-50, 50, len(x))
    A = turn * A @ scipy.sparse.diags_array(units)
    kept, written = (solve(each, turn * y).x * units for each in (Sparse(A), A.toarray()))
    assert relative_error(kept, written) < 1e-4
    assert nmse_db(kept, x) < -35


def test_the_entry_of_an_empty_column_is_as_unsure_as_the_prior():
    A, x, y = sparse_problem(batch=(2,))
    result = solve(Sparse(scipy.sparse.hstack([A, 0 * A[:, :5]])), y)
    assert not result.x[:, -5:].any()
    assert np.all(abs(np.log10(result.variance[:, -5:] / np.mean(x**2))) < 1)
    assert np.all(abs(result.probability[:, -5:] - np.mean(x != 0)) < 0.015)
    known = solve(Sparse(scipy.sparse.eye_array(x.shape[1])), x)
    assert known.variance.max() < 1e-6


def test_a_known_noise_is_reported_and_progress_shown(capsys):
    A, _, y = sparse_problem(400)
    assert solve(A, y, noise_variance=1e-3).noise_variance == pytest.approx(1e-3)
    assert not capsys.readouterr().err
    solve(A, y, progress=True)
    assert "layers" in capsys.readouterr().err


@pytest.mark.parametrize("rows", [2048, 1600])
def test_a_few_tones_are_found_below_the_noise(rows):
    rng = np.random.default_rng(0)
    A = PartialFourier(2048, rng.choice(2048, rows, replace=False))
    x = np.exp(6j * rng.random(2048)) * (rng.permutation(2048) < 5)
    noise = 10 / 2048  # twice the power of the signal
    result = solve(A, A(x).numpy() + (noise / 2) ** 0.5 * rng.normal(size=(rows, 2)) @ [1, 1j])
    assert nmse_db(result.x, x) < 10 * np.log10(noise * 2048 / rows) + 6  # the oracle's, and 6 dB
    assert 0.5 < result.noise_variance / noise < 2


def test_a_known_and_loud_noise_lets_the_layers_settle():
    rng = np.random.default_rng(0)
    A = make_matrix(rng, "ill_conditioned", (384, 384), 300).numpy()
    clean = (rng.normal(size=(8, 384)) * (rng.random((8, 384)) < 0.12)) @ A.T
    deviation = 0.3 * clean.std()
    result = solve(A, clean + deviation * rng.normal(size=(8, 384)), noise_variance=deviation**2)
    assert (result.status == usbl.Status.CONVERGED).all()


@pytest.mark.parametrize("spectrum", ["a tenth loud", "rows alike", "κ = 10,000"])
def test_a_lull_on_an_uneven_spectrum_does_not_end_the_steps(spectrum):
    rng, k = np.random.default_rng(0), np.arange(400)
    values = {
        "a tenth loud": np.where(k < 40, 30, 1),
        "rows alike": 1 / abs(1 - 0.99 * np.exp(1j * np.pi * k / 400)),
        "κ = 10,000": 1e4 ** (-k / 400),
    }[spectrum]
    U, V = (np.linalg.qr(rng.normal(size=(n, 400))).Q for n in (400, 1000))
    A, x = U * values @ V.T, rng.normal(size=1000) * (rng.permutation(1000) < 50)
    y = A @ x + 1e-3 * np.std(A @ x) * rng.normal(size=400)
    assert nmse_db(solve(A, y).x, x) < -45


def test_a_run_that_cannot_keep_up_ends_early_and_says_so(monkeypatch):
    monkeypatch.setattr(matrix_free, "MOST_STEPS", 1)
    A, _, y = sparse_problem(400)
    result = solve(A, y)
    assert result.status == usbl.Status.MAX_ITER
    assert result.iterations == matrix_free.MOST_FULL_LAYERS


def test_columns_of_unknown_and_unequal_norms_are_measured():
    A, _, _ = sparse_problem()
    rng = np.random.default_rng(1)
    A = A * np.exp(rng.normal(size=2000))
    x = rng.normal(size=2000) * (rng.random(2000) < 0.025)
    y = A @ x + 0.01 * rng.normal(size=500)
    hidden = solve(from_linear_operator(scipy.sparse.linalg.aslinearoperator(A)), y)
    known = solve(A, y)
    assert hidden.status == usbl.Status.CONVERGED
    assert hidden.iterations < 2 * known.iterations
    assert nmse_db(hidden.x, x) < nmse_db(known.x, x) + 1


def test_each_sample_may_have_its_own_matrix():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(2, 60, 120)), rng.normal(size=(2, 120)) * (rng.random((2, 120)) < 0.05)
    y = np.einsum("bmn,bn->bm", A, x) + [[0.1], [1e-3]] * rng.normal(size=(2, 60))
    assert relative_error(solve(A, y).x[1], solve(A[1], y[1]).x) < 1e-4


def test_a_real_image_is_noticed_and_a_faint_imaginary_part_is_kept():
    data = pytest.importorskip("pywt.data")
    image, rng = data.aero().reshape(32, 16, 32, 16).mean((1, 3)), np.random.default_rng(0)
    lines = (rng.random(32) < 0.5) | (abs(np.fft.fftfreq(32)) < 0.1)
    basis = Wavelet((32, 32))
    A = PartialFourier((32, 32), np.repeat(lines, 32)) @ basis
    spot = np.zeros((32, 32))
    spot[9, 20] = 100
    images = np.stack([image, image * np.exp(0.1j * np.linspace(-1, 1, 32)), image + 1j * spot])
    y = A(basis.adjoint(images.reshape(3, -1))).numpy()
    y = y + rng.normal(size=y.shape) + 1j * rng.normal(size=y.shape)
    result = solve(A, y)
    assert result.x.imag.any(-1).tolist() == [False, True, True]
    told = Batch.of(A, y[0]).knowing(Structure(), real=True)
    told = told.solve(lambda tile: matrix_free.solve(tile, False))
    assert relative_error(result.x[0].real, told.x) < 1e-4
    assert result.noise_variance[0] == pytest.approx(told.noise_variance, rel=1e-3)


def test_nearly_parallel_columns_are_not_vouched_for(monkeypatch):
    monkeypatch.setattr(matrix_free, "SETTLED", 1e3)  # every run settles at once
    lags = np.fft.fftfreq(64, 1 / 64)
    for width, status in ((1, usbl.Status.CONVERGED), (1.3, usbl.Status.MAX_ITER)):
        blur = usbl.operators.Convolution(np.exp(-((lags / width) ** 2) / 2))
        assert solve(blur, blur(np.eye(64)[9])).status == status


@torch.no_grad()
def test_a_basis_hidden_in_a_function_keeps_its_column_norms():
    """Coils see nothing outside the object. Unit norms would blow those columns up."""
    for seed in (241, 193):
        drawn = draw_imaging(np.random.default_rng([9, seed]), "coils")
        hidden = Function(drawn.operator, drawn.operator.adjoint, drawn.operator.shape)
        result = solve(hidden, drawn.y[0, 0])
        assert nmse_db(drawn.view(result.x), drawn.view(drawn.x[0, 0])) < -14


def test_unordered_columns_of_a_function_may_have_any_units():
    A, x, y = sparse_problem()
    units = 10 ** np.random.default_rng(0).uniform(-3, 3, len(x))
    result = solve(from_linear_operator(scipy.sparse.linalg.aslinearoperator(A * units)), y)
    assert nmse_db(result.x * units, x) < -35


@pytest.mark.parametrize("count", [2, 300])
def test_spikes_behind_missing_traces_go_straight_to_conjugate_gradients(count, monkeypatch):
    rng, mask = np.random.default_rng(0), np.zeros((128, 128), bool)
    mask[rng.permutation(60)[:30]] = True  # so neighbouring columns have a cosine near 0.7
    A, x = PartialFourier(mask.shape, mask), np.zeros(mask.size, "complex64")
    x[rng.choice(len(x), count)] = rng.normal(size=(count, 2)) @ [1, 1j]
    y = A(x).numpy()
    y += 0.02 * y.std() * (rng.normal(size=(len(y), 2)) @ [1, 1j])
    monkeypatch.setattr(usbl.UnfoldedSBL, "settled_state", None)
    on_the_support = 10 * np.log10(2 * 0.02**2 * count / len(y))
    assert nmse_db(usbl.recover(A, y).x, x) < on_the_support + 4


@pytest.mark.filterwarnings("ignore:.*doubtful")
@pytest.mark.parametrize(("L", "positive"), [(1, False), (1, True), (3, False), (3, True)])
def test_a_few_spikes_on_coupled_columns_in_any_order_are_told_apart(L, positive):
    rng, n = np.random.default_rng(0), 4096
    order = np.random.default_rng(1).permutation(n)
    shuffle = scipy.sparse.eye_array(n, format="csr")[order]
    blur = Convolution(np.exp(-(np.fft.fftfreq(n, 1 / n) ** 2) / 8)) @ shuffle
    x, support = np.zeros((L, n)), sorted(order[[100, 104, 2000, 3000]])
    x[:, support] = 1 + rng.random((L, 4))
    y = blur(x).numpy() + 1e-3 * rng.normal(size=(L, n))
    result = usbl.recover(blur, y, joint=True, positive=positive)
    assert sorted(np.argsort(result.x[0])[-4:]) == support
    if L == 1 or not positive:  # which the search does not take
        assert result.probability[0].sum() == pytest.approx(4, abs=0.5)
        assert np.sum((result.x - x) ** 2) < 10 * result.variance.sum()
