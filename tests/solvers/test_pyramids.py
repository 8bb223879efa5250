"""Wavelets that a user's own operator hides."""

import numpy as np
import pytest
import pywt
import torch
from scipy.sparse.linalg import LinearOperator

import unfolded_sbl as usbl
from tests.problems import relative_error
from unfolded_sbl.operators import PartialFourier, Wavelet
from unfolded_sbl.solvers import pyramids

SHAPE, LEVELS = (96, 128), 3
IMAGE = pywt.data.camera()[:384].reshape(96, 4, 128, 4).mean((1, 3))
RADIUS = np.hypot(np.fft.fftfreq(96)[:, None], np.fft.fftfreq(128))
MASK = np.random.default_rng(0).random(SHAPE) < 3 * (1 - RADIUS) ** 6
ORDERS = {
    "nested": (pywt.coeffs_to_array, pywt.array_to_coeffs),
    "in turn": (pywt.ravel_coeffs, pywt.unravel_coeffs),
}


def by_hand(order):
    """The operator, and the way from its x to the image."""
    pack, unpack = ORDERS[order]
    packed, *places = pack(pywt.wavedec2(IMAGE, "db4", "periodization", LEVELS))

    def image(x):
        bands = unpack(x.reshape(packed.shape), *places, "wavedec2")
        return pywt.waverec2(bands, "db4", "periodization")

    def adjoint(y):
        spectrum = np.zeros(SHAPE, complex)
        spectrum[MASK] = y
        filled = np.fft.ifft2(spectrum, norm="ortho")
        return pack(pywt.wavedec2(filled, "db4", "periodization", LEVELS))[0]

    shape = (MASK.sum(), MASK.size)
    return LinearOperator(shape, lambda x: measured(image(x)), adjoint, dtype=complex), image


def measured(image):
    return np.fft.fft2(image, norm="ortho")[MASK]


@pytest.mark.parametrize(
    "order, known",
    [("nested", {}), ("nested", {"grid": SHAPE}), ("in turn", {}), ("in turn", {"real": True})],
)
def test_they_are_solved_as_in_the_basis(order, known):
    (A, image), basis, y = by_hand(order), Wavelet(SHAPE, "db4", LEVELS), measured(IMAGE)
    hidden = usbl.recover(A, y, **known)
    shown = usbl.recover(PartialFourier(SHAPE, MASK) @ basis, y)
    expected = basis(shown.x).reshape(SHAPE).numpy()
    assert relative_error(image(hidden.x), expected) < 0.01 * relative_error(expected, IMAGE)
    for name in ("variance", "probability"):
        bands = (image(getattr(hidden, name)).ravel(), basis(getattr(shown, name)))
        assert relative_error(*bands) < 0.01


def test_each_sample_is_read_on_its_own():
    (A, _), rng = by_hand("nested"), np.random.default_rng(0)
    spikes = rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.01)
    y = np.stack([A @ spikes, measured(IMAGE), 0 * measured(IMAGE), 1e20 * measured(IMAGE[::-1])])
    for together, each in zip(usbl.recover(A, y).x, y):
        alone = usbl.recover(A, each).x
        assert np.linalg.norm(together - alone) <= 1e-4 * np.linalg.norm(alone)


@pytest.mark.parametrize("kind", ["pixels", "noise", "a sequence's wavelets", "a prime length"])
def test_other_things_are_no_pyramid(kind):
    rng = np.random.default_rng(0)
    values = {
        "pixels": IMAGE.ravel(),
        "noise": rng.normal(size=4096),
        "a sequence's wavelets": Wavelet(4096).adjoint(rng.normal(size=4096).cumsum()),
        "a prime length": rng.normal(size=4099) / np.arange(1, 4100),
    }[kind]
    assert pyramids._found_in(torch.as_tensor(values).square()) is None
