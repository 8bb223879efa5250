"""Products in 16-bit integers, and the layers that use them."""

from unittest.mock import patch

import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl.fast import panels, products
from unfolded_sbl.fast.integers import Known, Rounded


@pytest.fixture
def calls(monkeypatch):
    """Rounds on any processor and at any size, and counts the rounded products."""
    monkeypatch.setattr(panels, "TILE_VECTORS", panels.TILE_VECTORS or 1)
    monkeypatch.setattr(products, "ROUNDED_FROM", 0)
    with patch.object(Rounded, "__call__", autospec=True, side_effect=Rounded.__call__) as call:
        yield call


def times(matrix, values, known=None):
    return Rounded(matrix)(values, known)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("shape", [(1, 1), (15, 17), (32, 48), (301, 150), (1100, 70)])
def test_it_equals_numpys_product(shape, dtype):
    values, matrix = torch.randn(47, 3, shape[0], dtype=dtype), torch.randn(shape, dtype=dtype)
    assert relative_error(times(matrix, values), values.numpy() @ matrix.numpy()) < 5e-4


def test_the_other_instruction_sets_give_the_same_bits(monkeypatch):
    values, matrix = torch.randn(67, 1, 50), torch.randn(50, 30)
    own = times(matrix, values)
    for vectors in (1, 4):
        monkeypatch.setattr(panels, "TILE_VECTORS", vectors)
        assert times(matrix, values).equal(own)


@pytest.mark.parametrize("matrix", [torch.eye(40), torch.ones(5000, 2), -torch.ones(4, 4)])
def test_the_largest_sums_do_not_overflow(matrix):
    values = torch.cat([matrix.T, -matrix.T])[:, None]
    assert relative_error(times(matrix, values), values @ matrix) < 2e-3


def test_faint_rows_and_columns_keep_their_digits():
    sizes = torch.logspace(-6, 6, 40)
    matrix, values = torch.randn(40, 40) * sizes * sizes[:, None], torch.randn(9, 1, 40) / sizes
    matrix[3], values[..., 3] = 0, 1e15
    assert relative_error(times(matrix, values) / sizes, values @ matrix / sizes) < 5e-4


def test_only_the_change_is_rounded():
    origin, matrix = torch.randn(9, 2, 40), torch.randn(40, 30)
    values = origin + 1e-3 * torch.randn_like(origin)
    product = times(matrix, values, Known(origin, origin @ matrix))
    assert relative_error(product, values.double() @ matrix.double()) < 1e-6


def test_zero_stays_zero_and_divergence_shows():
    values = torch.randn(4, 1, 20)
    values[0], values[1, 0, 19], values[2, 0, 0] = 0, torch.nan, torch.inf
    product = times(torch.randn(20, 20), values)
    assert not product[0].any() and not product[1:3].isfinite().any()
    assert product[3].isfinite().all()


@pytest.mark.parametrize("snr", [15, 50])
@pytest.mark.parametrize("kind", ["real", "complex", "joint", "ill_conditioned"])
def test_layers_differ_by_a_small_share_of_their_error(kind, snr, calls):
    family, batch = "iid" if kind != "ill_conditioned" else kind, (40, *[2] * (kind == "joint"))
    A, x, y, _ = draw(family, (100, 200), batch, snr=snr, is_complex=kind == "complex").single()
    net = usbl.UnfoldedSBL.pretrained(A, posterior="utamp", joint=kind == "joint")
    readable = net(y.clone().requires_grad_()).detach()
    assert not calls.called
    with torch.no_grad():
        assert (net(y) - readable).norm() < 2e-3 * (readable - x).norm()
    assert calls.called


@torch.no_grad()
def test_noiseless_samples_keep_their_digits(calls):
    A, x, y, _ = draw(shape=(100, 200), batch=(40,), snr=200).single()
    net = usbl.UnfoldedSBL.pretrained(A, 32)
    in_small_batches = torch.cat([net(part) for part in y.split(10)])
    assert not calls.called
    assert nmse_db(net(y), x) < min(nmse_db(in_small_batches, x) + 0.5, -120)
    assert calls.called


@torch.no_grad()
def test_recover_the_papers_algorithm_and_double_precision_are_not_rounded(calls):
    samples = draw(batch=(40,))
    usbl.recover(samples.single().A, samples.single().y)
    usbl.UnfoldedSBL(samples.single().A, 5)(samples.single().y)
    usbl.UnfoldedSBL.pretrained(samples.A)(samples.y)
    assert not calls.called
