"""Small problems in a basis, some of whose columns A hardly sees."""

import numpy as np
import pytest
import pywt
import torch
from scipy.linalg import circulant

from tests.devices import DEVICE, single_precision_device
from tests.problems import nmse_db, relative_error
from unfolded_sbl import UnfoldedSBL, pretrained, recover
from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.operators import DCT, PartialFourier, Product, Wavelet
from unfolded_sbl.solvers import bases, exact
from unfolded_sbl.synthetic import measure, random_stream

SHAPE, N = (16, 16), 256
IMAGES = torch.tensor(pywt.data.camera()[128:384, 192:320].reshape(2, 16, 8, 16, 8).mean((2, 4)))
IMAGES = IMAGES.flatten(1)
LINE = circulant(np.exp(-(np.fft.fftfreq(16, 1 / 16) ** 2) / 3))
BLUR = torch.from_numpy(np.kron(LINE, LINE))


def best_ridge(A, y, x):
    gram, identity = A.T @ A, torch.eye(N).double()
    answers = (y @ torch.linalg.solve(gram + 10.0**e * identity, A.T).T for e in range(-5, 2))
    return min(nmse_db(answer, x) for answer in answers)


@pytest.mark.parametrize("basis", [DCT(SHAPE), Wavelet(SHAPE, "db2", 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_deblurring_is_near_ridge_regression_at_its_best(basis, dtype):
    y = measure(random_stream(0, "test"), BLUR, IMAGES, 30).y
    A, x, peer = BLUR.to(dtype) @ basis, basis.adjoint(IMAGES), best_ridge(BLUR, y, IMAGES)
    result = recover(A, y.to(dtype))
    assert nmse_db(result.x, x) < peer + 1.5
    assert nmse_db(UnfoldedSBL.pretrained(A).infer(y.to(dtype)).x, x) < peer + 1.5
    assert relative_error(recover(A, y[1].to(dtype)).x, result.x[1]) < 1e-3


def test_conjugate_gradients_and_their_second_opinion_run_on_a_device_without_float64():
    y, basis = measure(random_stream(0, "test"), BLUR, IMAGES, 30).y, Wavelet(SHAPE, "db2", 2)
    x, peer = basis.adjoint(IMAGES), best_ridge(BLUR, y, IMAGES)
    with single_precision_device():
        found = recover((BLUR.float() @ basis).float().to(DEVICE), y.float().to(DEVICE)).x
        assert found.device == DEVICE
        assert nmse_db(found.cpu(), x) < peer + 1.5


def test_a_mask_or_a_covariance_keeps_the_basis():
    rng, basis = random_stream(0, "test"), DCT(SHAPE)
    y = measure(rng, BLUR, IMAGES, 30).y
    masked = np.ma.masked_array(y.numpy(), rng.random(y.shape) < 0.1)
    for given, covariance in ((masked, None), (y, np.ones(N))):
        x = recover(BLUR @ basis, given, noise_covariance=covariance).x
        assert nmse_db(basis(x), IMAGES) < best_ridge(BLUR, y, IMAGES) + 1.5


def test_a_matrix_for_each_sample_is_refused_with_a_way_out():
    with pytest.raises(ValueError, match="one by one"):
        torch.stack([BLUR, BLUR]) @ DCT(SHAPE)


def test_masked_pixels_are_filled_better_than_by_the_mean():
    rng, basis = random_stream(0, "test"), Wavelet(SHAPE, "db2", 2)
    y = np.ma.masked_array(IMAGES.numpy(), rng.random(IMAGES.shape) < 0.5)
    by_mean = np.where(y.mask, y.mean(1, keepdims=True), y.data)
    assert nmse_db(basis(recover(basis, y).x), IMAGES) < nmse_db(by_mean, IMAGES) - 2


def test_a_few_wavelets_still_reach_the_oracle():
    rng, basis = random_stream(0, "test"), Wavelet(SHAPE, "db2", 2)
    x = torch.from_numpy(rng.normal(size=(4, N)) * (rng.random((4, N)).argsort() < 4))
    A, x, y, noise = measure(rng, (BLUR @ basis).matrix(), x, 60)
    oracle = support_oracle(A, y, x != 0, noise)
    assert nmse_db(recover(BLUR @ basis, y).x, x) < nmse_db(oracle.x, x) + 1


def test_a_column_of_rounding_errors_on_a_grid_has_an_ordinary_variance():
    rng = random_stream(0, "test")
    A = torch.from_numpy(rng.normal(size=(40, 60)) * np.where(np.arange(60) == 30, 1e-17, 1))
    y = measure(rng, A, torch.eye(60).double()[:4], 30).y
    result = recover(A, y, grid=60)
    assert not result.x[:, 30].any() and result.variance.max() < 1


def test_a_larger_image_does_not_wait_for_the_exact_layers(monkeypatch):
    monkeypatch.setattr(pretrained, "MOST_WORK_IN_A_BASIS", N**3 - 1)
    monkeypatch.setattr(exact, "solve", lambda *_: pytest.fail("the exact layers ran"))
    basis, y = DCT(SHAPE), measure(random_stream(0, "test"), BLUR, IMAGES, 30).y
    x = recover(BLUR @ basis, y).x
    assert nmse_db(basis(x), IMAGES) < best_ridge(BLUR, y, IMAGES) + 1.5


@pytest.mark.parametrize("is_large", [False, True])
def test_progress_counts_the_layers_on_a_small_problem_too(is_large, monkeypatch, capsys):
    monkeypatch.setattr(bases, "is_large_for_a_basis", lambda _: is_large)
    y = measure(random_stream(0, "test"), BLUR, IMAGES[:1], 30).y
    recover(BLUR @ DCT(SHAPE), y, progress=True)
    assert "layers" in capsys.readouterr().err


def test_a_fast_operator_in_a_basis_is_not_written_out(monkeypatch):
    monkeypatch.setattr(Product, "factorise", lambda *_: pytest.fail("it was factorised"))
    image = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)).ravel()
    frequencies, basis = abs(np.fft.fftfreq(64)), Wavelet((64, 64), "db4", 2)
    chance = np.exp(-6 * np.hypot(frequencies, frequencies[:, None]) + 0.7)
    fourier = PartialFourier((64, 64), random_stream(0, "test").random((64, 64)) < chance)
    A, y = fourier @ basis, fourier(image)
    for x in (recover(A, y).x, UnfoldedSBL.pretrained(A).infer(y).x):
        assert nmse_db(basis(x), image) < nmse_db(fourier.adjoint(y), image) - 2
