"""Training on the user's signals."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.commands import curve, refusal, run, train
from tests.problems import draw, nmse_db, relative_error
from unfolded_sbl import UnfoldedSBL
from unfolded_sbl.evaluation.board import BY_STEP
from unfolded_sbl.gate.examples import Examples
from unfolded_sbl.training.signals import OwnSignals

CONFIG = Path(__file__).parents[2] / "configs" / "own_signals.yaml"


def fading(count, seed):
    """Dense signals whose entries have sizes of their own, in no order."""
    sizes = np.exp(1.5 * np.random.default_rng(0).normal(size=60))
    return sizes * np.random.default_rng(seed).normal(size=(count, 60))


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    root, A = tmp_path_factory.mktemp("own"), draw(shape=(20, 60)).A
    np.save(root / "A.npy", A)
    np.save(root / "x.npy", fading(25, 1).T)
    files = "--data.matrix", root / "A.npy", "--data.signals", root / "x.npy"
    steps = "--trainer.max_steps=30", "--trainer.val_check_interval=30"
    (root / "runs").mkdir()
    return A, train(root / "runs", "-c", CONFIG, *files, *steps, "--model.num_layers=4")


def test_it_learns_the_sizes_from_25_examples(trained):
    (A, folder), x = trained, torch.from_numpy(fading(100, 2))
    ours, pretrained = UnfoldedSBL.load(folder / "best.ckpt", A), UnfoldedSBL.pretrained(A, 4)
    assert nmse_db(ours(x @ A.T), x) < nmse_db(pretrained(x @ A.T), x) - 2


def test_the_overlay_shows_where_it_started(trained):
    start, learned = (curve(trained[1] / method, BY_STEP) for method in ("pretrained", "learned"))
    assert start[30] == pytest.approx(learned[0], abs=0.01) and learned[30] < start[30]


def test_the_weights_refuse_another_size(trained):
    A, folder = trained
    with pytest.raises(ValueError, match="signals of 60 entries.*A has 50 columns"):
        UnfoldedSBL.load(folder / "best.safetensors", A[:, :50])
    with pytest.raises(ValueError, match="signals of 60 entries"):
        UnfoldedSBL.load(folder / "best.safetensors", A)(torch.ones(20), A[:, :50])


def test_eval_scores_the_signals_that_were_held_back(trained, capsys):
    run("eval", "--checkpoint", trained[1])
    assert "5 signals (held back from" in capsys.readouterr().out


def test_the_config_asks_for_signals(capsys):
    assert "give --data.signals" in refusal(capsys, "train", "-c", CONFIG)


@pytest.mark.parametrize("count", [12, 40])
def test_the_moments_are_the_sample_covariance(count):
    x = draw(shape=(5, 20), batch=(count,), density=1, is_complex=True).x
    power, directions = Examples.of(x)
    x = x / x.abs().square().mean(1, keepdim=True).sqrt()
    covariance = x.mH @ x / count
    assert relative_error(directions.mH @ directions, covariance) < 1e-5
    assert relative_error(power, covariance.diagonal().real) < 1e-5


def test_no_signal_is_shown_moments_that_it_shaped(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(30, 36).reshape(30, 6, 6))
    own = OwnSignals(str(tmp_path / "x.npy"), 36)
    x, examples = own.draw(np.random.default_rng(0), 50)
    assert (x.float() @ examples.power).max() == 0 and (x.float() @ own.examples.power).min() > 0
    assert (own.validation(6).float() @ own.examples.power).max() == 0


def test_a_large_file_is_mapped_and_not_copied(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((20_000, 100), np.float32))
    own = OwnSignals(str(tmp_path / "x.npy"), 100)
    assert isinstance(own.rows, np.memmap) and len(pickle.dumps(own)) < own.rows.nbytes / 10


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        (np.ones((30, 7)), "should hold signals of 20 entries"),
        (np.ones((20, 20)), "is square"),
        (np.ones((0, 20)), "has 0 signals|empty"),
        (np.eye(30, 20) * (np.arange(20) < 4), "has 4 signals that are not all zero"),
        (np.where(np.arange(30)[:, None] == 17, np.nan, np.ones(20)), "signal 17 of .* NaN"),
    ],
)
def test_bad_signals_are_refused(signals, message, tmp_path):
    np.save(tmp_path / "x.npy", signals)
    with pytest.raises(ValueError, match=message):
        OwnSignals(str(tmp_path / "x.npy"), 20)
