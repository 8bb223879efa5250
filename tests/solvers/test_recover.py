"""`recover` on the kinds of problem it is for, against least squares on the true support."""

import numpy as np
import pytest
import pywt
import scipy.linalg
import torch
from scipy.linalg import circulant, toeplitz

import unfolded_sbl as usbl
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import Stage, Status
from unfolded_sbl.synthetic import make_matrix

pytestmark = pytest.mark.filterwarnings("error")

LAG = np.minimum(np.arange(128), 128 - np.arange(128))
BLUR = np.exp(-(LAG**2) / 8)


def spectra(rng):
    offsets = np.linspace(0, 1, 140)[:, None, None] - rng.random((150, 4))
    return 0.5 + np.exp(-0.5 * (offsets / rng.uniform(0.02, 0.1, (150, 4))) ** 2).sum(-1)


def array(elements, angles):
    return np.exp(1j * np.pi * np.outer(range(elements), np.linspace(-1, 1, angles, False)))


MATRICES = {
    "blur": lambda rng: circulant(BLUR),
    "wavelet": lambda rng: circulant((1 - LAG**2 / 9) * np.exp(-(LAG**2) / 18)),
    "array": lambda rng: array(32, 128),
    "barely oversampled array": lambda rng: array(48, 60),
    "spectra": spectra,
    "tall": lambda rng: rng.normal(size=(120, 30)) @ toeplitz(0.8 ** np.arange(30)),
    "small": lambda rng: rng.normal(size=(20, 32)),
}


def spikes(rng, A, count, snr, batch=5, L=1):
    """x and y of shape (batch, L, ·), the noise variance, and least squares on the support."""
    x = np.zeros((batch, L, A.shape[1]), A.dtype)
    supports = [4 * rng.choice(A.shape[1] // 4, count, replace=False) for _ in x]
    for rows, support in zip(x, supports):
        rows[:, support] = rng.uniform(0.5, 1.5, (L, count)) * rng.choice([-1, 1], (L, count))
    y = x @ A.T
    noise_variance = np.mean(abs(y) ** 2) * 10 ** (-snr / 10)
    noise = rng.normal(size=(2, *y.shape)) * np.sqrt(noise_variance)
    y = y + ((noise[0] + 1j * noise[1]) / np.sqrt(2) if np.iscomplexobj(A) else noise[0])
    oracle = np.zeros_like(x)
    for rows, measured, support in zip(oracle, y, supports):
        rows[:, support] = np.linalg.lstsq(A[:, support], measured.T, rcond=None)[0].T
    return x, y, noise_variance, oracle


@pytest.mark.parametrize("kind", MATRICES)
def test_reaches_the_oracle_where_message_passing_cannot_be_trusted(kind):
    rng = np.random.default_rng(0)
    A = MATRICES[kind](rng)
    x, y, noise_variance, oracle = spikes(rng, A, 4, snr=40)
    result = usbl.recover(A, y)
    assert nmse_db(result.x, x) < nmse_db(oracle, x) + 2
    assert (result.stage == Stage.SUPPORT_SEARCH).all()
    assert (result.status == Status.CONVERGED).all()
    assert result.noise_variance.mean() == pytest.approx(noise_variance, rel=0.4)
    assert 0.5 < np.median(result.variance.sum(-1) / np.sum(abs(result.x - x) ** 2, -1)) < 8


@pytest.mark.parametrize("family", ["iid", "ill_conditioned", "nonzero_mean"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_keeps_the_networks_answer_on_random_matrices(family, is_complex):
    A, x, y, noise_variance = draw(family, (200, 300), (6,), is_complex=is_complex)
    result = usbl.recover(A, y)
    assert (result.stage == Stage.MESSAGE_PASSING).all()
    assert (result.status == Status.CONVERGED).all()
    oracle = usbl.baselines.support_oracle(A, y, x != 0, noise_variance)
    assert nmse_db(result.x, x) < nmse_db(oracle.x, x) + 2


def test_a_roughly_sparse_signal_in_its_own_units():
    rng, signal = np.random.default_rng(0), pywt.data.ecg().astype(float)
    analysis = np.vstack(pywt.wavedec(np.eye(1024), "db4", "periodization", axis=0))
    sensing = rng.normal(size=(400, 1024))
    y = sensing @ signal
    result = usbl.recover(sensing @ analysis.T, y + 0.01 * y.std() * rng.normal(size=400))
    assert result.stage == Stage.MESSAGE_PASSING
    assert nmse_db(result.x @ analysis, signal) < -23.5


def test_faint_entries_are_averaged_over_supports():
    rng = np.random.default_rng(0)
    A = circulant(BLUR)
    x = rng.choice([-1, 1], 128) * rng.permutation(np.arange(1, 129) ** -1.2)
    y = x @ A.T
    result = usbl.recover(A, y + 0.01 * y.std() * rng.normal(size=y.shape))
    assert result.stage == Stage.AVERAGE
    assert nmse_db(result.x, x) < nmse_db(y @ np.linalg.pinv(A, 0.01).T, x) - 6


def test_a_dense_echo_on_antennas_that_are_alike_beats_the_wiener_filter_of_each():
    rng = np.random.default_rng(5)

    def normal(*shape):
        return rng.normal(size=(*shape, 2)) @ [1, 1j] / 2**0.5

    def response(delays):
        return np.exp(-2j * np.pi * np.outer(range(64), delays) / 64)

    whole, echo = response(np.arange(-8, 8, 0.25)), response(np.linspace(0, 3, 40)) / 40**0.5
    pilots, channels = rng.permutation(64)[:20], normal(6, 2) @ normal(8, 2, 40) @ echo.T / 2**0.5
    y = channels[..., pilots] + 0.03 * normal(8, 6, 20)
    cross = echo @ echo[pilots].conj().T
    wiener = y @ (cross @ np.linalg.inv(cross[pilots] + 0.03**2 * np.eye(20))).T
    ours = usbl.recover(whole[pilots], y, joint=True).x @ whole.T
    assert np.linalg.norm(ours - channels) < 0.93 * np.linalg.norm(wiener - channels)


def test_a_signal_that_is_not_sparse_gets_ridge_regression():
    rng = np.random.default_rng(0)
    A, x = circulant(BLUR), rng.normal(size=128)
    y = A @ x + 0.01 * rng.normal(size=128)
    result = usbl.recover(A, y)
    assert result.stage == Stage.RIDGE
    assert relative_error(result.x, np.linalg.solve(A.T @ A + 1e-4 * np.eye(128), A.T @ y)) < 0.1


@pytest.mark.parametrize("shape, count", [(None, 6), ((100, 300), 60)])
def test_joint_samples_find_what_one_alone_cannot(shape, count):
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) if shape else array(10, 64)
    x, y, _, oracle = spikes(rng, A, count, snr=30, batch=2, L=10)
    result = usbl.recover(A, y, joint=True)
    assert result.status.shape == (2, 10)
    assert nmse_db(result.x, x) < nmse_db(oracle, x) + 3
    assert nmse_db(usbl.recover(A, y[:, 0]).x, x[:, 0]) > nmse_db(oracle, x) + 10


def test_many_snapshots_show_a_faint_source_beside_a_strong_one():
    rng, A = np.random.default_rng(0), array(16, 48)
    x, noise = (rng.normal(size=(200, n, 2)) @ [1, 1j] for n in (48, 16))
    strength = np.zeros(48)
    strength[[10, 30]] = 10, 0.3
    result = usbl.recover(A, (strength * x) @ A.T + noise, joint=True)
    assert (result.stage == Stage.EXACT_SBL).all()
    assert np.flatnonzero(result.x[0]).tolist() == [10, 30]
    wiener_error = 1 / (1 + 16 * 0.3**2)
    assert nmse_db(result.x[:, 30], 0.3 * x[:, 30]) < 10 * np.log10(wiener_error) + 1


@pytest.mark.parametrize("shape", [(20, 32), (150, 250)])
def test_a_known_noise_variance_is_used(shape):
    A, x, y, noise_variance = draw(shape=shape, batch=(2,))
    result = usbl.recover(A, y, noise_variance=noise_variance)
    torch.testing.assert_close(result.noise_variance, noise_variance, rtol=1e-6, atol=0)
    assert nmse_db(result.x, x) < -38
    assert nmse_db(usbl.recover(A, y, noise_variance=1e5 * noise_variance).x, x) > -3


def test_sensors_whose_noise_was_projected_with_them():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(120, 100)) @ toeplitz(0.5 ** np.arange(100))
    x, y, _, _ = spikes(rng, A, 3, snr=30)
    basis = np.linalg.qr(rng.normal(size=(120, 30))).Q
    assert nmse_db(usbl.recover(basis @ basis.T @ A, y @ basis @ basis.T).x, x) < -30


@pytest.mark.parametrize(
    "operator",
    [
        usbl.operators.Convolution(BLUR),
        usbl.operators.PartialFourier(96, np.arange(24)),
        usbl.operators.Kronecker(array(6, 12), circulant(np.roll([0.5, 1, 0.5, *[0] * 5], -1))),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_an_operator_gives_what_its_matrix_gives(operator):
    A = operator.matrix().numpy()
    x, y, _, _ = spikes(
        np.random.default_rng(0), A.astype(np.result_type(A, float)), 3, 40, batch=2
    )
    estimate = usbl.recover(operator, y).x
    assert relative_error(estimate, usbl.recover(A, y).x) < 1e-5
    assert nmse_db(estimate, x) < -35


def test_positive_spikes_under_an_operator_whose_columns_share_one_norm():
    blur, x = usbl.operators.Convolution(BLUR), np.zeros((8, len(BLUR)))
    x[:, [10, 14, 40]] = 1 + np.random.default_rng(0).random((8, 3))
    y = blur(x).numpy() + 1e-3 * np.random.default_rng(1).normal(size=x.shape)
    result = usbl.recover(blur, y, positive=True)
    assert nmse_db(result.x, x) < -50
    assert np.isfinite(result.variance).all()


def test_a_close_pair_is_not_taken_for_several_wider_ones():
    rng, A = np.random.default_rng(0), circulant(np.sinc(np.fft.fftfreq(200, 1 / 200) / 2.7))
    x = np.zeros((40, 200))
    x[:, 10:190:30] = rng.choice([-1, 1], (40, 6)) * rng.uniform(0.5, 2, (40, 6))
    x[:, 71] = -0.9 * x[:, 70]
    result = usbl.recover(A, x @ A.T + 0.01 * rng.normal(size=x.shape))
    assert ((result.probability > 0.5) == (x != 0)).all(1).sum() >= 36


def test_past_the_size_limit_doubt_is_reported():
    rng, n = np.random.default_rng(0), 2**13
    x = rng.normal(size=n) * (rng.random(n) < 0.03)
    lag = np.fft.fftfreq(n, 1 / n)
    blur = usbl.operators.Convolution(np.exp(-(lag**2) / 200))  # too wide to show spikes
    y = blur(x).numpy() + 1e-2 * rng.normal(size=n)
    with pytest.warns(UserWarning, match="fallback") as caught:
        result = usbl.recover(blur, np.stack([y, 0 * y]))
    assert len(caught) == 1
    assert result.status[0] != Status.CONVERGED == result.status[1]
    assert np.isfinite(result.x).all()

    fourier = usbl.operators.PartialFourier(n, rng.permutation(n)[: n // 2])
    result = usbl.recover(fourier, fourier(x).numpy() + 1e-3 * rng.normal(size=n // 2))
    assert result.status == Status.CONVERGED
    assert nmse_db(result.x, x) < -40


def test_progress_is_shown_only_when_asked(capsys):
    A, _, y, _ = draw(shape=(20, 32))
    usbl.recover(A, y)
    assert not capsys.readouterr().err
    usbl.recover(A, y, progress=True)
    assert "4/4" in capsys.readouterr().err


def test_least_squares_does_not_blow_up_the_noise_of_a_tall_blur():
    rng = np.random.default_rng(0)
    A = np.exp(-((np.arange(120)[:, None] / 2 - np.arange(60)) ** 2) / 18)
    x = rng.normal(size=(12, 5, 60))
    y = x @ A.T + 1e-3 * rng.normal(size=(12, 5, 120))
    assert nmse_db(y @ np.linalg.pinv(A).T, x) > 40
    assert nmse_db(usbl.recover(A, y, joint=True).x, x) < 0


def test_chance_does_not_hand_a_band_pass_convolution_to_least_squares():
    rng, t = np.random.default_rng(0), np.arange(-20, 21)
    A = scipy.linalg.convolution_matrix(np.exp(-(t**2) / 50) * np.cos(0.9 * t), 100)
    x = rng.normal(size=(500, 100)) * (rng.random((500, 100)).argsort() < 2)
    y = x @ A.T
    found = usbl.recover(A, y + 0.03 * y.std(1, keepdims=True) * rng.normal(size=y.shape)).x
    assert max(map(nmse_db, found, x)) < 3


def crowded_and_noiseless(family, shape, count):
    rng = np.random.default_rng(0)
    A = make_matrix(rng, family, shape).numpy()
    x = rng.normal(size=(6, shape[1])) * (rng.random((6, shape[1])).argsort() < count)
    return usbl.recover(A, x @ A.T).x, x


@pytest.mark.parametrize("family", ["dipoles", "wavelet"])
def test_many_entries_on_a_coherent_matrix_are_exact_without_noise(family):
    assert nmse_db(*crowded_and_noiseless(family, (100, 200), 33)) < -80


def test_rounding_does_not_blow_up_a_mean_over_supports():
    assert nmse_db(*crowded_and_noiseless("spectra", (100, 200), 40)) < 3


def test_a_grid_does_not_make_a_huge_x_of_noise():
    rng = np.random.default_rng(0)
    A, x = rng.normal(size=(100, 400)) + 30, np.zeros((8, 400))
    x[:, 50:58] = rng.normal(size=(8, 8))
    y = x @ A.T + 2 * (x @ A.T).std() * rng.normal(size=(8, 100))
    assert nmse_db(usbl.recover(A, y, grid=400).x, x) < 6


def test_the_variance_covers_a_tail_that_a_support_leaves_out():
    too_sure = []
    for rng in map(np.random.default_rng, range(4)):
        A = make_matrix(rng, "dipoles", (70, 150)).numpy()
        x = rng.normal(size=(100, 150)) * (rng.random((100, 150)).argsort() + 1.0) ** -1.5
        result = usbl.recover(A, x @ A.T + 0.01 * (x @ A.T).std() * rng.normal(size=(100, 70)))
        too_sure.append(((result.x - x) ** 2).sum(-1) > 10 * result.variance.sum(-1))
    assert np.mean(too_sure) < 0.02  # the support's own variance would fail twice as often as that


def test_sources_between_the_columns_are_predicted_on_rows_that_were_not_measured():
    rng, tones = np.random.default_rng(0), np.arange(-100, 100)[:, None]
    whole, pilots = np.exp(-2j * np.pi * tones * np.arange(80) / 1024), rng.permutation(200)[:40]
    paths = np.exp(-2j * np.pi * tones * rng.uniform(5, 75, (24, 1, 4)) / 1024)
    channels = (paths * np.exp(2j * np.pi * rng.random((24, 1, 4)))).sum(-1)
    y = channels[:, pilots] + 0.1 * (rng.normal(size=(24, 40, 2)) @ [1, 1j])
    error = np.mean(abs(usbl.recover(whole[pilots], y).x @ whole.T - channels) ** 2)
    # Each path has three real unknowns, which take 6 of the 40 rows' noise at the least.
    assert error < 3 * (6 / 40) * 0.02
