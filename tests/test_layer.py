"""Untrained, the layers are the paper's algorithm."""

import numpy as np
import pytest
import torch
from scipy.special import digamma

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, SHAPES, draw, perturbed, relative_error
from tests.reference import algorithm_3
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.problem import Problem

LEARN = [(), *[(name,) for name in EVERYTHING], ("damping", "epsilon"), EVERYTHING]


@pytest.mark.parametrize("learn", LEARN, ids="+".join)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("case", SHAPES)
def test_every_untrained_layer_equals_algorithm_3(case, is_complex, learn):
    A, _, y, _ = draw(*SHAPES[case], batch=(2,), is_complex=is_complex)
    net = usbl.UnfoldedSBL(A, 20, learn)
    expected = [algorithm_3(A.numpy(), sample.numpy(), 20) for sample in y]
    for t, state in enumerate(net.states(Problem.of(Batch.of(A, y), normalize=False))):
        for i, history in enumerate(expected):
            assert relative_error(state.x[i, 0], history[t]["x"]) < 1e-9
    result = net.infer(y)
    for name, value in expected[1][-1].items():
        assert relative_error(getattr(result, name)[1], value) < 1e-9


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("case", SHAPES)
def test_single_precision_follows_algorithm_3(case, is_complex):
    samples = draw(*SHAPES[case], is_complex=is_complex)
    A, _, y, _ = samples.single()
    x = usbl.UnfoldedSBL(A, 20)(y)
    assert x.dtype == y.dtype
    expected = algorithm_3(samples.A.numpy(), samples.y[0].numpy(), 20)[-1]["x"]
    assert relative_error(x[0], expected) < 1e-3


@pytest.mark.parametrize("options", [{}, {"noise_variance": 1e-3}, {"epsilon": 0.3}], ids=str)
@pytest.mark.parametrize("is_complex", [False, True])
def test_joint_samples_known_noise_and_fixed_epsilon(is_complex, options):
    A, _, y, _ = draw(*SHAPES["tall"], batch=(2, 3), is_complex=is_complex)
    result = usbl.utamp_sbl(A, y, max_iter=12, tol=0, joint=True, **options)
    for name, value in algorithm_3(A.numpy(), y[1].numpy(), 12, **options)[-1].items():
        actual = getattr(result, name)[1]
        assert relative_error(actual, np.broadcast_to(value, actual.shape)) < 1e-9


@pytest.mark.parametrize("depth", [2, 5, 30])
def test_iterative_epsilon_solves_the_papers_equation(depth):
    A, _, y, _ = draw()
    before, after = (
        usbl.UnfoldedSBL(A, n, epsilon="iterative").infer(y.numpy()) for n in (depth - 1, depth)
    )
    eps, old, gamma = after.epsilon, before.epsilon, after.precision
    g = np.log(gamma).mean(-1) - digamma(eps) + np.log(eps / gamma.mean(-1))
    assert np.abs(g + digamma(old + 0.5) - np.log(old + 0.5)).max() < 1e-10


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("shape", [(5, 8), (8, 5)])
@pytest.mark.parametrize("normalize", [False, True])
def test_gradcheck(shape, is_complex, normalize):
    A, _, y, _ = draw(shape=shape, batch=(2,), density=0.3, is_complex=is_complex)
    net = perturbed(usbl.UnfoldedSBL(A, 4, EVERYTHING, normalize))
    directions = {name: torch.randn_like(value) for name, value in net.named_parameters()}

    def output(y, steps):
        moved = {
            name: value + step * directions[name]
            for (name, value), step in zip(net.named_parameters(), steps)
        }
        return torch.func.functional_call(net, moved, (y,))

    steps = torch.zeros(len(directions), dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(output, (y.requires_grad_(), steps), fast_mode=True)


def test_damping_and_offsets_have_a_gradient_at_their_start_values():
    A, x, y, _ = draw()
    net = usbl.UnfoldedSBL(A, 5)
    (net(y) - x).square().sum().backward()
    assert all((parameter.grad != 0).all() for parameter in net.parameters())
    assert not list(usbl.UnfoldedSBL(A, 5, learn=()).parameters())


@pytest.mark.parametrize("learn", [("damping", "epsilon"), ("gains",), ("prior",), EVERYTHING])
@pytest.mark.parametrize("signs", ["plus", "minus", "mixed"])
@pytest.mark.parametrize("grad", [False, True])
def test_output_is_finite_with_extreme_parameters(learn, signs, grad):
    A, _, y, _ = draw("ill_conditioned").single()
    net = usbl.UnfoldedSBL(A, 32, learn, normalize=True)
    for parameter in net.parameters():
        sign = {"plus": 1, "minus": -1, "mixed": torch.randn_like(parameter).sign()}[signs]
        parameter.data.zero_().add_(1e3 * sign)
    with torch.set_grad_enabled(grad):
        assert net(y).isfinite().all()
