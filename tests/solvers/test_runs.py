"""The search's prior on runs, and `recover` with a grid or groups on nearly parallel columns."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.linalg import circulant

from tests.problems import nmse_db, relative_error
from unfolded_sbl import Stage, recover
from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.operators import Layout, Wavelet
from unfolded_sbl.supports.evidence import EMPTY
from unfolded_sbl.supports.runs import Grid
from unfolded_sbl.synthetic import make_matrix, measure, random_stream

N = 120
BLUR = torch.from_numpy(circulant(np.exp(-(np.fft.fftfreq(N, 1 / N) ** 2) / 8)))


def log_odds(layout, supports):
    supports = torch.tensor(supports)
    return Grid.of(layout, len(supports), "cpu").log_odds(supports, supports != EMPTY)


def runs(rng, count, number, length):
    mask = np.repeat(rng.random((count, N // length)).argsort() < number, length, 1)
    return torch.from_numpy(mask * rng.normal(size=mask.shape))


def bumps(rng, count):
    return runs(rng, count, 2, 1).abs() @ BLUR


@pytest.mark.parametrize("size", range(1, 6))
def test_runs_only_share_out_the_chance_of_each_size(size):
    odds = log_odds(Layout.of(9), list(combinations(range(9), size))).exp()
    assert odds.mean().item() == pytest.approx(1)


def test_neighbours_lie_along_an_axis_and_within_a_band():
    pairs = [[0, 1], [0, 7], [0, 8], [6, 7], [0, 20]]
    beside, below, diagonal, wrapped, apart = log_odds(Layout.of((6, 7)), pairs)
    assert beside == below > apart == diagonal == wrapped
    within, across, apart = log_odds(Layout(((20,), (20,))), [[18, 19], [19, 20], [0, 30]])
    assert within > across == apart


@pytest.mark.parametrize("layout", [Layout.of(16), Layout.of((4, 5)), Wavelet(16, "haar").layout])
def test_the_odds_of_every_move(layout):
    support = torch.tensor([[8, 9, 13, 11, EMPTY]])
    own = support[0, :4].tolist()
    odds = Grid.of(layout, 1, "cpu").log_odds_of_moves(support, support != EMPTY)[0]
    for place, leaving in [*enumerate(own), (-1, None)]:
        for entering in {*range(layout.size), EMPTY} - {*own}:
            other = [*{*own, entering} - {leaving, EMPTY}]
            expected = log_odds(layout, [other]) - log_odds(layout, [own])
            assert odds[place, entering].item() == pytest.approx(expected.item(), abs=1e-5)


def test_short_runs_under_a_blur_are_searched_for_in_any_batch():
    rng = random_stream(0, "test")
    A, x, y, noise = measure(rng, BLUR, runs(rng, 24, 3, 2), 60)
    result, oracle = recover(A, y, grid=N), support_oracle(A, y, x != 0, noise)
    behind = [
        nmse_db(ours, truth) - nmse_db(best, truth)
        for ours, best, truth in zip(result.x, oracle.x, x)
    ]
    assert np.quantile(behind, 0.8) < 1
    assert (result.stage == Stage.SUPPORT_SEARCH).float().mean() > 0.8
    assert relative_error(recover(A, y[:2], grid=N).x, result.x[:2]) < 1e-6


@pytest.mark.parametrize("positive", [False, True])
def test_a_smooth_x_does_not_become_spikes(positive):
    rng = random_stream(0, "test")
    A, x, y, _ = measure(rng, BLUR, bumps(rng, 6), 35)
    assert nmse_db(recover(A, y, grid=N, positive=positive).x, x) < -10


def test_the_sign_costs_nothing_in_level_groups():
    rng = random_stream(0, "test")
    A, x, y, _ = measure(rng, BLUR, (runs(rng, 16, 2, 6) != 0).double(), 30)
    free, positive = (recover(A, y, groups=6, positive=sign).x for sign in (False, True))
    assert nmse_db(positive, x) < nmse_db(free, x) + 0.5


def test_what_a_singular_matrix_hides_is_not_blown_up_without_noise():
    rng = random_stream(0, "test")
    A, x = make_matrix(rng, "wavelet", (N, N)), bumps(rng, 8)
    assert nmse_db(recover(A, x @ A.T, grid=N).x, x) < -3


def test_a_grid_of_one_entry():
    assert recover(np.ones((3, 1)), np.full(3, 2.0), grid=1).x == pytest.approx(2)
