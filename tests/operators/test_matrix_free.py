"""Functions, linear operators, sparse matrices and products act as their matrices do."""

import pickle

import numpy as np
import pytest
import scipy.fft
import scipy.sparse
import torch
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch import nn

import unfolded_sbl as usbl
from tests.problems import nmse_db, relative_error
from unfolded_sbl.operators import (
    DCT,
    Dense,
    Function,
    PartialFourier,
    Sparse,
    Wavelet,
    as_operator,
    matrix_free,
)
from unfolded_sbl.operators.function import from_linear_operator

rng = np.random.default_rng(0)
REAL = rng.normal(size=(20, 30)) * (rng.random((20, 30)) < 0.5)
COMPLEX = REAL * np.exp(1j * rng.normal(size=REAL.shape))
COSINES = scipy.fft.idct(np.eye(30), axis=0, norm="ortho")


def function_of(A):
    A = torch.as_tensor(A)
    return Function(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape)


CASES = {
    "function": lambda A: (function_of(A), A),
    "tall function": lambda A: (function_of(A.T), A.T),
    "linear operator": lambda A: (from_linear_operator(aslinearoperator(A)), A),
    "SciPy sparse": lambda A: (Sparse(scipy.sparse.coo_matrix(A)), A),
    "tall torch sparse": lambda A: (Sparse(torch.tensor(A.T).to_sparse()), A.T),
    "array @ basis": lambda A: (A @ DCT(30), A @ COSINES),
    "tensor @ basis": lambda A: (torch.tensor(A) @ DCT(30), A @ COSINES),
    "sparse @ basis": lambda A: (scipy.sparse.csr_array(A) @ DCT(30), A @ COSINES),
    "basis @ array": lambda A: (DCT(30) @ A.T, COSINES @ A.T),
    "three factors": lambda A: (function_of(A) @ DCT(30) @ Dense(COSINES.T), A),
}


@pytest.mark.parametrize("A", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("case", CASES)
def test_equal_to_the_matrix(case, A):
    operator, A = CASES[case](A)
    assert relative_error(operator.matrix(), A) < 1e-12
    for product, matrix in ((operator, A), (operator.adjoint, A.conj().T)):
        for dtype in (torch.float64, torch.complex128):
            x = torch.randn(2, 1, matrix.shape[1], dtype=dtype, requires_grad=True)
            assert relative_error(product(x), x.detach().numpy() @ matrix.T) < 1e-12
            assert torch.autograd.gradcheck(product, [x], fast_mode=True)
        assert product(x[:0]).shape == (0, 1, len(matrix))
    y = A[:, 3] - 2 * A[:, 7] + 0.01 * rng.normal(size=len(A))
    ours, dense = (usbl.utamp_sbl(each, y, 10, 0, True).x for each in (operator, A))
    assert relative_error(ours, dense) < 1e-8


def test_only_small_matrices_are_written_out():
    assert type(as_operator(scipy.sparse.csr_array(REAL))) is Dense
    assert type(as_operator(aslinearoperator(REAL))) is Dense
    large = scipy.sparse.eye_array(200_000, 1_000_000, format="coo", dtype="float32")
    tensor = torch.sparse_coo_tensor(
        np.stack([large.row, large.col]), large.data, large.shape, check_invariants=True
    )
    x = torch.randn(1_000_000)
    for each in (large, tensor, aslinearoperator(large.tocsr())):
        operator = as_operator(each)
        assert not operator.has_transform
        assert operator(x).equal(x[:200_000])
        with pytest.raises(ValueError, match="GB"):
            operator.matrix()


def test_pylops_operators():
    pylops = pytest.importorskip("pylops")
    kept = np.arange(0, 16, 3)
    A = pylops.Restriction(16, kept, dtype="complex128") @ pylops.signalprocessing.FFT(16)
    assert relative_error(as_operator(A).matrix(), np.fft.fft(np.eye(16))[kept] / 4) < 1e-12


def test_a_function_runs_in_the_precision_that_it_can():
    single = function_of(REAL.astype("float32"))
    assert single.dtype == torch.float32
    assert single(np.ones(30)).dtype == torch.float64
    fft = Function(
        lambda x: torch.fft.fft(x, norm="ortho"), lambda y: torch.fft.ifft(y, norm="ortho"), (8, 8)
    )
    x = rng.normal(size=8)
    assert fft.dtype == torch.complex64
    assert relative_error(fft(x), np.fft.fft(x, norm="ortho")) < 1e-14


@pytest.mark.parametrize("build", [function_of, lambda A: A @ DCT(30)])
def test_what_is_learned_gets_gradients_and_is_never_stale(build):
    A, y = nn.Parameter(torch.tensor(REAL)), torch.tensor(REAL[:, 0] + REAL[:, 5])
    operator = build(A)
    net = usbl.UnfoldedSBL(operator, 3, learn=(), normalize=True)
    ours, dense = (torch.autograd.grad(x.sum(), A)[0] for x in (net(y), net(y, operator.matrix())))
    assert relative_error(ours, dense) < 1e-8
    before = net.infer(y).x
    A.data.mul_(2)
    assert relative_error(net.infer(y).x, before / 2) < 1e-8


def test_a_basis_keeps_the_transform_of_a_large_operator(monkeypatch):
    basis = Wavelet((16, 16))
    fourier = PartialFourier((16, 16), rng.permutation(256)[:150])
    x = rng.normal(size=256) * (rng.random(256) < 0.05)
    y = fourier(basis(x))
    written = usbl.utamp_sbl(fourier @ basis, y, 10, 0).x
    monkeypatch.setattr(matrix_free, "SMALL_WORK", 0)
    monkeypatch.setattr(torch.linalg, "svd", None)
    A = pickle.loads(pickle.dumps(fourier @ basis))
    assert A.has_transform and A.layout == basis.layout and not (basis @ A.matrix().T).has_transform
    assert relative_error(usbl.utamp_sbl(A, y, 10, 0).x, written) < 1e-8
    assert nmse_db(usbl.utamp_sbl(A, y, 100, 0, normalize=True).x, x) < -40


def same(x):
    return x


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Function(same, None, (4, 4)), "adjoint is missing"),
        (lambda: Function(same, same, (4, 4, 2)), r"shape must be \(M, N\)"),
        (lambda: Function(same, same, (3, 4)), r"forward must give.*\(2, 3\).*\(2, 4\)"),
        (lambda: Function(lambda x: x.reshape(2, 2), same, (4, 4)), r"\(batch, 4\).*invalid"),
        (lambda: Function(lambda x: x.cumsum(0), same, (4, 4)), "last axis only"),
        (lambda: Function(lambda x: x / 0, same, (4, 4)), "finite"),
        (lambda: Function(lambda x: x * 0, same, (4, 4)), "all zero"),
        (lambda: Function(torch.fft.fft, torch.fft.ifft, (8, 8)), "0.125 times the true one"),
        (lambda: Function(lambda x: x.roll(1, -1), same, (99, 99)), "dot-product.*conjugate"),
        (lambda: Function(lambda x: x.real + 0j, lambda y: y.real, (9, 9)), "real=True"),
        (lambda: as_operator(LinearOperator((9, 9), same)), "adjoint is missing.*rmatvec"),
        (lambda: as_operator(LinearOperator((30, 30), np.cumsum, np.cumsum)), "dot-product"),
        (lambda: as_operator(same), "operators.Function"),
        (lambda: Sparse(scipy.sparse.csr_array([[0, 1], [np.nan, 0]])), r"A\[1, 0\] is nan"),
        (lambda: Sparse(scipy.sparse.csr_array((3, 3))), "all zero"),
        (lambda: REAL @ DCT(20), r"\(20, 30\) and \(20, 20\)"),
        (lambda: DCT(20).adjoint(np.ones(3)), "A has 20 rows"),
    ],
)
def test_bad_operators_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
