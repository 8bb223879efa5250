"""The matrix-free posterior with many twins, for nearly parallel columns."""

import numpy as np
import pytest
import scipy.sparse
import torch

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, draw, nmse_db, perturbed, relative_error, solve_by_cg
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Convolution, Function, PartialFourier, Wavelet
from unfolded_sbl.posteriors import cg, products
from unfolded_sbl.priors import local
from unfolded_sbl.training.matrix_free import pretrain

BLUR = Convolution(np.exp(-(np.fft.fftfreq(128, 1 / 128) ** 2) / 8))
HARD = draw("ill_conditioned", (300, 600), parameter=3000).A
FULL = PartialFourier(2048, np.arange(2048))
FEW = torch.from_numpy(np.random.default_rng(0).random(2048) < 0.05)


def power_law(rng, count, N):
    return rng.choice([-1, 1], (count, N)) * (1 + rng.random((count, N)).argsort()) ** -1.2


def test_each_entry_gets_its_own_variance(monkeypatch):
    monkeypatch.setattr(cg, "TOLERANCE", 0)
    A, noise = BLUR.matrix(), torch.tensor([[[1e-3]]], dtype=torch.float64)
    A, g = A / A.norm(dim=0), torch.full((1, 1, 128), 1e-4, dtype=torch.float64)
    g[..., ::13] = 1
    whitened = torch.linalg.solve(noise[0] * torch.eye(128) + A * g[0] @ A.T, A)
    exact = 1 / (A * whitened).sum(0) - g

    def factor_off(twins):
        problem = products.pose(Batch.of(A, A[:, 0])._replace(twins=twins))
        measured = cg.posterior(problem, g, noise, local.start(problem).guess, most_steps=200)
        return (measured.tau_q / exact).log().abs().max().exp()

    assert factor_off(400) < 1.35 < 4 < factor_off(1)


@pytest.mark.parametrize(
    ("A", "twins"),
    [
        (BLUR, 15),
        (Function(BLUR, BLUR.adjoint, BLUR.shape), 15),
        (
            BLUR.matrix().numpy()[:, np.random.default_rng(0).permutation(128)]
            * np.logspace(0, 6, 128),
            15,
        ),
        (BLUR.matrix().expand(3, -1, -1), 15),
        (PartialFourier(256, np.arange(64)), 15),
        (PartialFourier(256, np.arange(128)), 1),
        (Convolution(np.exp(-(np.fft.fftfreq(2**20, 2**-20) ** 2) / 8)), 1),
        (BLUR @ Wavelet(128, "haar"), 1),
        (draw("nonzero_mean", parameter=10).A, 1),
        (draw("ill_conditioned", (300, 600), parameter=30).A, 1),
        (HARD, 15),
        (Function(lambda x: x @ HARD.T, lambda y: y @ HARD, HARD.shape), 15),
        (Function(lambda x: FEW * FULL(x), lambda y: FULL.adjoint(FEW * y), FULL.shape), 1),
        (scipy.sparse.block_diag([HARD.numpy()] * 10), 1),
    ],
)
def test_pretrained_takes_many_twins_for_parallel_columns_that_it_can_afford(A, twins):
    assert usbl.UnfoldedSBL.pretrained(A, 1, posterior="cg").twins == twins


@pytest.mark.parametrize("family", [("correlated", 0.9), ("blur", 2), ("dipoles", 0.5)])
def test_they_come_near_the_cholesky_layers_on_compressible_signals(family):
    rng, A = np.random.default_rng(0), draw(family[0], (64, 100), parameter=family[1]).A.numpy()
    x = power_law(rng, 24, 100)
    y = x @ A.T + 0.01 * np.std(x @ A.T) * rng.normal(size=(24, 64))
    ours, exact = (
        np.mean([*map(nmse_db, usbl.UnfoldedSBL.pretrained(A, posterior=name).infer(y).x, x)])
        for name in ("cg", "cholesky")
    )
    assert ours < exact + 1


def test_they_go_on_to_the_noise_of_clean_data_under_a_blur():
    rng, A = np.random.default_rng(0), BLUR.matrix().numpy()
    x = power_law(rng, 32, 128)
    y = x @ A.T + 0.001 * np.std(x @ A.T) * rng.normal(size=x.shape)
    ours, exact = (
        np.mean([*map(nmse_db, usbl.UnfoldedSBL.pretrained(A, posterior=name).infer(y).x, x)])
        for name in ("cg", "cholesky")
    )
    assert ours < exact + 1


def test_a_sample_is_solved_alike_in_any_batch_and_after_saving(tmp_path):
    A, _, y, _ = draw("array", (16, 64), density=0.05, is_complex=True)
    net = usbl.UnfoldedSBL.pretrained(A, 4, posterior="cg", grid=64)
    net.save(tmp_path / "net.safetensors")
    loaded = usbl.UnfoldedSBL.load(tmp_path / "net.safetensors", A)
    assert loaded.twins == 15
    assert relative_error(loaded.infer(y[1]).x, net(y)[1]) < 1e-6


def test_gradients_match_finite_differences():
    A, _, y, _ = draw("iid", (10, 12), batch=(1,))
    net = perturbed(usbl.UnfoldedSBL(A, 2, EVERYTHING, posterior="cg", twins=3), 0.02)
    assert torch.autograd.gradcheck(net, [y.requires_grad_(), A.requires_grad_()], fast_mode=True)


@pytest.mark.parametrize("settings", [{"twins": 0, "posterior": "cg"}, {"twins": 2}])
def test_twins_are_a_count_for_conjugate_gradients_alone(settings):
    with pytest.raises(ValueError, match="twins"):
        usbl.UnfoldedSBL(BLUR, **settings)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_recover_turns_to_them_where_one_twin_leaves_doubt(monkeypatch):
    monkeypatch.setattr("unfolded_sbl.solvers.patches.FEW", 0)  # x is no case for patches
    rng, A = np.random.default_rng(0), PartialFourier(8192, np.arange(2048))
    x = (1 + rng.permutation(8192) / 27) ** -1.2 * np.exp(2j * np.pi * rng.random(8192))
    y = A(x).numpy()
    y += 0.02 * y.std() * (rng.normal(size=(2048, 2)) @ [1, 1j])
    result = usbl.recover(A, y)
    assert nmse_db(result.x, x) < nmse_db(solve_by_cg(A, y).x, x) - 3
    assert np.sum(abs(result.x - x) ** 2) < 3 * result.variance.sum()


def with_rivals(cosine, snr):
    """A sparse 3000×12000 matrix, of whose columns a tenth have a partner, with x and y."""
    rng, (M, N) = np.random.default_rng(0), (3000, 12000)
    A = scipy.sparse.random_array((M, N), density=0.01, format="csc", random_state=rng)
    A.data = rng.choice([-1.0, 1.0], A.nnz)
    rivals = cosine * A[:, :600] + (1 - cosine**2) ** 0.5 * A[:, -600:]
    A = scipy.sparse.hstack([A[:, :-600], rivals]).tocsc()[:, rng.permutation(N)]
    x = rng.normal(size=N) * (rng.permutation(N) < 300)
    return A, x, A @ x + 10 ** (-snr / 20) * (A @ x).std() * rng.normal(size=M)


def test_a_few_parallel_columns_get_them_too():
    A, x, y = with_rivals(0.997, 40)
    first, result = solve_by_cg(A, y), usbl.recover(A, y)
    assert first.status == usbl.Status.CONVERGED and nmse_db(first.x, x) > -30
    assert nmse_db(result.x, x) < -35
    assert np.sum((result.x - x) ** 2) < 5 * result.variance.sum()


def test_a_first_answer_that_they_confirm_is_kept():
    A, _, y = with_rivals(0.97, 300)
    first, result = solve_by_cg(A, y), usbl.recover(A, y)
    assert np.array_equal(result.x, first.x) and (result.variance > first.variance).any()


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_between_equal_columns_the_answer_fits_y_and_admits_its_error():
    A, x, y = with_rivals(1, 40)
    result = usbl.recover(A, y)
    assert nmse_db(A @ result.x, A @ x) < -38
    assert np.sum((result.x - x) ** 2) < 3 * result.variance.sum()


@pytest.mark.parametrize("loudness", [1, 100])
def test_without_parallel_columns_there_is_no_second_run(loudness, monkeypatch):
    monkeypatch.delattr("unfolded_sbl.solvers.matrix_free.with_many_twins")
    (A, x, y), gains = with_rivals(0.5, 40), np.where(np.arange(3000) < 30, loudness, 1.0)
    assert nmse_db(usbl.recover(scipy.sparse.diags_array(gains) @ A, gains * y).x, x) < -35


def test_pretraining_goes_on_from_the_layer_with_one_twin(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.training.soap.WATCHING", 0)
    pretrain(tmp_path / "net.safetensors", steps=12, window=1, learning_rate=1e-4, twins=2)
    net = usbl.UnfoldedSBL.load(tmp_path / "net.safetensors", torch.eye(2))
    start = usbl.UnfoldedSBL.pretrained(torch.eye(2), 1, posterior="cg")
    assert net.twins == 2
    for new, old in zip(net.layers.parameters(), start.layers.parameters(), strict=True):
        assert 0 < (new - old).abs().max() < 0.01
