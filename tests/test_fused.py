"""A formula that is compiled gives the values and the gradients that torch gives."""

import pytest
import torch

from tests.problems import EVERYTHING, draw, perturbed, relative_error
from unfolded_sbl import UnfoldedSBL
from unfolded_sbl.fast.fused import fused_formulas
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.elementwise import elementwise


@elementwise
def elementary(positive, signed):
    return positive.log(), positive.sqrt(), signed.exp(), signed.sigmoid(), signed.tanh()


@elementwise
def mixed(rows, each, shared, number):
    curve = (rows * each - shared / number).clamp(min=each - 1).clamp(max=0.3)
    return 1 / (2 - curve), curve.square().mean(-1, keepdim=True), (-rows).sum(-1, keepdim=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_elementary_functions_are_good_to_rounding(dtype):
    positive = torch.logspace(-30, 30, 1001, dtype=dtype)[None, None].requires_grad_()
    signed = torch.linspace(-10, 10, 1001, dtype=dtype)[None, None]
    with fused_formulas():
        results = elementary(positive, signed)
    assert "Fused" in results[0].grad_fn.name()
    for result, expected in zip(results, elementary(positive.double(), signed.double())):
        error = (result - expected).abs() / expected.abs().clamp(min=1)
        assert error.max() < 4 * torch.finfo(dtype).eps


def test_a_sum_over_millions_keeps_its_digits():
    rows = torch.full((1, 1, 4_000_003), 0.1)
    with fused_formulas():
        *_, total = mixed(rows, torch.ones(1, 1, 1), torch.ones(()), 3)
    assert total.item() == pytest.approx(-400_000.3, rel=2e-5)


@pytest.mark.parametrize("entries", [1, 8, 11])
def test_gradients_of_every_kind_of_argument(entries):
    shapes = (3, 1, entries), (3, 1, 1), (entries,)
    given = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    with fused_formulas():
        results = mixed(*given, 3)
        assert torch.autograd.gradcheck(lambda *tensors: mixed(*tensors, 3), given)
    torch.testing.assert_close(results, mixed(*given, 3))


@pytest.mark.parametrize("case", ["real", "complex and joint", "positive groups"])
def test_a_networks_gradients(case):
    A, x, y, _ = draw(batch=(5, 3 if "joint" in case else 1), is_complex="complex" in case)
    structure = {"positive": True, "groups": 2} if "positive" in case else {}
    net = perturbed(UnfoldedSBL(A.requires_grad_(), 4, EVERYTHING, True, **structure), 0.01)

    def gradients():
        state = net.last_state(net.pose(Batch.of(A, y, joint=True).knowing(net.structure)))
        loss = (state.x - x).abs().square().sum() + state.variance.log().mean()
        return torch.autograd.grad(loss, [A, *net.parameters()])

    with fused_formulas():
        fused = gradients()
    for ours, expected in zip(fused, gradients()):
        assert (ours - expected).norm() <= 1e-9 * expected.norm()
    assert relative_error(fused[0], gradients()[0]) > 0
