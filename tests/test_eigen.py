"""The kernel for the eigenvectors of a Gram matrix."""

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import draw, relative_error
from unfolded_sbl.fast import eigen, fused_formulas
from unfolded_sbl.operators.dense import eigenpairs


def gram_of(kind, n):
    A = torch.randn(n, 2 * n, generator=torch.Generator().manual_seed(n))
    if kind == "uneven rows":
        A = A * torch.logspace(0, -0.8, n)[:, None]
    elif kind == "a common mean":
        A = A + 0.1
    elif kind == "blocks":
        A = torch.block_diag(A[: n // 2, :n], A[n // 2 :, n:])
    elif kind == "orthonormal":
        A = torch.linalg.qr(A.T).Q.T
    elif kind == "repeated eigenvalues":
        A = torch.block_diag(A[: n // 2, :n], A[: n // 2, :n])
    elif kind == "identity":
        A = torch.eye(n)
    return A @ A.T / A.square().sum(1).mean()


def assert_diagonalises(gram, values, vectors):
    expected = np.linalg.eigvalsh(gram.double().numpy())[::-1].copy()
    gram, vectors = gram.double().numpy(), vectors.double().numpy()
    assert abs(values.numpy() - expected).max() < 3e-6 * expected[0]
    assert abs(vectors.T @ vectors - np.eye(len(gram))).max() < 1e-5
    assert abs(vectors.T @ gram @ vectors - np.diag(expected)).max() < 1e-5 * expected[0]


@pytest.mark.parametrize(
    ("kind", "n"),
    [("random", n) for n in (eigen.SIZES.start, 159, 161, eigen.SIZES.stop - 1)]
    + [(kind, 250) for kind in ("uneven rows", "a common mean", "blocks")],
)
def test_it_agrees_with_numpy(kind, n):
    gram = gram_of(kind, n)
    assert_diagonalises(gram, *eigen._eigenpairs(gram))


@pytest.mark.parametrize("kind", ["orthonormal", "repeated eigenvalues", "identity"])
def test_eigenvalues_that_it_cannot_tell_apart_go_to_torch(kind):
    gram = gram_of(kind, 200)
    assert eigen._eigenpairs(gram) is None
    with torch.no_grad(), fused_formulas():
        assert_diagonalises(gram, *eigenpairs(gram))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_recover_is_the_same_without_it(dtype, monkeypatch):
    A, y = (draw(shape=(150, 300))[part].to(dtype) for part in (0, 2))
    tuned = usbl.recover(A, y).x
    monkeypatch.setattr(eigen, "SIZES", range(0))
    assert 0 < relative_error(tuned, usbl.recover(A, y).x) < 1e-5
