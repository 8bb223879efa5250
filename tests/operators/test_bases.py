"""The bases against PyWavelets and SciPy, and layouts against loops."""

import sys

import numpy as np
import pytest
import pywt
import scipy.fft
import torch

from tests.problems import relative_error
from unfolded_sbl.operators import DCT, Layout, Wavelet

rng = np.random.default_rng(0)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("shape", "name", "levels"),
    [
        ((1024,), "db4", None),
        ((8,), "db4", 3),
        ((880,), "coif17", 2),
        ((144, 176), "sym5", 4),
        ((8, 132, 12), "haar", 2),
    ],
)
def test_wavelets_equal_pywavelets(shape, name, levels):
    signal = rng.normal(size=shape) + 1j * rng.normal(size=shape)
    expected = pywt.ravel_coeffs(pywt.wavedecn(signal, name, "periodization", levels))[0]
    basis = Wavelet(shape, name, levels)
    assert relative_error(basis.adjoint(signal.ravel()), expected) < 1e-12
    assert relative_error(basis(expected), signal.ravel()) < 1e-9


@pytest.mark.parametrize("shape", [(33, 33), (261,), (3, 131), (1, 9), (5, 3, 7), (1,)])
def test_wavelets_of_any_size_are_orthonormal(shape):
    basis = Wavelet(shape, "db2")
    identity = torch.eye(basis.shape[0], dtype=torch.float64)
    columns = basis(identity)
    assert relative_error(basis.adjoint(columns), identity) < 1e-12
    assert relative_error(basis.adjoint(identity), columns.T) < 1e-12
    assert basis.layout.size == len(identity)


@pytest.mark.parametrize("shape", [(7,), (6, 9), (3, 4, 5)])
def test_dct_equals_scipy(shape):
    x = rng.normal(size=(2, *shape)) + 1j * rng.normal(size=(2, *shape))
    signal = scipy.fft.idctn(x, axes=range(1, x.ndim), norm="ortho").reshape(2, -1)
    assert relative_error(DCT(shape)(x.reshape(2, -1)), signal) < 1e-12
    assert relative_error(DCT(shape).adjoint(signal), x.reshape(2, -1)) < 1e-12
    assert DCT(shape).layout.bands == (shape,)


@pytest.mark.parametrize("basis", [Wavelet((5, 130)), DCT((3, 4))], ids=repr)
def test_bases_have_gradients_and_keep_their_precision(basis):
    x = torch.randn(2, basis.shape[1], dtype=torch.complex128, requires_grad=True)
    for product in (basis, basis.adjoint):
        assert torch.autograd.gradcheck(product, [x], fast_mode=True)
        assert relative_error(torch.func.vmap(product)(x), product(x)) < 1e-12
        with torch.autocast("cpu", torch.bfloat16):
            assert relative_error(product(x.real.float()), product(x.real)) < 1e-5
        assert product(x[:0]).shape == x[:0].shape


@pytest.mark.parametrize("include_self", [False, True])
@pytest.mark.parametrize("radius", [0, 1, 2, 5, 11])
@pytest.mark.parametrize("bands", [((30,),), ((1, 1), (4, 7), (4, 7), (9, 1)), ((3, 4, 5),)])
def test_local_mean_equals_a_loop(bands, radius, include_self):
    layout = Layout(bands)
    values = np.exp(20 * rng.normal(size=layout.size))  # faint entries beside huge ones
    expected = []
    for band in layout.split(torch.tensor(values)):
        places = np.array(list(np.ndindex(band.shape)))
        for place in places:
            distance = abs(places - place).max(1)
            near = (distance <= radius) & (include_self | (distance > 0))
            expected.append(band.numpy().ravel()[near].sum() / max(near.sum(), 1))
    ours = layout.local_mean(torch.tensor(values).expand(2, -1), radius, include_self)
    np.testing.assert_allclose(ours[1], expected, rtol=1e-12)


def test_band_means_and_parents():
    layout = Wavelet(8, "haar").layout
    assert layout.band_mean(torch.arange(8.0)).tolist() == [0, 1, 2.5, 2.5, 5.5, 5.5, 5.5, 5.5]
    assert layout.of_parent(torch.arange(8)).tolist() == [0, 1, 1, 1, 2, 2, 3, 3]

    # A Haar wavelet lies inside its parent.
    basis = Wavelet((8, 16), "haar")
    covers = basis.matrix().T.abs() > 1e-6
    parent = basis.layout.of_parent(torch.arange(128))
    assert (covers <= covers[parent]).all()
    assert (parent[32:] < 32).all()
    assert Wavelet((33, 35)).layout.of_parent(torch.arange(33 * 35)).max() < 17 * 18


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Wavelet(64, "bior2.2"), "orthonormal.*db1"),
        (lambda: Wavelet(64, levels=7), "up to 6"),
        (lambda: Wavelet(64, levels=1.5), "whole number"),
        (lambda: Wavelet((8, 0)), "positive length"),
        (lambda: DCT(()), "positive length"),
        (lambda: DCT((4, 4))(np.ones((4, 4))), "16 columns"),
    ],
)
def test_bad_bases_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "pywt", None)
    with pytest.raises(ImportError, match=r"unfolded-sbl\[wavelets\]"):
        Wavelet(8)
