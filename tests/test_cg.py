"""The matrix-free posterior against linear algebra, and its pretrained layer on unseen problems."""

import numpy as np
import pytest
import torch
from torch import nn

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, nmse_db, perturbed, relative_error, sparse_problem
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.operators import Function, PartialFourier, Wavelet
from unfolded_sbl.posteriors import cg, products
from unfolded_sbl.pretrained import FOLDER, set_depth
from unfolded_sbl.synthetic import make_matrix
from unfolded_sbl.training.matrix_free import pretrain


def test_untrained_corrections_change_nothing():
    A, _, y = sparse_problem(400)
    plain, full = (usbl.UnfoldedSBL(A, 3, learn, posterior="cg") for learn in ((), EVERYTHING))
    assert relative_error(full(y), plain(y)) < 1e-12


def test_gradients_match_finite_differences():
    torch.manual_seed(0)
    A, y = (torch.randn(n, dtype=torch.complex128, requires_grad=True) for n in ((9, 16), 9))
    net = perturbed(
        usbl.UnfoldedSBL(A.detach() @ Wavelet(16, "haar"), 2, EVERYTHING, posterior="cg"), 0.02
    )
    assert torch.autograd.gradcheck(net, [y], fast_mode=True)
    assert torch.autograd.gradcheck(lambda A: net(y, A), [A], fast_mode=True)

    def through_functions(A):
        return net(y, Function(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape))

    assert torch.autograd.gradcheck(through_functions, [A], fast_mode=True)


def test_layers_follow_a_slow_descent_beyond_the_steps_that_have_gradients():
    rng = np.random.default_rng(0)
    A = make_matrix(rng, "ill_conditioned", (200, 500), 1e4)
    x = torch.tensor(rng.normal(size=(5, 500)) * (rng.random((5, 500)) < 0.06))
    y = x @ A.T
    y = (y + 1e-3 * y.std() * torch.tensor(rng.normal(size=y.shape))).requires_grad_()
    net = usbl.UnfoldedSBL.pretrained(A, posterior="cg")
    estimate = net(y)
    with torch.no_grad():
        for each in (estimate, net(y)):
            assert np.median([nmse_db(*pair) for pair in zip(each.detach(), x)]) < -55
        steps = torch.cat([state.steps for state in net.states(net.pose(Batch.of(A, y)))], 1)
    assert (steps.amax(1) > cg.TRACED_STEPS).all()
    # Least squares on the true support is linear in y.
    (estimate * x).sum().backward()
    oracles = (torch.linalg.pinv(A[:, each != 0]).T @ each[each != 0] for each in x)
    assert np.median([relative_error(*pair) for pair in zip(y.grad, oracles)]) < 0.3


def test_the_backward_pass_keeps_no_iterates():
    A, _, y = sparse_problem(400)
    net, kept = usbl.UnfoldedSBL.pretrained(A, 8, posterior="cg"), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: kept.append(t.numel()) or t, lambda t: t
    ):
        net(torch.tensor(y)).sum().backward()
    assert sum(kept) < 8 * 400
    assert net.layers[0].prior.controller.first.weight.grad.any()


@pytest.mark.parametrize("knowledge", ["joint", "groups", "positive"])
def test_what_the_user_knows_helps(knowledge):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(150, 600))
    support = (rng.random(150) < 0.1).repeat(4)
    x = abs(rng.normal(size=(4, 600))) * support
    y = x @ A.T + 0.1 * rng.normal(size=(4, 150))
    known = {knowledge: 4 if knowledge == "groups" else True}
    plain, told = (
        usbl.UnfoldedSBL.pretrained(A, 24, posterior="cg", **each).infer(y).x
        for each in ({}, known)
    )
    assert nmse_db(told, x) < nmse_db(plain, x) - 3
    assert knowledge != "positive" or told.min() >= 0


@torch.no_grad()
def test_an_image_beats_fista_and_stays_there():
    data = pytest.importorskip("pywt.data")
    image, rng = data.camera().reshape(64, 8, 64, 8).mean((1, 3)), np.random.default_rng(0)
    radius = np.hypot(*np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    basis = Wavelet((64, 64))
    A = PartialFourier((64, 64), rng.random((64, 64)) < 0.1 + (0.12 / (radius + 1e-9)) ** 2) @ basis
    x = basis.adjoint(image.ravel().astype("complex64"))
    y = A(x)

    penalties, fista = torch.tensor([[0.3], [1], [3]]), 0 * x
    ahead = fista
    for k in range(150):
        step = ahead - A.adjoint(A(ahead) - y)
        fista, before = step.sgn() * (step.abs() - penalties).relu(), fista
        ahead = fista + k / (k + 3) * (fista - before)
    net = usbl.UnfoldedSBL.pretrained(A, 48, posterior="cg")
    problem = net.pose(Batch.of(A, y).knowing(net.structure))
    errors = [nmse_db((state.x * problem.units)[0, 0], x) for state in net.states(problem)]
    assert errors[15] < min(nmse_db(each, x) for each in fista) - 0.5
    assert max(errors[31] - errors[15], errors[47] - errors[23]) < 0.2


def test_pretraining_moves_every_weight(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.training.soap.WATCHING", 0)
    pretrain(tmp_path / "cg.safetensors", steps=4, window=2)
    net = usbl.UnfoldedSBL.load(tmp_path / "cg.safetensors", nn.Parameter(torch.eye(2)))
    assert all(parameter.any() for parameter in net.layers.parameters())


@pytest.mark.parametrize("family", [("iid",), ("ill_conditioned", 100), ("nonzero_mean", 10)])
def test_it_is_near_the_cholesky_layers_on_compressible_signals(family):
    rng = np.random.default_rng(0)
    A = make_matrix(rng, family[0], (120, 300), *family[1:]).numpy()
    x = rng.normal(size=(8, 300)) * rng.permutation(np.arange(1, 301.0)) ** -1.2
    y = x @ A.T + 0.01 * A.std() * rng.normal(size=(8, 120))
    ours, exact = (
        usbl.UnfoldedSBL.pretrained(A, posterior=name).infer(y).x for name in ("cg", "cholesky")
    )
    assert nmse_db(ours, x) < nmse_db(exact, x) + 1


@pytest.mark.parametrize("condition", [100, 1000])
def test_one_twin_keeps_up_with_them_on_clean_data_and_a_hard_matrix(condition):
    rng = np.random.default_rng(0)
    A = make_matrix(rng, "ill_conditioned", (120, 300), condition).numpy()
    x = rng.choice([-1, 1], (24, 300)) * (1.0 + rng.random((24, 300)).argsort()) ** -1.2
    y = x @ A.T
    y += 1e-3 * y.std() * rng.normal(size=y.shape)
    ours = usbl.UnfoldedSBL.load(FOLDER / "cg.safetensors", A)
    set_depth(ours.layers, 16)
    exact = usbl.UnfoldedSBL.pretrained(A, posterior="cholesky")
    assert ours.twins == 1
    assert nmse_db(ours.infer(y).x, x) < nmse_db(exact.infer(y).x, x) + 1


def test_only_an_outlying_singular_value_is_turned_down():
    A = torch.randn(60, 90, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    for given, is_kept in ((A, True), (torch.linalg.qr(A.T).Q.T, True), (A + 100, False)):
        seen = products.pose(Batch.of(given, given[:, 0])).transform
        matrix = seen.forward(torch.eye(90, dtype=A.dtype)).T
        assert torch.linalg.cond(matrix) < 20
        assert torch.allclose(matrix.norm(dim=0), torch.ones(90, dtype=A.dtype))
        assert torch.allclose(matrix * seen.column_norms, given) == is_kept
