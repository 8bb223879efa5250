"""A formula that is compiled gives the values that torch gives."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

from tests.problems import draw, relative_error
from unfolded_sbl import UnfoldedSBL, recover
from unfolded_sbl.fast.axes import Program
from unfolded_sbl.fast.fused import Plan, fused_formulas
from unfolded_sbl.iteration.elementwise import elementwise, inner, summed
from unfolded_sbl.operators import DCT, Wavelet
from unfolded_sbl.synthetic import make_matrix


@elementwise
def elementary(positive, signed):
    return positive.log(), positive.sqrt(), signed.exp(), signed.sigmoid(), signed.tanh()


@elementwise
def mixed(rows, each, shared, number):
    curve = (rows * each - shared / number).clamp(min=each - 1).clamp(max=0.3)
    return 1 / (2 - curve), curve.square().mean(-1, keepdim=True), (-rows).sum(-1, keepdim=True)


@elementwise
def turned(first, second, gain):
    return gain * first - second, summed(inner(first, gain * second))


def counting_kernels():
    return patch.object(Plan, "run", autospec=True, side_effect=Plan.run)


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_are_good_to_rounding(dtype):
    positive = torch.logspace(-30, 30, 1001, dtype=dtype)[None, None]
    signed = torch.linspace(-10, 10, 1001, dtype=dtype)[None, None]
    with fused_formulas(), counting_kernels() as run:
        results = elementary(positive, signed)
    assert run.call_count == 1
    for result, expected in zip(results, elementary(positive.double(), signed.double())):
        error = (result - expected).abs() / expected.abs().clamp(min=1)
        assert error.max() < 4 * torch.finfo(dtype).eps


@torch.no_grad()
def test_a_sum_over_millions_keeps_its_digits():
    rows = torch.full((1, 1, 4_000_003), 0.1)
    with fused_formulas():
        *_, total = mixed(rows, torch.ones(1, 1, 1), torch.ones(()), 3)
    assert total.item() == pytest.approx(-400_000.3, rel=2e-5)


@pytest.mark.parametrize("entries", [1, 8, 11])
def test_every_kind_of_argument_and_gradients_by_torch(entries):
    shapes = (3, 1, entries), (3, 1, 1), (entries,)
    given = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    with fused_formulas(), counting_kernels() as run:
        assert all(result.requires_grad for result in mixed(*given, 3))
        with torch.no_grad():
            results = mixed(*given, 3)
    assert run.call_count == 1
    torch.testing.assert_close(results, mixed(*given, 3))


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
@pytest.mark.parametrize("entries", [1, 16, 21])
def test_views_and_broadcasts_of_any_kind(dtype, entries):
    torch.manual_seed(0)
    whole = torch.randn(3, 4, 2 * entries, dtype=dtype)
    firsts = whole[..., :entries], whole[..., ::2].conj(), whole[:, :1, entries:].expand(3, 4, -1)
    gains = whole.real[:, :1, :entries], whole.real[:1, :, :1], whole.real[0, 0, 0]
    for first, gain in zip(firsts * 2, gains + gains[::-1]):
        second = whole[0, 0, entries:]
        with fused_formulas(), counting_kernels() as run:
            results = turned(first, second, gain)
        assert run.call_count == 1
        torch.testing.assert_close(results, turned(first, second, gain))


@torch.no_grad()
def test_what_a_kernel_cannot_take_goes_to_torch():
    rows = torch.rand(2, 1, 5)
    with fused_formulas(), counting_kernels() as run:
        assert turned(rows, rows.double(), 2)[0].equal(2 * rows - rows.double())
        assert turned(rows[:0], rows[:0], 2)[1].shape == (0, 1, 1)
        with pytest.raises(RuntimeError, match="must match"):
            turned(rows, rows[..., :3], 2)
    assert run.call_count == 0


@torch.no_grad()
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("basis", "is_compiled"),
    [
        (Wavelet((64, 32), "haar", 6), True),
        (Wavelet((33, 77), "db4", 7), True),
        (Wavelet((130, 49), "coif17", 2), True),
        (Wavelet((3, 21, 18), "sym5", 3), True),
        (Wavelet((1, 40, 2, 17), "db2"), True),
        (Wavelet((40, 40), levels=0), False),
        (Wavelet(2000), False),
        (DCT((40, 40)), False),
    ],
    ids=str,
)
def test_bases_are_the_same_when_compiled(basis, is_compiled, dtype):
    torch.manual_seed(0)
    x = torch.randn(3, 5, 2 * basis.shape[1], dtype=dtype)[..., ::2].conj()
    counting = patch.object(Program, "__call__", autospec=True, side_effect=Program.__call__)
    with fused_formulas(), counting as run:
        results = basis(x), basis.adjoint(x), basis(x[0, 0]), basis(x[:0])
    assert run.call_count == 3 * is_compiled
    torch.testing.assert_close(results, (basis(x), basis.adjoint(x), basis(x[0, 0]), x[:0]))


@pytest.mark.parametrize("posterior", ["cholesky", "cg"])
@pytest.mark.parametrize("case", ["real", "complex and joint", "groups on a grid"])
@pytest.mark.parametrize("shape", [(60, 100), (100, 60)])
def test_the_other_posteriors_are_the_same_without_gradients(posterior, case, shape):
    batch = 5, 3 if "joint" in case else 1
    A, _, y, _ = draw(shape=shape, batch=batch, is_complex="complex" in case)
    structure = {"grid": (2, A.shape[1] // 2), "groups": 2} if "grid" in case else {}
    net = UnfoldedSBL.pretrained(A, 5, joint=True, posterior=posterior, **structure)
    with counting_kernels() as run:
        readable = net(y).detach()
        assert run.call_count == 0
        with torch.no_grad():
            assert relative_error(net(y), readable) < 1e-9
        assert run.call_count > 0


@pytest.mark.parametrize(("joint", "groups"), [(1, None), (3, None), (1, 2)])
def test_probabilities_are_the_same_without_a_compiler(joint, groups, monkeypatch):
    A, _, y, _ = draw(batch=(5, joint), is_complex=joint > 1)
    net = UnfoldedSBL.pretrained(A, 10, joint=True, posterior="utamp", groups=groups)
    with counting_kernels() as run:
        fused = net.infer(y).probability
    assert run.call_count > 0
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    torch.testing.assert_close(fused, net.infer(y).probability)


@pytest.mark.parametrize(("family", "noise"), [("blur", None), ("array", 1e-4)])
def test_the_search_is_the_same_without_a_compiler(family, noise, monkeypatch):
    rng = np.random.default_rng(0)
    A = make_matrix(rng, family, (32, 32 if family == "blur" else 96)).numpy()
    x = rng.normal(size=(6, A.shape[1])) * (rng.random((6, A.shape[1])).argsort() < 3)
    y = x @ A.T + 0.01 * rng.normal(size=(6, 32))
    fused = recover(A, y, noise_variance=noise)
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    readable = recover(A, y, noise_variance=noise)
    assert relative_error(fused.x, readable.x) < 1e-4
    np.testing.assert_allclose(fused.probability, readable.probability, atol=1e-4)
