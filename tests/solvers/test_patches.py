"""Large blurs: how AᴴA is read from products, and spikes solved in patches."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import unfolded_sbl as usbl
from tests.devices import DEVICE, single_precision_device
from tests.problems import loud_directions, nmse_db, relative_error, solve_by_cg
from unfolded_sbl.operators import Convolution, Function, Sparse
from unfolded_sbl.operators.stencil import Stencil
from unfolded_sbl.solvers import patches

N = 2400  # too many for the exact posterior
LAGS = np.arange(-20, 21)
RICKER = (1 - LAGS**2 / 9) * np.exp(-(LAGS**2) / 18)


def toeplitz(kernel=RICKER, rows=N, columns=N, delay=0):
    return scipy.sparse.diags_array(kernel, offsets=LAGS - delay, shape=(rows, columns)).tocsr()


def circular(kernel=RICKER, n=N):
    return Convolution(np.roll(np.pad(kernel, (0, n - len(kernel))), LAGS[0]))


def spikes(shape=(), seed=0):
    """Never adjacent."""
    rng, x = np.random.default_rng(seed), np.zeros((*shape, N))
    support = np.arange(24, N - 60, 24) - rng.integers(2, size=len(range(24, N - 60, 24)))
    support = np.append(support, support[::3] + 4)
    x[..., support] = rng.choice([-1, 1], len(support)) * (0.5 + rng.random((*shape, len(support))))
    return x


def noisy(clean):
    return np.asarray(clean) + 1e-3 * np.random.default_rng(1).normal(size=clean.shape)


def oracle_db(A, x, y):
    columns, estimate = (
        usbl.operators.as_operator(A)(
            scipy.sparse.eye_array(len(x), format="csr")[x != 0].toarray()
        )
        .numpy()
        .T,
        0 * x,
    )
    estimate[x != 0] = np.linalg.lstsq(columns, y)[0]
    return nmse_db(estimate, x)


def image_blur(shape, width=1.5):
    lags = np.meshgrid(*(np.fft.fftfreq(side, 1 / side) for side in shape), indexing="ij")
    return Convolution(np.exp(-sum(lag**2 for lag in lags) / 2 / width**2))


def hidden(A):
    return Function(A, A.adjoint, A.shape)


def blurs(n=900):
    rng, plain = np.random.default_rng(0), toeplitz(rows=n, columns=n)
    wider_late = plain.tolil()
    wider_late[880, [20, 430]] = 1
    return {
        "circular": circular(n=n),
        "complex": hidden(Sparse(toeplitz(RICKER * np.exp(1j * LAGS), n, n))),
        "some rows, shuffled": hidden(Sparse(plain[rng.permutation(n)[: n // 2]])),
        "sparse": Sparse(toeplitz(RICKER * np.exp(1j * LAGS), n + 40, n, delay=20)),
        "an image": image_blur((30, 30)),
        "tied from afar": hidden(Sparse(wider_late)),
    }


@pytest.mark.parametrize("name", blurs())
def test_blocks_equal_those_of_the_matrix(name):
    A = blurs()[name]
    matrix = A.matrix().to(torch.complex128)
    stencil = Stencil(A, torch.zeros(1, dtype=A.dtype), (900,))
    places = stencil.moved(np.array([15, 130, 330, 435, 640, 890])[:, None], stencil.nearest[:16])
    gram = matrix.mH @ matrix / stencil.norm**2
    for patch_of, block in zip(places, stencil.blocks(places, 16)):
        assert torch.allclose(block + 0j, gram[patch_of][:, patch_of], atol=1e-8)


def test_far_patches_share_their_products():
    rows = np.random.default_rng(0).permutation(N)[: N // 2]
    stencil = Stencil(hidden(Sparse(toeplitz()[rows])), torch.zeros(1).double(), (N,))
    places = stencil.moved(np.arange(100, N, 200)[:, None], stencil.nearest[:32])
    with patch.object(stencil, "forward", wraps=stencil.forward) as forward:
        stencil.blocks(places, 32)
    assert sum(len(call.args[0]) for call in forward.call_args_list) == 32 + 1


def test_neighbours_are_found_without_a_shape_but_not_in_any_order():
    A, like = image_blur((40, 50)), torch.zeros(1).double()
    stencil = Stencil(hidden(A), like, (2000,))
    assert stencil.is_uniform and set(stencil.nearest[:5]) == {0, 1, 50, 1950, 1999}
    shuffled = A.matrix()[:, np.random.default_rng(0).permutation(2000)]
    assert not Stencil(usbl.operators.Dense(shuffled), like, (2000,)).is_uniform


@pytest.mark.parametrize("form", ["convolution", "function", "positive"])
def test_stars_in_an_image_are_found_as_by_the_oracle(form):
    rng, A, x = np.random.default_rng(0), image_blur((48, 50)), np.zeros(N)
    x[rng.choice(N, 40, replace=False)] = 0.5 + rng.random(40)
    y = noisy(A(x))
    result = usbl.recover(hidden(A) if form == "function" else A, y, positive=form == "positive")
    assert nmse_db(result.x, x) < oracle_db(A, x, y) + 1
    assert result.status == usbl.Status.CONVERGED


@pytest.mark.parametrize("form", ["convolution", "LinearOperator", "in tiny units"])
def test_hundreds_of_spikes_are_found_as_by_the_oracle(form):
    x, unit = spikes(), 1e-60 if form == "in tiny units" else 1
    A = circular(unit * RICKER)
    if form == "LinearOperator":
        A = scipy.sparse.linalg.aslinearoperator(toeplitz())
    y = unit * noisy(usbl.operators.as_operator(A)(x) / unit)
    result = usbl.recover(A, y)
    assert nmse_db(result.x, x) < oracle_db(A, x, y) + 1
    assert ((result.probability > 0.5) == (x != 0)).all()
    assert 0.1 < np.sum((result.x - x) ** 2) / result.variance.sum() < 3
    assert result.noise_variance / unit**2 == pytest.approx(1e-6, rel=0.2)
    assert result.status == usbl.Status.CONVERGED


def test_the_faint_columns_of_a_gap_stay_zero():
    x, gap = spikes(), (np.arange(N) > 700) & (np.arange(N) < 1400)
    x[gap] = 0
    y = np.ma.masked_array(noisy(toeplitz() @ x), gap)
    result = usbl.recover(toeplitz(), y)
    assert nmse_db(result.x, x) < -55
    assert result.variance[1000] > 1e-3 > 1e-5 > result.variance[1700]


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_a_sample_ignores_its_batch_and_only_spikes_get_patches():
    smooth = np.convolve(spikes() > 1.4, np.hanning(15), "same")
    x = np.stack([smooth, spikes(seed=2), 0 * smooth]).astype("float32")
    A = circular().float()
    y = (noisy(A(x)) * x.any(1)[:, None]).astype("float32")
    with patch.object(patches, "Scene", wraps=patches.Scene) as scene:
        together = usbl.recover(A, y, noise_variance=[1, 1e-6, 1])
    assert [call.args[1].y.flatten().tolist() for call in scene.call_args_list] == [y[1].tolist()]
    assert (together.x.dtype, together.x[2].any()) == ("float32", False)
    assert together.noise_variance[1] == pytest.approx(1e-6)
    assert relative_error(usbl.recover(A, y[1], noise_variance=1e-6).x, together.x[1]) < 1e-5


def test_on_a_device_without_float64():
    x = spikes() * (np.arange(N) < 600)
    y = torch.tensor(noisy(circular()(x)), dtype=torch.float32)
    with single_precision_device():
        result = usbl.recover(Convolution(circular().values.float().to(DEVICE)), y.to(DEVICE))
        assert {field.device for field in result} == {DEVICE}
        assert nmse_db(result.x.cpu(), x) < -55


def test_joint_samples_and_progress(capsys):
    x = spikes((3,))
    result = usbl.recover(circular(), noisy(circular()(x)), joint=True, progress=True)
    assert nmse_db(result.x, x) < -55
    assert "in patches" in capsys.readouterr().err


def test_overlaps_that_are_random_are_no_stencil():
    A = loud_directions(20, 1000, N)
    assert not Stencil(A, torch.zeros(1, 1, 1000), (N,)).is_uniform


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_patches_that_overshoot_are_given_up(monkeypatch):
    monkeypatch.setattr(patches.Scene, "_solve", lambda scene, *_: scene.x.mul_(-2))
    monkeypatch.setattr("unfolded_sbl.solvers.rivals.needs_many_twins", lambda A: False)
    A, x = circular(), spikes()
    y = noisy(A(x))
    result = usbl.recover(A, y)
    assert relative_error(result.x, solve_by_cg(A, y).x) < 1e-9
    assert result.status == usbl.Status.MAX_ITER
