"""Either factorisation gives orthogonal rows, to the digits that the algorithm needs."""

import pytest
import torch

from tests.problems import draw, relative_error
from unfolded_sbl.operators import Dense


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("condition", [3, 25, 40, 1e3, 1e8])
def test_the_svd_is_used_only_where_the_gram_matrix_is_unsafe(condition, is_complex, monkeypatch):
    A = draw("ill_conditioned", (60, 100), parameter=condition, is_complex=is_complex).A
    svd, calls = torch.linalg.svd, []
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    transform = Dense(A).transform(torch.float64, normalize=False)
    assert bool(calls) == (condition > 30)
    singular = torch.linalg.svdvals(A)
    torch.testing.assert_close(transform.spectrum.sqrt(), singular, rtol=1e-14 * condition, atol=0)
    rows = transform.Phi / singular[:, None]
    assert (rows @ rows.mH - torch.eye(60)).abs().max() < 5e-14 * condition
    assert relative_error(transform.U @ transform.Phi, A) < 1e-14


@pytest.mark.parametrize("size", [1e-20, 1e-12, 1e17])
def test_units_whose_squares_leave_single_precision(size):
    A = draw().A.float()
    rows = Dense(size * A).transform(torch.float32, normalize=False).Phi / size
    assert relative_error(rows @ rows.T, torch.linalg.svdvals(A).square().diag()) < 1e-5
