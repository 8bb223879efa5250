"""The matrix-free layer on photographs with little or no noise, where its systems are stiff."""

import numpy as np
import pytest
import pywt
import torch

import unfolded_sbl as usbl
from tests.problems import nmse_db
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Function, PartialFourier, Wavelet
from unfolded_sbl.posteriors import products

SIDE = 64
BASIS, PLACES = Wavelet((SIDE, SIDE), "db4", 2), np.linspace(-1, 1, SIDE)
RADIUS = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))


def photograph_with_a_phase():
    image = pywt.data.camera().reshape(SIDE, 8, SIDE, 8).mean((1, 3))
    return BASIS.adjoint((image * np.exp(2j * (PLACES**2 + PLACES[:, None]))).ravel())


def through_coils(mask, count=8, inside=True):
    coils = 1.7 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / ((PLACES[:, None] + 1j * PLACES).ravel() - coils[:, None])
    maps = torch.tensor(inside * maps / np.linalg.norm(maps, axis=0)).cfloat()
    fourier = PartialFourier(mask.shape, mask)
    sensing = Function(
        lambda x: fourier(maps * x[:, None]).flatten(1),
        lambda y: (maps.conj() * fourier.adjoint(y.unflatten(1, (count, -1)))).sum(1),
        (count * mask.sum(), mask.size),
    )
    return sensing @ BASIS


def test_noiseless_coils_are_not_handed_to_endless_least_squares():
    mask = np.random.default_rng(0).random(RADIUS.shape) < (1 - RADIUS / 0.72) ** 2
    A, x = through_coils(mask), photograph_with_a_phase()
    assert A.shape[0] > 1.5 * A.shape[1]
    result = usbl.recover(A, A(x))
    assert result.status == usbl.Status.CONVERGED
    assert (result.x - x).norm() ** 2 < 2 * result.variance.sum() < 1e-2 * x.norm() ** 2


def test_one_small_gain_does_not_end_conjugate_gradients():
    """A layer that stops there hardly moves x, which then passes for settled."""
    rng, x = np.random.default_rng(2), photograph_with_a_phase()
    A = through_coils((rng.random((2, SIDE, SIDE))[1] < 0.45) | (RADIUS < 0.06))
    y = A(x) + 0.003 * A(x).std() * torch.tensor(rng.normal(size=(A.shape[0], 2)) @ [1, 1j])
    result = usbl.recover(A, y)
    with torch.no_grad():
        longer = usbl.UnfoldedSBL.pretrained(A, 24, posterior="cg")(y)
    assert nmse_db(result.x, x) < min(nmse_db(longer, x) + 1, -41)


def test_a_noiseless_image_does_not_drift_in_the_null_space():
    steps, angles = np.arange(-63, 63, 0.5)[:, None], np.pi * np.arange(32) / 32
    mask = np.zeros((128, 128), bool)
    mask[*np.rint([steps * np.sin(angles), steps * np.cos(angles)]).astype(int)] = True
    basis = Wavelet(mask.shape, "db4", 4)
    A = PartialFourier(mask.shape, mask) @ basis
    x = basis.adjoint(pywt.data.camera()[::4, ::4].ravel()).float()
    early, late = (
        usbl.UnfoldedSBL.pretrained(A, layers, posterior="cg", real=True).infer(A(x)).x
        for layers in (10, 50)
    )
    assert nmse_db(late, x) < nmse_db(early, x) + 0.2


def test_empty_columns_do_not_blind_their_neighbours():
    """Measured sensitivities are blank outside the object."""
    mask = np.random.default_rng(0).random(RADIUS.shape) < (1 - RADIUS / 0.72) ** 3
    A = through_coils(mask, inside=(abs(PLACES[:, None] + 1j * PLACES) < 0.7).ravel())
    y = A(photograph_with_a_phase()).cfloat()
    noise = 0.03 * y.std() * torch.randn(y.shape, dtype=y.dtype)
    energies = sum(A.adjoint(torch.randn(50, len(y), dtype=y.dtype)).abs().square()) / 50
    net = usbl.UnfoldedSBL.pretrained(A, 8, posterior="cg")
    with torch.no_grad():
        for state in net.states(net.pose(Batch.of(A, y + noise).knowing(net.structure))):
            seen = state.tau_q[..., energies > 0.3 * energies.mean()]
            assert seen.max() < 200 * seen.median()


@torch.no_grad()
def test_the_rim_of_the_coils_maps_does_not_slow_the_steps(monkeypatch):
    mask = np.random.default_rng(0).random(RADIUS.shape) < (1 - RADIUS / 0.72) ** 2
    basis, radius = Wavelet(mask.shape, "db4", 3), abs(PLACES[:, None] + 1j * PLACES).ravel()
    A = through_coils(mask | (RADIUS < 0.1), inside=radius < 0.9).left @ basis
    x = basis.adjoint(BASIS(photograph_with_a_phase()) * torch.tensor(radius < 0.8)).cfloat()
    y = A(x) + 0.03 * A(x).std() * torch.randn(A.shape[0], dtype=x.dtype)
    net = usbl.UnfoldedSBL.pretrained(A, 5, posterior="cg")

    def steps_and_error():
        problem = net.pose(Batch.of(A, y).knowing(net.structure))
        states = list(net.states(problem))
        return sum(each.steps for each in states), nmse_db(A(states[-1].x * problem.units), A(x))

    steps, error = steps_and_error()
    monkeypatch.setattr(products, "_weighted_nearby", lambda energies, _: energies)
    steps_by_own_energies, their_error = steps_and_error()
    assert steps < 0.8 * steps_by_own_energies
    assert error < their_error + 0.2


@pytest.mark.parametrize("seed", range(4))
def test_large_entries_that_share_their_work_are_kept(seed):
    """Flat echoes on a grid finer than the aperture: few of their entries stand out alone."""
    rng, frequency = np.random.default_rng(seed), np.fft.rfftfreq(256)
    echoes = rng.normal(size=256) + 0.7 * rng.normal(size=(60, 256))
    ratio = (frequency / 0.06) ** 2
    traces = np.fft.irfft(np.fft.rfft(echoes) * ratio * np.exp(-ratio))
    mask = np.zeros((128, 256), bool)
    mask[rng.permutation(60)[:30]] = True
    A, y = PartialFourier(mask.shape, mask), traces[mask[:60]]
    assert nmse_db(A(usbl.recover(A, y).x), torch.tensor(y)) < -20
