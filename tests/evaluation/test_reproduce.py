from dataclasses import replace

import numpy as np
import pytest

from unfolded_sbl.evaluation.reproduction.figures import plot
from unfolded_sbl.evaluation.reproduction.plan import METHODS, Plan, Trial
from unfolded_sbl.evaluation.reproduction.sweep import Measurement, draw, sweep
from unfolded_sbl.evaluation.reproduction.tables import report, summarise

PLAN = Plan((16, 20), 2, 3, stride=4, figures=("mean",), methods=("oracle",))


@pytest.fixture
def oracle_runs(monkeypatch):
    """The oracle's calls so far. The third is interrupted."""
    runs, oracle = [], METHODS["oracle"]

    def prepare(data):
        runs.append(data)
        if len(runs) == 3:
            raise KeyboardInterrupt
        return oracle.prepare(data)

    monkeypatch.setitem(METHODS, "oracle", oracle._replace(prepare=prepare))
    return runs


def errors(measurements):
    return [each.errors for point in measurements["mean"]["oracle"].values() for each in point]


def test_a_rerun_measures_only_what_is_missing(tmp_path, oracle_runs):
    with pytest.raises(KeyboardInterrupt):
        sweep(PLAN, tmp_path)
    resumed = sweep(PLAN, tmp_path)
    assert len(oracle_runs) == 3 + 2
    assert sweep(PLAN, tmp_path) == resumed
    sweep(replace(PLAN, matrices=3), tmp_path)
    assert len(oracle_runs) == 5 + 2
    assert errors(sweep(PLAN, tmp_path, redo=["oracle"])) == errors(resumed)
    assert len(oracle_runs) == 7 + 4


@pytest.mark.parametrize("change", [{"seed": 1}, {"signals": 2}, {"shape": (16, 24)}])
def test_other_settings_never_reuse_a_measurement(tmp_path, change):
    assert errors(sweep(PLAN, tmp_path)) != errors(sweep(replace(PLAN, **change), tmp_path))


def test_a_trial_is_the_papers_problem():
    A, x, y, _ = draw(replace(PLAN, shape=(80, 100), signals=50), Trial("condition-0.3", 100, 0))
    clean = x @ A.T
    assert np.linalg.cond(A) == pytest.approx(100, rel=1e-3)
    assert (x != 0).float().mean() == pytest.approx(0.3, abs=0.02)
    assert 20 * np.log10(float(clean.norm() / (y - clean).norm())) == pytest.approx(60, abs=0.3)


def measured(errors, diverged=0, setup=0, solve=1):
    return Measurement(errors, diverged, 1, setup, solve)


FIGURES = summarise(
    {
        "rank": {
            "oracle": {0.3: [measured([1e-4, 1e-4]), measured([1e-4, 1e-4])]},
            "ggamp": {0.3: [measured([1, 1], diverged=2), measured([1e-2, 1e-2])]},
        },
        "runtime": {
            "ggamp": {10: [measured([1], solve=6)]},
            "utamp-sbl": {10: [measured([1], setup=1.5, solve=0.5)]},
        },
    }
)


def test_the_tables_average_errors_before_the_logarithm():
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in report(FIGURES).split("\n")
    ]
    assert ["R/N = 0.3, ρ = 0.1", "-40.0", "-3.0*"] in rows
    assert ["GGAMP-SBL, estimated noise", "37.0", "37.0", "37.0", "0 of 1", "2 of 4"] in rows
    assert ["GGAMP-SBL, estimated noise ÷ UTAMP-SBL", "3.0× (12×)"] in rows


def test_error_bars_span_the_matrices():
    [axes] = plot("rank", FIGURES["rank"], PLAN).axes
    [bars] = axes.containers[1].lines[2]
    np.testing.assert_allclose(bars.get_segments(), [[[0.3, -20], [0.3, 0]]], atol=1e-9)
