"""`grid=` and a basis's layout: the neighbours' means and values, and what they gain."""

from functools import partial

import numpy as np
import pytest
import pywt
import torch

from tests.problems import draw, nmse_db, perturbed, relative_error
from unfolded_sbl import UnfoldedSBL, recover
from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.operators import DCT, Layout, Wavelet
from unfolded_sbl.priors.neighbourhoods import surroundings
from unfolded_sbl.priors.prediction import predicted
from unfolded_sbl.synthetic import make_matrix, measure, random_stream
from unfolded_sbl.synthetic.structured_mix import draw_structured_mix

LAYOUTS = [Layout.of(40), Layout.of((6, 7)), Layout.of((3, 4, 5)), Wavelet((9, 8), "haar").layout]


def runs(count, N, M, number):
    rng, x = random_stream(0, "test"), np.zeros((count, N))
    for row in x:
        starts = np.sort(rng.choice(N - 10 * number, number, False)) + 10 * np.arange(number)
        row[np.add.outer(starts, np.arange(10))] = rng.normal(size=(number, 10))
    return measure(rng, make_matrix(rng, "iid", (M, N)), torch.from_numpy(x), 30).single()


def honest(result, x):
    return 0.5 < result.variance.sum() / (result.x - x).square().sum() < 2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_an_entry_is_none_of_its_own_neighbours(layout):
    ones_but_one = 1 + 5 * torch.eye(layout.size).double()[:, None]
    means = surroundings(ones_but_one, layout)[:, :-1].diagonal(0, 0, 2)
    assert means.min() >= 0 and means.max() == pytest.approx(1)


def test_a_wavelet_coefficient_hears_of_its_parent_and_children():
    level = torch.arange(16.0)[None, None]  # Haar: entry n has the children 2n and 2n + 1
    means = surroundings(level, Wavelet(16, "haar", 4).layout)[0]
    assert means[7, 2:].equal(torch.arange(2.0, 16) // 2)
    assert means[9, 1:8].equal(2 * torch.arange(1.0, 8) + 0.5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_prediction_follows_a_wave_and_returns_no_noise(dtype):
    wave = (0.7j * torch.arange(12)[:, None] + 2j * torch.arange(12)).exp().view(1, 1, -1)
    wave = (wave if dtype.is_complex else wave.real).to(dtype)
    noise = torch.randn(200, 1, 144, dtype=dtype, generator=torch.Generator().manual_seed(0))

    def agreement(values):
        guess = predicted(values, torch.ones_like(values.real), (12, 12))
        return (guess.conj() * values).real.sum() / guess.norm() / values.norm()

    # A plain fit of 24 coefficients to 144 entries would agree with noise to about 0.5.
    assert agreement(wave) > 0.9 and abs(agreement(noise)) < 0.1


def test_runs_come_within_two_decibels_of_the_oracle():
    A, x, y, noise = runs(24, 500, 125, 6)
    result = recover(A, y, grid=500)
    assert nmse_db(result.x, x) < nmse_db(support_oracle(A, y, x != 0, noise).x, x) + 2
    assert honest(result, x)


def test_a_grid_costs_next_to_nothing_on_independent_entries():
    A, x, y, _ = draw(shape=(250, 500), batch=(32,)).single()
    plain, on_grid = (UnfoldedSBL.pretrained(A, grid=grid).infer(y) for grid in (None, 500))
    assert nmse_db(on_grid.x, x) < nmse_db(plain.x, x) + 0.2


def test_the_exact_posterior_pools_runs_and_leaves_lone_spikes_alone():
    def gain(A, x, y, _):
        nets = (UnfoldedSBL.pretrained(A, posterior="cholesky", grid=g) for g in (None, x.shape[1]))
        plain, on_grid = (nmse_db(net.infer(y).x, x) for net in nets)
        return plain - on_grid

    assert gain(*runs(8, 200, 64, 3)) > 5
    assert gain(*runs(8, 100, 50, 1)) > -3  # the margins of a run that it finds anyway must go
    assert abs(gain(*draw("blur", (96, 96), (6,), density=0.03, parameter=1.2))) < 0.5


def test_a_basis_brings_its_layout():
    rng, basis, ecg = random_stream(0, "test"), Wavelet(1024), torch.tensor(pywt.data.ecg())
    S, _, y, _ = measure(rng, make_matrix(rng, "iid", (200, 1024)), ecg[None].double(), 40)
    with_basis, without = (basis(recover(A, y).x) for A in (S @ basis, (S @ basis).matrix()))
    assert nmse_db(with_basis, ecg) < min(nmse_db(without, ecg) - 4, -22)


def test_a_photograph_beats_the_linear_estimator():
    blocks = pywt.data.ascent()[:495, :495].reshape(15, 33, 15, 33).swapaxes(1, 2)[::4, ::4]
    basis = DCT((33, 33))
    A = make_matrix(random_stream(0, "test"), "iid", (272, 1089)) @ basis
    x = basis.adjoint(torch.tensor(blocks.reshape(-1, 1089)).double())
    result = UnfoldedSBL.pretrained(A).infer(A(x))
    cross = A.matrix() * torch.from_numpy(np.hypot(*np.indices((33, 33))).ravel() + 0.5) ** -3
    linear = A(x) @ torch.linalg.solve(A.matrix() @ cross.T, cross)
    assert (result.x - x).norm() < (linear - x).norm() * 10 ** (-1.5 / 20)
    assert honest(result, x)


@pytest.mark.parametrize("posterior", ["utamp", "cholesky", "cg"])
@pytest.mark.parametrize("grid", [(1, 24), (2, 3, 4), (2, 2, 2, 3), Wavelet(24, "haar").layout])
def test_everything_combines_and_is_saved(grid, posterior, tmp_path):
    A, _, y, _ = draw(shape=(16, 24), batch=(2, 3), is_complex=True)
    known = {"grid": grid, "groups": 2, "positive": True, "joint": True}
    net = UnfoldedSBL.pretrained(A, 3, posterior=posterior, **known)
    net.save(tmp_path / "net")
    assert net(y).min() >= 0 and net(y).max() > 0
    assert UnfoldedSBL.load(tmp_path / "net", A)(y).equal(net(y))


def test_untrained_neighbours_change_nothing_and_trained_ones_have_a_gradient():
    A, _, y, _ = draw(shape=(8, 12), batch=(1,), density=0.4, is_complex=True)
    net = UnfoldedSBL(A, 2, ("prior", "neighbours"), True, grid=(3, 4))
    assert relative_error(net(y), UnfoldedSBL(A, 2, (), True)(y)) < 1e-12
    assert torch.autograd.gradcheck(perturbed(net), y.requires_grad_(), fast_mode=True)
    with pytest.raises(ValueError, match="learn 'prior' too"):
        UnfoldedSBL(A, 2, "neighbours")


@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"grid": (5, 5)}, "of 25 entries, but A has 6 columns"),
        ({"grid": {}}, "grid must be"),
        ({"groups": 4}, "does not cut 6 entries"),
        ({"groups": [[0, 1], [2, 3, 4, 5]]}, "a label for each.*different lengths"),
        ({"groups": [[0, 1, 2], [3, 4, 5]]}, r"a label for each.*\(2, 3\)"),
        ({"groups": [0, 0, 1, 1, None, None]}, "missing"),
        ({"groups": [0, 0, 1, 1, 2, np.nan]}, "missing"),
        ({"positive": "no"}, "positive must be True or False"),
        ({"positive": [True, False] * 3}, "for all of x"),
        ({"real": "no"}, "real must be True or False"),
    ],
)
def test_what_makes_no_sense_is_refused(known, message):
    for call in (partial(recover, y=np.ones(6)), UnfoldedSBL, UnfoldedSBL.pretrained):
        with pytest.raises(ValueError, match=message):
            call(np.eye(6), **known)


def test_labels_may_have_the_shape_of_the_grid():
    net = UnfoldedSBL.pretrained(np.eye(6), 1, grid=(2, 3), groups=[list("aab"), list("bcc")])
    assert net.structure.groups.tolist() == [0, 0, 1, 1, 2, 2]


def test_what_would_not_do_as_meant_gets_a_warning():
    S, _, y, _ = draw(shape=(10, 16), batch=(1,))
    A = S @ Wavelet((4, 4), "haar")
    with pytest.warns(UserWarning, match="grid is ignored"):
        assert recover(A, y, grid=(4, 4)).x.equal(recover(A, y).x)
    with pytest.warns(UserWarning, match="coefficients.*not the signal"):
        recover(A, y, positive=True)
    with pytest.warns(UserWarning, match="no layer reads grid"):
        UnfoldedSBL(S, grid=16)


def test_the_training_mix_is_finite_and_keeps_its_promises():
    for seed in range(12):
        (_, x, y, _), structure = draw_structured_mix(random_stream(seed, "train"), 100)
        assert y.isfinite().all() and x.flatten(1).any(1).all()
        assert structure.layout.size == x.shape[-1] and not (structure.positive and x.min() < 0)
