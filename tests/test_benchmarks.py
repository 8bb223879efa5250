"""The benchmarks' peers and bounds, against closed forms, and their hooks into the package."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    return importlib.import_module


def test_the_bound_for_one_tone_is_that_of_rife_and_boorstyn(benchmark_module):
    directions = benchmark_module("field.directions")
    rng = np.random.default_rng(0)
    scene = directions.observe(rng, 20, np.array([[0.2]]), np.full((1, 1, 1), 2j), 0.3)
    expected = 6 * 0.3 / (4 * 20 * (20**2 - 1)) / (2 * np.pi) ** 2
    assert directions.bound(scene).item() == pytest.approx(expected)


def test_smoothed_root_music_finds_two_tones_in_one_snapshot(benchmark_module):
    y = np.exp(2j * np.pi * np.outer([-0.3, 0.11], np.arange(16))).sum(0)
    found = benchmark_module("field.directions").root_music(y[None], 2, window=8)
    assert np.sort(found) == pytest.approx([-0.3, 0.11], abs=1e-6)


def test_susie_shares_an_effect_between_equal_columns(benchmark_module):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 30))
    X[:, 1] = X[:, 0]
    y = 2 * X[:, 0] - X[:, 5] + 0.1 * rng.normal(size=200)
    expected = np.r_[1, 1, 0, 0, 0, -1, np.zeros(24)]
    assert benchmark_module("field.genotypes").susie(X, y) == pytest.approx(expected, abs=0.03)


def test_lmmse_on_orthogonal_pilots_is_a_wiener_gain_on_each_tap(benchmark_module):
    A, profile = np.fft.fft(np.eye(4)), np.array([0.5, 0.3, 0.2, 0])
    x = np.array([1, 2j, -1, 3])
    estimate = benchmark_module("field.channels").lmmse(profile, 0.4, A, A @ x)
    assert estimate == pytest.approx(x * profile / (profile + 0.4 / 4))


def test_both_lassos_on_orthonormal_columns_are_soft_thresholds(benchmark_module):
    signals, y = benchmark_module("field.signals"), np.array([[3.0, -2, 0.2, -0.1]])
    assert signals.non_negative_lasso(np.eye(4), y, 0.5)[0] == pytest.approx([2.5, 0, 0, 0])
    assert signals.fista(np.eye(4), y, 0.5 / y.std())[0] == pytest.approx([2.5, -1.5, 0, 0])


@torch.no_grad()
def test_the_floors_of_the_speed_benchmark_follow_the_posteriors(benchmark_module, capsys):
    """They count calls inside the package, so a change there can break them."""
    speed = benchmark_module("speed")
    speed.other_posteriors(speed.synthetic((24, 32), 4), None)
    rows = [line.split("|") for line in capsys.readouterr().out.splitlines()]
    errors = [float(row[-2]) for row in rows if "16 layers" in row[1]]
    assert len(errors) == 3 and max(errors) < -20


def test_the_costs_benchmark_sees_each_call_of_the_prior(benchmark_module):
    net = usbl.UnfoldedSBL.pretrained(torch.eye(8), 3, posterior="cg")
    calls = benchmark_module("costs").calls_of_the_prior(net, torch.arange(8.0))
    assert [seen.measured.steps.item() >= 1 for *_, seen, _ in calls] == [True] * 3
