"""`recover` spends no more layers or digits on a sample than it needs, and no fewer."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import vjp

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import fast
from unfolded_sbl.operators import Function, PartialFourier, Sparse, Wavelet
from unfolded_sbl.solvers import precision

pytestmark = pytest.mark.filterwarnings("error")
SHAPE = (150, 300)  # large enough for single precision


def in_double(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(precision, "single_copy", lambda batch: None)
        return usbl.recover(*arguments, **options)


@pytest.mark.parametrize("tuned", [True, False])
def test_each_sample_gets_the_layers_that_it_reports(tuned, monkeypatch):
    A, x, y, _ = draw(shape=(100, 200), batch=(12,))
    if not tuned:
        monkeypatch.setattr(fast, "can_run", lambda *_: False)
    result = usbl.recover(A, y)
    assert result.iterations.median() < 16 and len(result.iterations.unique()) > 1
    for count in result.iterations.unique().tolist():
        rows = result.iterations == count
        expected = usbl.UnfoldedSBL.pretrained(A, count).infer(y[rows])
        for field in ("x", "variance", "precision", "noise_variance", "probability"):
            assert relative_error(getattr(result, field)[rows], getattr(expected, field)) < 1e-8
    assert nmse_db(result.x, x) < nmse_db(usbl.UnfoldedSBL.pretrained(A, 32)(y), x) + 0.1


@pytest.mark.parametrize("snr", [10, np.inf])
def test_an_unsure_or_noiseless_sample_gets_every_layer(snr):
    A, _, y, _ = draw(shape=SHAPE, snr=snr)
    result = usbl.recover(A, y)
    assert result.iterations[result.stage == usbl.Stage.MESSAGE_PASSING].unique().tolist() == [32]


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_single_precision_hides_in_the_noise_in_any_units(is_complex, known, monkeypatch):
    A, _, y, noise = draw(shape=SHAPE, is_complex=is_complex)
    A, y = 1e-50 * A * torch.logspace(-2, 2, SHAPE[1]), 1e40 * y
    noise = 1e80 * noise if known else None
    result = usbl.recover(A, y, noise_variance=noise).everything()
    expected = in_double(monkeypatch, A, y, noise_variance=noise).everything()
    assert not result["x"].equal(expected["x"])
    for name, field in expected.items():
        assert result[name].dtype == field.dtype
        scale = field.abs().max() + 1e-300 if field.dtype != torch.int64 else 1
        assert (result[name] / scale - field / scale).abs().max() < 1e-3, name
    assert relative_error(result["x"], expected["x"]) < 1e-5


def test_quiet_samples_keep_every_digit_beside_noisy_ones(monkeypatch):
    A, x, y, _ = draw(shape=SHAPE, snr=np.array([30, np.inf, 120, 40]))
    result, expected = usbl.recover(A, y), in_double(monkeypatch, A, y)
    assert relative_error(result.x[1:3], expected.x[1:3]) < 1e-13
    assert nmse_db(result.x[1], x[1]) < -160
    for row in range(4):
        alone = usbl.recover(A, y[row])
        assert alone.iterations == result.iterations[row]
        assert relative_error(alone.x, result.x[row]) < 1e-5


@pytest.mark.parametrize("flaw", ["ill-conditioned", "faint column", "repeated row"])
def test_a_delicate_matrix_stays_in_double_precision(flaw, monkeypatch):
    A, _, y, _ = draw("ill_conditioned" if flaw == "ill-conditioned" else "iid", SHAPE, (2,))
    if flaw == "faint column":
        A[:, 0] *= 1e-17
    if flaw == "repeated row":
        A[1], y[:, 1] = A[0], y[:, 0]
    assert relative_error(usbl.recover(A, y).x, in_double(monkeypatch, A, y).x) < 1e-12


def test_its_answers_are_ordinary_tensors():
    A, _, y, _ = draw(shape=SHAPE)
    for name, field in usbl.recover(A, y).everything().items():
        assert not field.is_inference(), name


@pytest.mark.parametrize("kind", ["spectrum", "basis", "sparse", "by autograd"])
def test_an_operator_that_it_has_used_can_still_be_trained_through(kind):
    fourier = PartialFourier((16, 16), torch.rand(16, 16) < 0.5)
    matrix = torch.randn(100, 256)
    A = {
        "spectrum": fourier,
        "basis": fourier @ Wavelet((16, 16), "haar"),
        "sparse": Sparse((matrix * 1j * (matrix > 1)).to_sparse()),
        "by autograd": Function(
            lambda x: x @ matrix.T,
            lambda y: vjp(lambda x: x @ matrix.T, y.new_zeros(len(y), 256), y)[1],
            matrix.shape,
        ),
    }[kind]
    x = (torch.randperm(256) < 5).float()
    assert relative_error(usbl.recover(A, A(x), real=True).x, x) < 1e-2
    for posterior in ("utamp", "cg"):
        y = A(x).requires_grad_()
        net = usbl.UnfoldedSBL.pretrained(A, 3, posterior=posterior, real=True)
        net(y).square().sum().backward()
        assert y.grad.isfinite().all()
        assert y.grad.any()
