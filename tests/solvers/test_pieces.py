"""Long band matrices: how they are read from products, and spikes solved in pieces."""

from unittest.mock import patch

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import unfolded_sbl as usbl
from tests.devices import DEVICE, single_precision_device
from tests.problems import nmse_db, relative_error
from unfolded_sbl.operators import Convolution, Sparse
from unfolded_sbl.operators.band import Band
from unfolded_sbl.solvers import pieces

N = 2400  # too many for the exact posterior
LAGS = np.arange(-20, 21)
RICKER = (1 - LAGS**2 / 9) * np.exp(-(LAGS**2) / 18)


def toeplitz(kernel=RICKER, rows=N, columns=N, delay=0):
    return scipy.sparse.diags_array(kernel, offsets=LAGS - delay, shape=(rows, columns)).tocsr()


def circular(kernel=RICKER, n=N):
    return Convolution(np.roll(np.pad(kernel, (0, n - len(kernel))), LAGS[0]))


def spikes(shape=(), seed=0):
    """Never adjacent, and some on the seams between pieces."""
    rng, x = np.random.default_rng(seed), np.zeros((*shape, N))
    support = np.arange(24, N - 60, 24) - rng.integers(2, size=len(range(24, N - 60, 24)))
    support = np.append(support, support[::3] + 4)
    x[..., support] = rng.choice([-1, 1], len(support)) * (0.5 + rng.random((*shape, len(support))))
    return x


def noisy(clean):
    return np.asarray(clean) + 1e-3 * np.random.default_rng(1).normal(size=clean.shape)


def oracle_db(A, x, y):
    columns, estimate = usbl.operators.as_operator(A)(np.eye(N)[x != 0]).numpy().T, 0 * x
    estimate[x != 0] = np.linalg.lstsq(columns, y)[0]
    return nmse_db(estimate, x)


def bands(n):
    rng, plain = np.random.default_rng(0), toeplitz(rows=n, columns=n)
    return {
        "circular": circular(n=n),
        "complex": circular(RICKER * np.exp(1j * LAGS), n),
        "longer": Sparse(toeplitz(rows=n + 40, columns=n, delay=20)),
        "some rows, shuffled": Sparse(plain[rng.permutation(n)[: n // 2]]),
        "random": Sparse(plain.sign() * rng.normal(size=(n, n))),
    }


@pytest.mark.parametrize("name", bands(50))
def test_pieces_hold_whole_rows_and_own_each_column_once(name):
    A = bands(431)[name]
    matrix, owned = A.matrix(), []
    band = Band.of(A, 40, torch.float64)
    for part in band.cut(100):
        for rows, places, own in zip(part.rows, part.places, part.own):
            assert torch.allclose(part.matrix, matrix[rows][:, places % 431], atol=1e-4)
            assert part.matrix.norm() == pytest.approx(matrix[rows].norm())
            assert part.matrix[:, own].norm() == pytest.approx(matrix[:, places[own]].norm())
            owned += places[own].tolist()
    assert owned == list(range(431))
    assert torch.allclose(band.norms, matrix.norm(dim=0) / matrix.norm(dim=0).max())


def test_one_entry_outside_makes_it_no_band():
    A = toeplitz().tolil()
    A[100, 1000] = 0.01
    assert Band.of(Sparse(A), 40, torch.float64) is None


@pytest.mark.parametrize("precision", [torch.float32, torch.float64])
def test_a_convolution_has_one_matrix_for_all_pieces(precision):
    for kernel in (RICKER, 1.0 * ((LAGS >= 0) & (LAGS < 8))):
        A = circular(kernel).to("cpu", precision)
        assert len([*Band.of(A, 30, precision).cut(384)]) == 1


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
    assert nmse_db(usbl.recover(toeplitz(), y).x, x) < -55


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_a_sample_ignores_its_batch_and_only_spikes_are_cut_up():
    smooth = np.convolve(spikes() > 1.4, np.hanning(15), "same")
    x = np.stack([smooth, spikes(seed=2), 0 * smooth]).astype("float32")
    A = circular().float()
    y = (noisy(A(x)) * x.any(1)[:, None]).astype("float32")
    with patch.object(pieces, "_posed", wraps=pieces._posed) as posed:
        together = usbl.recover(A, y, noise_variance=[1, 1e-6, 1])
    assert {int(sample) for call in posed.call_args_list for sample in call.args[1]} == {1}
    assert (together.x.dtype, together.x[2].any()) == ("float32", False)
    assert together.noise_variance[1] == pytest.approx(1e-6)
    assert relative_error(usbl.recover(A, y[1], noise_variance=1e-6).x, together.x[1]) < 1e-5


def test_on_a_device_without_float64():
    x = spikes()
    y = torch.tensor(noisy(circular()(x)), dtype=torch.float32)
    with single_precision_device():
        result = usbl.recover(Convolution(circular().values.float().to(DEVICE)), y.to(DEVICE))
        assert {field.device for field in result} == {DEVICE}
        assert nmse_db(result.x.cpu(), x) < -55


def test_joint_samples_and_progress(capsys):
    x = spikes((3,))
    result = usbl.recover(circular(), noisy(circular()(x)), joint=True, progress=True)
    assert nmse_db(result.x, x) < -55
    assert "in pieces" in capsys.readouterr().err
