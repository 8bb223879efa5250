import math

import numpy as np
import pytest
import torch

from unfolded_sbl.evaluation.scenario import Scenario
from unfolded_sbl.training.loss import layer_weights, mean_towards_worst, signal_losses
from unfolded_sbl.training.module import Learner

TRIAL = Scenario(shape=(20, 40)).draw(np.random.default_rng(0), 4)


def test_layer_weights():
    assert layer_weights(16, 0).tolist() == [0] * 15 + [1]
    even = layer_weights(32, 1)
    assert even.sum() == pytest.approx(1)
    assert even[0] == 0 and even[8:].tolist() == pytest.approx([float(even[-1])] * 24)


def losses_of(errors, calibrate, overstated=0.0):
    """The loss of layers with these relative errors, whose variances are e^overstated too large."""
    problem = TRIAL.problem(normalize=True)
    x, noise = TRIAL.x / problem.units, TRIAL.noise_variance[..., None] / problem.scale**2
    states = [
        problem.start()._replace(
            x=(1 + error) * x,
            variance=math.exp(overstated) * (error * x) ** 2,
            noise_variance=noise,
        )
        for error in errors
    ]
    return signal_losses(states, problem, TRIAL, 0, calibrate).tolist()


def test_the_loss_is_each_signals_log_nmse():
    assert losses_of([0.5, 0.1], False, 3) == pytest.approx([math.log(0.01)] * 4, abs=1e-4)


def test_calibration_costs_nothing_when_honest_and_steady():
    honest = losses_of([0.5, 0.1], True)
    assert honest == pytest.approx([math.log(0.01)] * 4, abs=1e-4)
    assert min(losses_of([0.5, 0.1], True, 3)) > max(honest) + 0.1
    assert min(losses_of([0.5, 0.1], True, -3)) > max(honest) + 0.1
    assert min(losses_of([0.01, 0.1], True)) > max(honest) + 0.1


def test_the_mean_leans_to_the_worst_signal_but_is_not_taken_over():
    losses = torch.tensor([0.0] * 31 + [100.0], requires_grad=True)
    mean_towards_worst(losses).backward()
    assert losses.grad.sum() == pytest.approx(1)
    assert 2 / 32 < losses.grad[-1] < 1 / 4


def test_one_signal_cannot_dominate_a_controllers_gradient():
    controller = Learner(2, ["gains"]).net.layers[0].gains.controller
    features = torch.zeros(4, 1, controller.first.in_features)
    output = controller(features, torch.zeros(controller.first.out_features))
    output[:, 0, 0].backward(torch.tensor([1e6, torch.nan, 0.1, 0.0]))
    assert controller.last.bias.grad[0] == pytest.approx(1 / 4 + 0.1)
