"""Each structured operator acts as `Dense` does on the same matrix, built here by NumPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, nmse_db, perturbed, relative_error
from unfolded_sbl.operators import Convolution, Dense, Kronecker, PartialFourier

rng = np.random.default_rng(0)


def normal(*shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def convolution(kernel):
    if kernel.ndim == 1:
        return Convolution(kernel), scipy.linalg.circulant(kernel)
    shifts = [np.roll(kernel, shift, (0, 1)).ravel() for shift in np.ndindex(kernel.shape)]
    return Convolution(kernel), np.stack(shifts, 1)


def kronecker(A1, A2):
    return Kronecker(A1, A2), np.kron(A1, A2)


ROWS = rng.permutation(48)[:30]
MASK = rng.random((6, 8)) < 0.6
DFT_2D = np.kron(scipy.linalg.dft(6, "sqrtn"), scipy.linalg.dft(8, "sqrtn"))
KERNEL, FACTOR = normal(7) / 3, normal(4, 6)
CASES = {
    "real kernel": convolution(normal(41) / 6),
    "complex kernel": convolution(normal(40, is_complex=True) / 9),
    "2-D kernel": convolution(normal(6, 7) / 6),
    "kernel with a null": convolution(np.pad([0.5, 0.5], (0, 38))),
    "Fourier": (PartialFourier(48, ROWS), scipy.linalg.dft(48, "sqrtn")[ROWS]),
    "2-D Fourier": (PartialFourier((6, 8), MASK), DFT_2D[MASK.ravel()]),
    "wide Kronecker": kronecker(normal(5, 7) / 2, normal(6, 8) / 3),
    "tall Kronecker": kronecker(normal(7, 5) / 2, normal(8, 6) / 3),
    "mixed Kronecker": kronecker(normal(7, 5) / 2, normal(5, 8, is_complex=True) / 3),
    "nested": (
        Kronecker(Convolution(KERNEL), FACTOR),
        np.kron(scipy.linalg.circulant(KERNEL), FACTOR),
    ),
}


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_equal_to_dense(case, is_complex):
    operator, A = CASES[case]
    x = normal(3, A.shape[1], is_complex=is_complex) * (rng.random((3, A.shape[1])) < 0.15)
    y = x @ A.T + 0.01 * normal(3, len(A))
    assert relative_error(operator(x), x @ A.T) < 1e-12
    assert relative_error(operator.matrix(), A) < 1e-6
    assert relative_error(operator.adjoint(y), y @ A.conj()) < 1e-12
    for normalize in (False, True):
        ours, dense = (usbl.utamp_sbl(each, y, 15, 0, normalize) for each in (operator, A))
        assert ours.x.dtype == y.dtype
        for name in ("x", "variance", "noise_variance"):
            assert relative_error(getattr(ours, name), getattr(dense, name)) < 1e-8

    net = perturbed(usbl.UnfoldedSBL(A, 4, EVERYTHING, normalize=True), 0.01)
    y = torch.tensor(y, requires_grad=True)
    ours, dense = (torch.autograd.grad(net(y, each).abs().sum(), y)[0] for each in (operator, A))
    assert relative_error(ours, dense) < 1e-8
    assert net(y[:0], operator).shape == (0, A.shape[1])


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    ("build", "shapes"),
    [(Convolution, [(6,)]), (Convolution, [(2, 3)]), (Kronecker, [(3, 2), (2, 3)])],
)
def test_gradients_reach_kernels_and_factors(build, shapes, is_complex):
    values = [torch.tensor(normal(*s, is_complex=is_complex), requires_grad=True) for s in shapes]
    net = perturbed(usbl.UnfoldedSBL(np.eye(2), 3, EVERYTHING, normalize=True), 0.01)
    y = torch.tensor(normal(2, 6))
    assert torch.autograd.gradcheck(lambda *v: net(y, build(*v)), values, fast_mode=True)


def test_a_large_image_from_a_quarter_of_its_spectrum(monkeypatch):
    monkeypatch.setattr(torch.linalg, "svd", None)
    N = 256 * 256
    operator = PartialFourier((256, 256), rng.permutation(N)[: N // 4])
    x = torch.randn(N, dtype=torch.complex64) * (torch.rand(N) < 0.03)
    y = operator(x)
    y = y + 0.01 * y.std() * torch.randn_like(y)
    # Least squares on the support errs by k / (M − k) of the noise-to-signal ratio.
    oracle = -40 + 10 * np.log10(0.03 / (0.25 - 0.03))
    assert nmse_db(usbl.UnfoldedSBL.pretrained(operator).infer(y).x, x) < oracle + 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Dense(np.ones(3)), r"A must be 2-D.*\(3,\)"),
        (lambda: Dense(np.ones((0, 3))), "not empty"),
        (lambda: Dense(np.zeros((2, 3))), "all zero"),
        (lambda: Dense([[1, 2], [3]]), "not a rectangular array"),
        (lambda: Dense([["a"]]), "must hold numbers"),
        (lambda: Dense(np.broadcast_to(1.0, (10**6, 10**6))), r"GB.*limit.*PartialFourier"),
        (lambda: Dense(np.eye(3))(np.ones(4)), "A has 3 columns"),
        (lambda: Convolution(np.ones((2, 2, 2))), "1-D or 2-D"),
        (lambda: Convolution([1, np.inf]), r"kernel\[1\] is inf"),
        (lambda: PartialFourier(8, [1, 8]), "has 8 rows"),
        (lambda: PartialFourier(8, [1, 2, 1]), "repeats row 1"),
        (lambda: PartialFourier(8, [0.5]), "integers"),
        (lambda: PartialFourier(8, [True, False]), "mask of 2 entries"),
        (lambda: PartialFourier(0, [0]), "positive length"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
