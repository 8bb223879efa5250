"""`groups=` and `positive=` in the paper's layer, untrained and pretrained, and in `recover`."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls
from scipy.stats import norm, truncnorm

from tests.problems import draw, nmse_db, perturbed, relative_error
from tests.reference import algorithm_3
from unfolded_sbl import UnfoldedSBL, recover
from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.priors.positive import truncated
from unfolded_sbl.supports.evidence import Model, fit, moves
from unfolded_sbl.synthetic import make_matrix, measure, random_stream
from unfolded_sbl.synthetic.signals import gaussian


def grouped(labels, active, M, shape=(24,), positive=False):
    rng = random_stream(0, "test")
    order = rng.random((shape[0], *[1] * (len(shape) - 1), labels.max() + 1)).argsort(-1)
    x = gaussian(rng, (*shape, len(labels))) * torch.from_numpy(order < active)[..., labels]
    return measure(rng, make_matrix(rng, "iid", (M, len(labels))), x.abs() if positive else x, 30)


@pytest.mark.parametrize("is_complex", [False, True])
def test_untrained_groups_are_the_papers_joint_samples(is_complex):
    A, _, y, _ = draw(shape=(20, 30), batch=(1, 3), is_complex=is_complex)
    net = UnfoldedSBL(np.kron(A, np.eye(3)), 12, learn=(), groups=3)
    expected = algorithm_3(A.numpy(), y[0].numpy(), 12)[-1]["x"]
    assert relative_error(net(y[0].T.flatten()), expected.T.flatten()) < 1e-9


@pytest.mark.parametrize(
    ("sizes", "active", "M", "shape"),
    [([10] * 50, 6, 125, (24,)), ([10] * 50, 6, 125, (6, 3)), ([1, 2, 5, 12] * 25, 10, 180, (24,))],
)
def test_pretrained_groups_come_close_to_the_oracle(sizes, active, M, shape):
    labels = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    A, x, y, noise = grouped(labels, active, M, shape)
    result = UnfoldedSBL.pretrained(A, 24, groups=labels, joint=len(shape) > 1).infer(y)
    assert nmse_db(result.x, x) < nmse_db(support_oracle(A, y, x != 0, noise).x, x) + 0.5
    assert 0.5 < result.variance.sum() / (result.x - x).square().sum() < 2


def test_the_truncated_normal_is_scipys():
    z = np.linspace(-5, 9, 57)
    mean, slope, evidence = truncated(torch.from_numpy(2 * z), torch.tensor(4.0).double())
    expected = truncnorm(-z, np.inf, 2 * z, 2)
    assert np.allclose(mean, expected.mean(), atol=1e-7)
    assert np.allclose(4 * slope, expected.var(), atol=1e-6)
    assert np.allclose(evidence, 2 * np.log(2 * norm.cdf(z) * norm.pdf(0) / norm.pdf(z)))


@pytest.mark.parametrize("pretrained", [False, True])
def test_knowing_the_sign_helps(pretrained):
    A, x, y, _ = grouped(np.arange(300), 100, 180, positive=True)

    def error(**known):
        if pretrained:
            return nmse_db(UnfoldedSBL.pretrained(A, 32, **known)(y), x)
        return nmse_db(UnfoldedSBL(A, 50, (), True, **known)(y), x)

    assert error(positive=True) < error() - 2


@pytest.mark.parametrize("learn", [(), ("damping", "epsilon"), ("damping", "gains", "prior")])
@pytest.mark.parametrize("groups", [None, 4])
def test_no_entry_is_negative_even_where_the_truth_is(learn, groups):
    A, _, y, _ = draw(batch=(3, 2))
    net = UnfoldedSBL(A, 6, learn, True, joint=True, groups=groups, positive=True)
    x = perturbed(net, 0.1)(y)
    assert x.min() >= 0 and x.max() > 0
    assert UnfoldedSBL(torch.ones(5, 4), 2, learn, positive=True)(-torch.ones(5)).min() >= 0


def test_a_moves_odds_count_the_sign_as_the_evidence_does():
    A = torch.eye(6).double() * torch.tensor([1, 1, 1, 1, 1, 1.5])
    y = torch.tensor([9, -2, 1.5, 0.2, 1, -0.5]).double()
    batch = Batch.of(A, y, noise_variance=1.0).knowing(Structure(positive=True))
    problem = Problem.of(batch, normalize=True)
    signed = Model.of(problem, System.of(problem), 1e-16, None)
    fitted = fit(signed, torch.tensor([[0, 2]]))
    gained = (moves(signed, fitted)[0] - moves(signed._replace(brightness=None), fitted)[0])[0]

    # The columns are orthogonal, so each entry's posterior is a Gaussian of its own.
    each = np.log(2 * norm.cdf(y / (1 + fitted.ridge.item()) ** 0.5) * (A.diag().numpy() + 0.01))
    outside = [1, 3, 4, 5]
    assert np.allclose(gained[2, outside], each[outside], atol=1e-3)
    assert np.allclose(gained[1, outside], each[outside] - each[2], atol=1e-3)
    assert np.allclose(gained[:2, 6], -each[[0, 2]], atol=1e-3)


def test_a_faint_spectrum_gets_an_outsized_amount_only_if_the_data_insist():
    rng = random_stream(0, "test")
    A = make_matrix(rng, "spectra", (40, 60))
    A[:, 40:] /= 100
    x = torch.from_numpy(rng.uniform(0.2, 1, (16, 60)) * (rng.random((16, 60)).argsort() < 3))
    x[:, 0] = 1
    y = measure(rng, A, x, 20).y
    assert recover(A, y, positive=True).x[:, 40:].max() < 2 < recover(A, y).x[:, 40:].max()

    x[:, 40:] *= 100
    assert nmse_db(recover(A, measure(rng, A, x, 70).y, positive=True).x, x) < -30


def test_positive_sources_between_the_columns_predict_y_as_well_as_nnls():
    def bumps(centres):
        return np.exp(-((np.arange(100)[:, None] - centres[..., None, :]) ** 2) / 18)

    rng, A = np.random.default_rng(0), bumps(np.arange(100))
    clean = torch.from_numpy(bumps(rng.uniform(5, 95, (24, 5))).sum(-1))
    y = clean.numpy() + 3e-3 * rng.normal(size=clean.shape)
    ours, peer = recover(A, y, positive=True).x, np.array([nnls(A, each)[0] for each in y])
    assert ours.min() >= 0
    assert nmse_db(ours @ A.T, clean) < nmse_db(peer @ A.T, clean) + 0.5


def test_joint_positive_samples_that_share_their_noise():
    A, x, *_ = draw("iid", (30, 60), (1,))
    clean = (x.abs() * torch.linspace(1, 2, 4)[:, None]) @ A.T
    y = clean + 0.01 * clean.std() * torch.from_numpy(np.random.default_rng(0).normal(size=30))
    assert nmse_db(recover(A, y, joint=True, positive=True).x[0], x[0].abs()) < -25


@pytest.mark.parametrize("known", [{"groups": 3}, {"grid": 120}])
def test_a_clear_signal_on_orthogonal_rows_is_not_taken_for_noise(known):
    rng, places = np.random.default_rng(0), np.arange(120)
    A = np.exp(-2j * np.pi * np.outer(np.arange(30), places) / 120)
    x = np.exp(-((places[:, None] - rng.uniform(10, 110, (8, 1, 3))) ** 2) / 18).sum(-1)
    y = x @ A.T + 0.01 * rng.normal(size=(8, 30))
    assert nmse_db(recover(A, y, **known).x @ A.T, x @ A.T) < -45


def test_positive_spikes_on_a_grid_without_noise():
    A, x, *_ = draw("wavelet", (60, 60), (16,), density=0.2)
    assert nmse_db(recover(A, x.abs() @ A.T, positive=True, grid=60).x, x.abs()) < -80


@pytest.mark.parametrize("joint", [False, True])
def test_a_dense_positive_x_is_as_good_as_nnls(joint):
    rng = random_stream(0, "test")
    A, x = torch.from_numpy(rng.normal(size=(40, 12))), torch.from_numpy(rng.random((16, 12)) ** 3)
    y = measure(rng, A, x, 20).y
    peer = torch.tensor(np.array([nnls(A, each)[0] for each in y]))
    ours = recover(A, y, joint, positive=True).x
    assert ours.min() >= 0 and nmse_db(ours, x) < nmse_db(peer, x) + 0.7
