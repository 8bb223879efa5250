"""The kernels that training differentiates give autograd's gradients of the readable layers."""

from unittest.mock import patch

import pytest
import torch

from tests.problems import EVERYTHING, SHAPES, draw, perturbed
from unfolded_sbl import fast
from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.fast.threads import THREADED_FROM
from unfolded_sbl.operators import Dense
from unfolded_sbl.training.module import Learner


def trial_of(*kind, batch=(19, 1), known=False, precision=torch.float64, **more):
    samples = draw(*kind, batch=batch, **more)
    samples = samples.single() if precision == torch.float32 else samples
    return Trial(Dense(samples.A), *samples[1:], known)


def learner(learn=EVERYTHING, **settings):
    model = Learner(3, list(learn), early_weight=1.0, **settings).double()
    perturbed(model.net, 0.01)
    return model


def gradients(model, trial, compiled, gain=1.0):
    allowed = fast.can_train if compiled else lambda *_: False
    with (
        patch.object(fast, "can_train", allowed),
        patch.object(fast, "estimates", wraps=fast.estimates) as kernels,
    ):
        loss = gain * model.average(model._run(trial)[0])
    assert kernels.called == compiled
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    return loss.detach(), *torch.autograd.grad(loss, trained)


def assert_as_autograd(model, trial, tolerance=1e-6, gain=1.0):
    ours, expected = (gradients(model, trial, compiled, gain) for compiled in (True, False))
    for actual, wanted in zip(ours, expected, strict=True):
        assert (actual - wanted).norm() <= tolerance * wanted.norm() + 1e-12


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("known", [False, True])
def test_every_shape_with_and_without_a_known_noise(shape, known):
    assert_as_autograd(learner(), trial_of(*SHAPES[shape], known=known))


@pytest.mark.parametrize("batch", [(1, 2), (5, 3)])
def test_complex_joint_samples(batch):
    assert_as_autograd(learner(), trial_of("iid", (21, 37), batch=batch, is_complex=True))


@pytest.mark.parametrize("learn", [["damping", "epsilon"], ["epsilon"]])
@pytest.mark.parametrize("normalize", [False, True])
def test_without_controllers(learn, normalize):
    assert_as_autograd(learner(learn, normalize=normalize), trial_of())


def test_single_precision():
    assert_as_autograd(learner().float(), trial_of(precision=torch.float32), 1e-2)


def test_each_signals_gradient_is_limited():
    model, trial = learner(), trial_of()
    assert_as_autograd(model, trial, gain=1e4)
    usual, huge = (gradients(model, trial, True, gain)[-1] for gain in (1, 1e4))
    assert huge.norm() < 1e3 * usual.norm()


def test_a_batch_in_parts_whatever_the_threads():
    model, trial = learner(), trial_of(batch=(3 * THREADED_FROM // 100 + 2, 1))
    assert_as_autograd(model, trial)
    before, results = torch.get_num_threads(), []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        results.append(gradients(model, trial, True))
    torch.set_num_threads(before)
    torch.testing.assert_close(*results)


def test_frozen_parameters():
    model = learner()
    model.net.layers[1].requires_grad_(False)
    assert_as_autograd(model, trial_of())


def test_what_the_kernels_cannot_differentiate_goes_to_autograd():
    net, trial = learner().net, trial_of()
    assert fast.can_train(net.layers, problem := net.pose(trial.batch()))
    with torch.autocast("cpu"):
        assert not fast.can_train(net.layers, problem)
    learned_matrix = trial._replace(operator=Dense(trial.operator.values.clone().requires_grad_()))
    assert not fast.can_train(net.layers, net.pose(learned_matrix.batch()))
    assert not fast.can_train(net.float().layers, problem)
