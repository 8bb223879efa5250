import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import draw, relative_error
from unfolded_sbl.synthetic import FAMILIES, draw_mix, make_matrix, make_signals, random_stream


def matrix(family, parameter=None, shape=(40, 60), is_complex=False):
    return make_matrix(random_stream(0, "test"), family, shape, parameter, is_complex).numpy()


@pytest.mark.parametrize("is_complex", [False, True])
def test_families_have_their_defining_property(is_complex):
    options = {"is_complex": is_complex}
    singular_values = np.linalg.svd(matrix("ill_conditioned", 1e3, **options), compute_uv=False)
    np.testing.assert_allclose(singular_values[:-1] / singular_values[1:], 1e3 ** (1 / 39))
    assert np.linalg.matrix_rank(matrix("low_rank", 0.3, **options)) == 18
    shifted = matrix("nonzero_mean", 2, **options)
    assert (shifted.mean(), shifted.var() * 60) == pytest.approx((2, 1), abs=0.1)
    A = matrix("correlated", 0.7, (300, 400), **options)
    for product in (A[1:] * A[:-1].conj(), A[:, 1:] * A[:, :-1].conj()):
        assert product.mean() / np.mean(np.abs(A) ** 2) == pytest.approx(0.7, abs=0.03)
    np.testing.assert_allclose(np.abs(matrix("signs", **options)), 60**-0.5)
    dct = matrix("partial_dct", **options)
    np.testing.assert_allclose(dct @ dct.conj().T, np.eye(40), atol=1e-12)
    assert all(np.iscomplexobj(matrix(family, **options)) == is_complex for family in FAMILIES)


@pytest.mark.parametrize("is_complex", [False, True])
def test_density_power_and_snr(is_complex):
    A, x, y, noise = draw(batch=(2000,), snr=20, is_complex=is_complex)
    clean, w = x @ A.T, y - x @ A.T
    assert (x != 0).double().mean() == pytest.approx(0.1, rel=0.03)
    assert x[x != 0].abs().square().mean() == pytest.approx(1, rel=0.03)
    assert clean.norm() / w.norm() == pytest.approx(10, rel=0.02)
    assert w.abs().square().mean() == pytest.approx(noise.mean().item(), rel=0.03)


def test_joint_signals_share_a_support_that_is_never_empty():
    support = make_signals(random_stream(0, "test"), (50, 3, 20), 0.01) != 0
    assert support.any(-1).all() and support.equal(support[:, :1].expand_as(support))


def test_each_split_and_position_has_its_own_problems():
    keys = [
        ("train", 0),
        ("train", 1),
        ("train", 0, 1),
        ("validation", 0),
        ("test", 0),
        ("train", 0),
    ]
    sums = [complex(draw_mix(random_stream(0, *key), 1000).A.sum()) for key in keys]
    assert len(set(sums)) == 5 and sums[0] == sums[-1]


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_oracle_is_the_posterior_mean_on_the_support(is_complex):
    A, x, y, noise = draw(snr=5, is_complex=is_complex)
    estimates = usbl.baselines.support_oracle(A, y, x != 0, noise).x
    for estimate, signal, sample, variance in zip(estimates, x, y, noise):
        kept = A * (signal != 0)
        expected = kept.mH @ torch.linalg.solve(kept @ kept.mH + variance * torch.eye(60), sample)
        assert relative_error(estimate, expected) < 1e-6


def test_bad_families_are_named():
    with pytest.raises(ValueError, match="'toeplitz'.*iid"):
        matrix("toeplitz")
    with pytest.raises(ValueError, match="κ"):
        matrix("ill_conditioned", 0.5)
