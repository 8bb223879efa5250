"""Complex entries that keep to a line: against real linear algebra, and on images."""

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import nmse_db, relative_error
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Layout, PartialFourier, Wavelet
from unfolded_sbl.posteriors import cg, noncircular, products
from unfolded_sbl.priors import local, phases


def posterior_of_parts(A, y, g, circularity, noise):
    """The mean and the variances of x, from the covariance of its real and imaginary parts."""
    c, parts = g * circularity, np.block([[A.real, -A.imag], [A.imag, A.real]])
    prior = np.block([[*map(np.diag, (g + c.real, c.imag))], [*map(np.diag, (c.imag, g - c.real))]])
    covariance = np.linalg.inv(parts.T @ parts / noise + np.linalg.inv(prior))
    mean = covariance @ parts.T @ np.r_[y.real, y.imag] / noise
    return [1, 1j] @ mean.reshape(2, -1), covariance.diagonal().reshape(2, -1).mean(0)


def random_prior(N):
    rng = np.random.default_rng(0)
    circularity = 0.9 * rng.random(N) * np.exp(2j * np.pi * rng.random(N))
    return np.exp(rng.normal(size=N)), np.r_[0, -0.9, circularity[2:]]


def as_sample(values):
    return torch.tensor(values).reshape(1, 1, -1)


def test_enough_steps_give_the_exact_posterior(monkeypatch):
    monkeypatch.setattr(cg, "TOLERANCE", 0)
    A, y = (np.random.default_rng(1).normal(size=(*n, 2)) @ [1, 1j] for n in ((200, 400), (200,)))
    problem, (g, circularity) = products.pose(Batch.of(A, y)), random_prior(400)
    guess, noise = local.start(problem).guess, as_sample(np.array(0.1))
    for _ in range(4):
        q, tau_q, d, *_ = noncircular.posterior(
            problem, as_sample(g), noise, guess, as_sample(circularity), most_steps=150
        )
        guess = guess._replace(q=q, tau_q=tau_q, d=d)
    x, slope = phases.shrunk(q[:, :1], d, as_sample(circularity))

    A, r = A / np.linalg.norm(A, axis=0), problem.r.flatten().numpy()
    mean, variance = posterior_of_parts(A, r, g, circularity, 0.1)
    assert relative_error(x.flatten(), mean) < 1e-4
    assert 0.8 < (slope * tau_q).sum() / variance.sum() < 1.25


def test_shrinking_is_the_posterior_of_one_measurement():
    (g, circularity), q = random_prior(20), np.exp(1j * np.arange(20))
    x, slope = phases.shrunk(*map(torch.tensor, (q, g / (g + 0.7), circularity)))
    mean, variance = posterior_of_parts(np.eye(20), q, g, circularity, 0.7)
    assert relative_error(x, mean) < 1e-12 and relative_error(0.7 * slope, variance) < 1e-12


@pytest.mark.parametrize("kind", ["smooth", "random", "different in each snapshot"])
def test_a_line_is_forecast_only_where_neighbours_share_it(kind):
    rng, ramp = np.random.default_rng(0), np.linspace(0, 6, 4000)
    others = {"random": 7 * rng.random((2, 4000)), "smooth": np.array([ramp, ramp])}
    angles = others.get(kind, np.array([ramp, ramp + np.pi / 2]))
    q = torch.tensor(rng.normal(size=(1, 1, 4000)) * np.exp(1j * angles))
    one = torch.ones(1, 1, 4000, dtype=torch.float64)
    told = phases.forecast(Layout.of(4000), (2, 16), q, 0.01 * one, 0.99 * one).flatten()
    expected = phases.SUREST * np.exp(2j * ramp) * (kind == "smooth")
    assert np.mean(abs(told.numpy() - expected)) < 0.05


def test_a_smooth_phase_is_worth_a_decibel_and_a_half(monkeypatch):
    image = pytest.importorskip("pywt.data").camera().reshape(128, 4, 128, 4).mean((1, 3))
    u, radius = np.linspace(-1, 1, 128), np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    mask = np.random.default_rng(0).random((128, 128)) < 0.1 + (0.12 / (radius + 1e-9)) ** 2
    basis = Wavelet(image.shape)
    A = PartialFourier(image.shape, mask) @ basis
    x = basis.adjoint((image * np.exp(2j * (u**2 + u[:, None]))).ravel())
    result = usbl.recover(A, A(x))
    monkeypatch.setattr(phases, "forecast", lambda layout, radii, q, *_: 0 * q)
    assert nmse_db(result.x, x) < nmse_db(usbl.recover(A, A(x)).x, x) - 1.5
    assert result.status == usbl.Status.CONVERGED
    assert 0.5 < result.variance.sum() / (result.x - x).abs().square().sum() < 2
