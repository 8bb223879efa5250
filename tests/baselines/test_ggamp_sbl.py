import numpy as np
import pytest
import torch

from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import Status, utamp_sbl
from unfolded_sbl.baselines import ggamp_sbl, support_oracle


def transcription(A, y, known_noise, outer, inner):
    """The published recursion for one sample, with every variance recomputed at every step."""
    (M, N), S = A.shape, np.abs(A) ** 2
    x, s, gamma, tau_x = np.zeros(N), np.zeros(M), np.ones(N), np.ones(N)
    noise = known_noise or y.var() / 100
    for _ in range(outer):
        for _ in range(inner):
            v_p = S @ tau_x
            tau_s = 1 / (v_p + noise)
            s = 0.8 * s + 0.2 * tau_s * (y - (A @ x - v_p * s))
            tau_r = 1 / (S.T @ tau_s)
            r = x + tau_r * (A.conj().T @ s)
            tau_x = gamma * tau_r / (gamma + tau_r)
            x = 0.8 * x + 0.2 * gamma * r / (gamma + tau_r)
        if known_noise is None:
            noise = (np.sum(np.abs(y - A @ x) ** 2) + noise * np.sum(1 - tau_x / gamma)) / M
        gamma = np.abs(x) ** 2 + tau_x
    return x, noise


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("noise", [None, 1e-3])
# Two E-steps are too few for the variances to be kept; fifty let that shortcut act.
@pytest.mark.parametrize(("outer", "inner", "bound"), [(3, 2, 1e-12), (8, 50, 5e-3)])
def test_it_follows_the_published_recursion(is_complex, noise, outer, inner, bound):
    A, _, y, _ = (part.numpy() for part in draw(is_complex=is_complex))
    result = ggamp_sbl(A, y[0], noise, max_iter=outer, max_e_steps=inner, tol=0)
    x, noise = transcription(A, y[0], noise, outer, inner)
    assert relative_error(result.x, x) < bound
    assert result.noise_variance == pytest.approx(noise, rel=10 * bound)


def test_with_three_times_the_noise_it_is_within_3_db_of_the_oracle():
    A, x, y, noise = draw(shape=(400, 500), batch=(16,), snr=60).single()
    result = ggamp_sbl(A, y, 3 * noise)
    assert (result.status == Status.CONVERGED).all()
    assert nmse_db(result.x, x) < nmse_db(support_oracle(A, y, x != 0, noise).x, x) + 3


def test_it_is_reported_as_diverged_where_utamp_sbl_works():
    A, x, y, _ = draw("nonzero_mean", (160, 200), snr=60, parameter=1).single()
    with pytest.warns(UserWarning, match="4 of 4 samples diverged"):
        assert (ggamp_sbl(A, y).status == Status.DIVERGED).all()
    assert nmse_db(utamp_sbl(A, y).x, x) < -25


def test_each_sample_stops_on_its_own():
    A, _, y, noise = draw(snr=60)
    y[1] = 0
    together, alone = ggamp_sbl(A, y, 3 * noise), ggamp_sbl(A, y[2], 3 * noise[2])
    assert together.iterations[1] == 1 < together.iterations[2] == alone.iterations
    torch.testing.assert_close(together.x[2], alone.x)
    assert not together.x[1].any()


def test_normalising_removes_the_units_and_a_zero_column_stays_zero():
    A, x, y, _ = draw(shape=(100, 120), snr=60)
    A, x = (torch.nn.functional.pad(part, (0, 1)) for part in (A, x))
    result = ggamp_sbl(A.float() * 1e-6, y.float() * 1e6, normalize=True, max_iter=40)
    assert nmse_db(result.x / 1e12, x) < -50
    assert not result.x[:, -1].any()


@pytest.mark.parametrize("setting", ["damping", "max_e_steps", "max_iter"])
def test_impossible_settings_are_refused(setting):
    A, _, y, _ = draw()
    with pytest.raises(ValueError, match=f"{setting} must be"):
        ggamp_sbl(A, y, **{setting: 0})
