"""The kernel for products with a dense matrix."""

import gc

import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import draw, relative_error
from unfolded_sbl.fast import Product, panels, products
from unfolded_sbl.tensors import DTYPES


@pytest.fixture(autouse=True)
def on_any_processor_and_at_any_size(monkeypatch):
    monkeypatch.setattr(products, "_beats_blas", lambda: True)
    monkeypatch.setattr(products, "PANELS_FROM", 1)


@pytest.mark.parametrize("vectors", [1, 4])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_it_equals_numpys_product(dtype, vectors, monkeypatch):
    monkeypatch.setattr(panels, "TILE_VECTORS", vectors)
    for B, K, N in [(1, 1, 1), (4, 15, 17), (5, 512, 64), (69, 513, 65), (140, 1100, 130)]:
        rows, matrix = torch.randn(B, 2, K, dtype=dtype), torch.randn(N, K, dtype=dtype).mH
        product, expected = Product(matrix), rows.numpy() @ matrix.numpy(force=True)
        assert relative_error(product(rows), expected) < 20 * torch.finfo(dtype).eps
        assert product.panels is not None


def test_conjugated_and_strided_rows():
    rows = torch.randn(30, 9, dtype=torch.complex128).mH
    for matrix in (torch.randn(30, 20, dtype=dtype) for dtype in (torch.float64, rows.dtype)):
        for given in (rows, rows.contiguous().conj()):
            expected = given.numpy(force=True) @ matrix.numpy()
            assert relative_error(Product(matrix)(given), expected) < 1e-14


def test_a_long_sum_keeps_its_digits():
    rows, matrix = torch.rand(3, 200_000), torch.rand(200_000, 2)
    assert relative_error(Product(matrix)(rows), rows.double() @ matrix.double()) < 1e-6


def test_a_row_has_the_same_bits_in_any_batch():
    rows, product = torch.randn(301, 700), Product(torch.randn(700, 90))
    assert product(rows).equal(torch.cat([product(part) for part in rows.split([1, 7, 293])]))


@pytest.mark.parametrize("rows", [torch.ones(4, 9), torch.ones(4, 8, dtype=torch.float64)])
def test_rows_that_do_not_fit_are_refused(rows):
    with pytest.raises(RuntimeError):
        Product(torch.ones(8, 5))(rows)


@pytest.mark.parametrize("reason", ["memory", "compiler", "processor"])
def test_where_blas_serves_instead(reason, monkeypatch):
    if reason == "memory":
        monkeypatch.setattr(products, "ALWAYS_FITS", 0)
        monkeypatch.setattr(products, "memory_limit", lambda: 10_000)
    elif reason == "compiler":
        monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    else:
        monkeypatch.setattr(products, "_beats_blas", lambda: False)
    rows, matrix = torch.randn(4, 30), torch.randn(30, 20)
    assert (product := Product(matrix))(rows).equal(rows @ matrix) and product.panels is None


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("posterior", ["utamp", "cg"])
def test_layers_follow_a_matrix_that_is_learned(posterior, is_complex):
    A, _, y, _ = draw(batch=(5,), is_complex=is_complex)
    A = torch.nn.Parameter(A)
    net, kept = usbl.UnfoldedSBL(A, 3, posterior=posterior), len(products._by_matrix)
    for _ in range(2):
        readable = net(y).detach()
        with torch.no_grad():
            assert relative_error(net(y), readable) < 1e-9
            A += 0.1 * A.std() * torch.randn_like(A)
    gc.collect()
    assert len(products._by_matrix) <= kept
