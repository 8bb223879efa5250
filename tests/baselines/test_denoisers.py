import numpy as np
import pytest
import torch

from unfolded_sbl.baselines import BernoulliGaussian, Gaussian, SoftThreshold

TAU = 0.3
FIELDS = pytest.mark.parametrize("q", [0.2, -1.7, 0.1 + 0.2j, 1.2 - 0.9j])


def denoise(denoiser, q):
    x, variance = denoiser(torch.from_numpy(np.array([[q]])), torch.tensor([[TAU]], dtype=float))
    return x.item(), variance.item()


def grid_for(q):
    line = np.linspace(-7, 7, 561)
    return (line[:, None] + 1j * line).ravel() if isinstance(q, complex) else line


def exponent(deviation, variance):
    return np.abs(deviation) ** 2 / (variance if np.iscomplexobj(deviation) else 2 * variance)


@FIELDS
@pytest.mark.parametrize(
    "denoiser", [Gaussian(mean=0.5, variance=2), BernoulliGaussian(0.2, mean=0.5, variance=2)]
)
def test_mmse_denoisers_match_numerical_integration(denoiser, q):
    x, density = grid_for(q), getattr(denoiser, "density", 1)
    prior = np.exp(-exponent(x - 0.5, 2))
    prior *= density / prior.sum()
    prior[np.abs(x).argmin()] += 1 - density
    posterior = prior * np.exp(-exponent(x - q, TAU))
    mean = np.average(x, weights=posterior)
    variance = np.average(np.abs(x - mean) ** 2, weights=posterior)
    assert denoise(denoiser, q) == pytest.approx((mean, variance), rel=1e-4)


@FIELDS
def test_the_soft_threshold_is_the_map_estimate_with_its_slope(q):
    denoiser, x = SoftThreshold(2), grid_for(q)
    estimate, variance = denoise(denoiser, q)
    assert estimate == pytest.approx(x[(2 * np.abs(x) + exponent(x - q, TAU)).argmin()], abs=0.02)
    steps = [1e-7, 1e-7j] if isinstance(q, complex) else [1e-7]
    slopes = [((denoise(denoiser, q + step)[0] - estimate) / step).real for step in steps]
    assert variance == pytest.approx(TAU * np.mean(slopes), abs=1e-5)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: Gaussian(variance=0), "variance"),
        (lambda: BernoulliGaussian(10), "density"),
        (lambda: SoftThreshold(-1), "rate"),
    ],
)
def test_impossible_priors_are_refused(build, name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        build()
