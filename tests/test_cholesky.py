"""The layer with the exact posterior: MacKay's SBL untrained, and at the oracle pretrained."""

import copy

import numpy as np
import pytest
import torch
from torch.func import functional_call

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, SHAPES, draw, nmse_db, perturbed, relative_error
from tests.reference import mackay
from tests.solvers.test_recover import MATRICES, spikes

each_field = pytest.mark.parametrize("is_complex", [False, True])
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@each_field
@pytest.mark.parametrize("case", SHAPES)
@pytest.mark.parametrize(
    ("L", "noise", "learn"), [(1, None, ()), (3, None, EVERYTHING), (1, 1e-3, EVERYTHING)]
)
def test_untrained_it_is_mackays_sbl(case, is_complex, L, noise, learn):
    A, _, y, _ = draw(*SHAPES[case], batch=(2, L), snr=25, is_complex=is_complex)
    net = usbl.UnfoldedSBL(A, 8, learn, posterior="cholesky", joint=True)
    result = net.infer(y, noise_variance=noise)
    for sample, measured in enumerate(y.numpy()):
        x, variance, noise_variance = mackay(A.numpy(), measured, 8, noise)
        assert relative_error(result.x[sample], x) < 1e-7
        # Where the noise estimate collapses, 1 − d cancels.
        np.testing.assert_allclose(result.variance[sample, 0], variance, rtol=1e-5, atol=1e-9)
        assert result.noise_variance[sample, 0].item() == pytest.approx(noise_variance, rel=1e-7)


@each_field
@pytest.mark.parametrize("shape", [(4, 7), (7, 4)])
def test_gradients_in_y_the_matrix_and_the_weights(shape, is_complex):
    A, _, y, _ = draw(shape=shape, batch=(1,), density=0.3, snr=15, is_complex=is_complex)
    net = usbl.UnfoldedSBL(A, 2, EVERYTHING, normalize=True, posterior="cholesky")
    weights = dict(perturbed(net).named_parameters())

    def estimate(y, A, *values):
        return functional_call(net, dict(zip(weights, values)), (y, A))

    inputs = (y.requires_grad_(), A.clone().requires_grad_(), *weights.values())
    assert torch.autograd.gradcheck(estimate, inputs, fast_mode=True)


def test_the_pretrained_layers_pass_gradcheck_though_they_drop_entries():
    A, _, y, _ = draw("blur", (10, 12), batch=(1,), density=0.2, snr=25)
    net = usbl.UnfoldedSBL.pretrained(A, 8, posterior="cholesky")
    inputs = y.requires_grad_(), A.clone().requires_grad_()
    assert (net(y) == 0).any()
    assert torch.autograd.gradcheck(net, inputs, fast_mode=True)


def test_a_model_learns_a_kernels_width_through_the_layer():
    def blur(log_width):
        lag = torch.arange(40.0)[:, None] - torch.arange(40.0)
        return (-((lag / log_width.exp()) ** 2) / 2).exp()

    x = torch.randn(8, 40) * (torch.rand(8, 40).argsort() < 3)
    y = x @ blur(torch.tensor(2.0).log()).T + 0.03 * torch.randn(8, 40)
    log_width = torch.tensor(1.7).log().requires_grad_()
    net = usbl.UnfoldedSBL.pretrained(blur(log_width).detach(), 6, posterior="cholesky")
    optimiser = torch.optim.Rprop([log_width], 0.03)
    for _ in range(12):
        optimiser.zero_grad()
        (net(y, blur(log_width)) - x).square().sum(-1).log().mean().backward()
        optimiser.step()
    assert log_width.exp().item() == pytest.approx(2, rel=0.04)


@pytest.mark.parametrize("kind", ["blur", "wavelet", "array"])
def test_pretrained_picks_it_for_coherent_columns_and_is_near_the_oracle(kind):
    rng = np.random.default_rng(0)
    A = MATRICES[kind](rng)
    x, y, _, oracle = spikes(rng, A, 4, snr=40, batch=15)
    net = usbl.UnfoldedSBL.pretrained(A)
    assert net.posterior == "cholesky"
    ours, best = (np.median(list(map(nmse_db, each, x))) for each in (net.infer(y).x, oracle))
    assert ours < best + 1.5


def test_pretrained_picks_it_for_steps_whose_side_lobes_are_low_but_alone():
    A = np.tril(np.ones((200, 200)))
    x, y, _, _ = spikes(np.random.default_rng(0), A, 6, snr=30, batch=20)
    nets = (usbl.UnfoldedSBL.pretrained(A, posterior=name) for name in ("auto", "utamp"))
    chosen, papers = (nmse_db(net.infer(y).x, x) for net in nets)
    assert chosen < papers - 3


@pytest.mark.parametrize("family", ["iid", "ill_conditioned", "nonzero_mean", "low_rank"])
def test_pretrained_keeps_the_papers_posterior_where_that_works(family):
    assert usbl.UnfoldedSBL.pretrained(draw(family, (100, 160)).A).posterior == "utamp"


def test_a_state_dict_of_the_papers_layers_loads_where_the_choice_has_changed():
    A, _, y, _ = draw("blur", (40, 40))
    stored, net = (usbl.UnfoldedSBL.pretrained(A, 4, posterior=p) for p in ("utamp", "auto"))
    with pytest.warns(UserWarning, match="posterior='utamp'"):
        net.load_state_dict(perturbed(stored).state_dict())
    assert net(y).equal(stored(y))


def test_saved_and_copied_networks_give_the_same_output(tmp_path):
    A, _, y, _ = draw("blur", (40, 40))
    net = perturbed(usbl.UnfoldedSBL.pretrained(A, 5))
    net.save(tmp_path / "weights.safetensors")
    for other in (copy.deepcopy(net), usbl.UnfoldedSBL.load(tmp_path / "weights.safetensors", A)):
        assert other(y).equal(net(y))


def test_past_its_size_it_refuses_before_any_work(monkeypatch):
    monkeypatch.setattr(torch.linalg, "svd", None)
    with pytest.raises(ValueError, match=r"3000×3000.*posterior='cg'"):
        usbl.UnfoldedSBL(torch.ones(3000, 3000), posterior="cholesky")


SOLVERS = {
    "recover": usbl.recover,
    "pretrained": lambda A, y: usbl.UnfoldedSBL.pretrained(A).infer(y),
    "untrained": lambda A, y: usbl.UnfoldedSBL(A, normalize=True).infer(y),
}


@pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
@pytest.mark.parametrize("family", ["iid", "thinned_array"])
def test_a_matrix_for_each_sample_is_each_sample_alone(solve, family):
    problems = [draw(family, (40, 90), (1,), 0.04, is_complex=True, seed=s) for s in range(3)]
    A, y = torch.stack([p.A for p in problems]), torch.cat([p.y for p in problems])
    alone = torch.stack([solve(matrix, measured).x for matrix, measured in zip(A, y)])
    assert relative_error(solve(A, y).x, alone) < 1e-4
    with pytest.raises(ValueError, match=r"3 matrices.*\(3, 40\)"):
        solve(A, y[:2])
