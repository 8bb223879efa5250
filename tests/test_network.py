import subprocess
import sys

import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, draw, nmse_db, perturbed, relative_error
from tests.reference import algorithm_3
from unfolded_sbl.gate import batch
from unfolded_sbl.synthetic import SIGNALS


def test_normalize_is_the_paper_on_unit_columns_and_a_rescaled_y():
    A, _, y, _ = draw("correlated")
    norms, scale = A.norm(dim=0), y[0].norm() / A.shape[1] ** 0.5
    expected = algorithm_3((A / norms).numpy(), (y[0] / scale).numpy(), 8)[-1]["x"]
    x = usbl.UnfoldedSBL(A, 8, normalize=True)(y[0])
    assert relative_error(x * norms / scale, expected) < 1e-9


def test_the_same_weights_serve_another_matrix():
    A, _, y, _ = draw(shape=(30, 20), is_complex=True)
    nets = []
    for matrix in (A, draw().A):
        torch.manual_seed(0)
        nets.append(perturbed(usbl.UnfoldedSBL(matrix, 4, EVERYTHING), 0.01))
    assert nets[1](y, A).equal(nets[0](y))


def test_an_operator_is_factorised_once(monkeypatch):
    calls, eigh = [], torch.linalg.eigh  # in place of the SVD, as the matrix is well conditioned
    monkeypatch.setattr(torch.linalg, "eigh", lambda *a, **k: calls.append(1) or eigh(*a, **k))
    A, _, y, _ = draw()
    operator = usbl.operators.Dense(A)
    net = usbl.UnfoldedSBL(operator)
    net(y), net.infer(y), net(y * 1j), usbl.utamp_sbl(operator, y)
    assert len(calls) == 1


@torch.no_grad()
def test_tiles_change_nothing(monkeypatch):
    A, _, y, _ = draw(batch=(23,))
    net = usbl.UnfoldedSBL.pretrained(A)
    whole = net.infer(y)
    monkeypatch.setattr(batch, "TILE_ENTRIES", 100)
    assert len(list(batch.Batch.of(A, y).tiles())) == 6
    assert relative_error(net(y), whole.x) < 1e-9
    assert all(torch.allclose(a, b) for a, b in zip(net.infer(y), whole))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("family", ["iid", "ill_conditioned", "correlated", "partial_dct"])
def test_pretrained_is_near_the_oracle_and_knows_its_error(family, is_complex):
    A, x, y, noise = draw(family, (200, 300), (32,), is_complex=is_complex).single()
    result = usbl.UnfoldedSBL.pretrained(A).infer(y)
    oracle = usbl.baselines.support_oracle(A, y, x != 0, noise)
    assert nmse_db(result.x, x) < nmse_db(oracle.x, x) + 1.2
    assert 0.5 < result.variance.sum() / (result.x - x).abs().square().sum() < 2
    assert 0.7 < (result.noise_variance / noise).median() < 1.4


@pytest.mark.parametrize("kind", SIGNALS)
def test_pretrained_beats_the_converged_algorithm(kind):
    A, x, y, _ = draw(shape=(200, 300), batch=(32,), kind=kind).single()
    exact = usbl.utamp_sbl(A, y, normalize=True)
    assert nmse_db(usbl.UnfoldedSBL.pretrained(A, 32).infer(y).x, x) < nmse_db(exact.x, x)


def test_joint_samples_are_recovered_where_single_ones_are_not():
    A, x, y, _ = draw("ill_conditioned", (100, 500), (4, 8), density=0.09, parameter=10).single()
    net = usbl.UnfoldedSBL.pretrained(A, 32, joint=True)
    assert nmse_db(net(y), x) < -35
    assert nmse_db(net(y, joint=False), x) > -15


def test_pretrained_leaves_the_random_numbers_alone():
    before = torch.get_rng_state()
    usbl.UnfoldedSBL.pretrained(torch.eye(3))
    assert torch.get_rng_state().equal(before)


def test_bad_arguments():
    with pytest.raises(ValueError, match="'dampng'.*damping, epsilon, gains, prior"):
        usbl.UnfoldedSBL(torch.eye(3), learn=["dampng"])
    with pytest.raises(ValueError, match="num_layers"):
        usbl.UnfoldedSBL(torch.eye(3), 0)
    with pytest.raises(ValueError, match="10, 16 or 32"):
        usbl.UnfoldedSBL.pretrained(torch.eye(3), 64)


def test_importing_stays_light():
    code = "import sys, unfolded_sbl; print(*{'lightning', 'matplotlib', 'torch'} & {*sys.modules})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
