"""Whole runs: repeating, resuming, several processes, and what they leave behind."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.commands import TINY, curve, events, refusal, run, same_weights, train
from unfolded_sbl import UnfoldedSBL, weights
from unfolded_sbl.synthetic import make_matrix, make_signals, measure
from unfolded_sbl.training.module import Learner

ROOT = Path(__file__).parents[2]
EVERYTHING = "--model.learn=[damping,epsilon,gains,prior]"


def probe(name, key, value):
    return (
        f"--trainer.callbacks+=tests.training.probes.{name}",
        f"--trainer.callbacks.{key}={value}",
    )


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return train(tmp_path_factory.mktemp("runs"), EVERYTHING)


def test_training_helps_on_a_matrix_of_another_size(tmp_path):
    flags = "--data.shape=[50,100] --data.batch_size=16 --model.num_layers=8 --trainer.max_steps=40"
    folder = train(tmp_path, *flags.split(), "--trainer.val_check_interval=20")
    rng = np.random.default_rng(7)
    A, x, y, _ = measure(
        rng, make_matrix(rng, "iid", (80, 160)), make_signals(rng, (64, 160), 0.1), 40
    )
    trained = UnfoldedSBL.load(folder / "best.ckpt", A)
    untrained = UnfoldedSBL(A, 8, normalize=True)
    assert (trained(y) - x).square().sum() < (untrained(y) - x).square().sum() / 2


def test_the_same_command_gives_a_second_folder_with_the_same_numbers(unbroken):
    before = {path: path.read_bytes() for path in unbroken.rglob("*.*")}
    again = train(unbroken.parent, EVERYTHING)
    assert same_weights(unbroken / "last.ckpt", again / "last.ckpt")
    assert before == {path: path.read_bytes() for path in unbroken.rglob("*.*")}


@pytest.mark.parametrize(
    ("flag", "same"), [("--data.workers=2", True), ("--seed_everything=1", False)]
)
def test_the_seed_changes_the_result_and_workers_do_not(unbroken, tmp_path, flag, same):
    other = train(tmp_path, EVERYTHING, flag)
    assert same_weights(unbroken / "last.ckpt", other / "last.ckpt") == same


@pytest.mark.parametrize("step", [1, 3])
def test_a_resumed_run_ends_as_an_unbroken_one(unbroken, tmp_path, step):
    with pytest.raises(SystemExit):
        train(tmp_path, EVERYTHING, *probe("Interrupt", "step", step))
    folder = tmp_path / "run-1"
    assert not same_weights(unbroken / "last.ckpt", folder / "last.ckpt")
    run("train", "--resume", tmp_path, "--trainer.callbacks=null")
    for name in ("last.ckpt", "best.ckpt", "best.safetensors"):
        assert same_weights(unbroken / name, folder / name)
    for tag in ("NMSE_dB/by_training_step", "NMSE_dB/by_layer", "training/loss"):
        assert curve(unbroken / "learned", tag) == curve(folder / "learned", tag)


def test_a_failure_while_saving_leaves_the_last_checkpoint_whole(unbroken, tmp_path, monkeypatch):
    save = torch.save

    def save_half(checkpoint, path):
        save(checkpoint, path)
        if checkpoint["global_step"] == 4:
            os.truncate(path, 100)
            raise OSError("no space left")

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(torch, "save", save_half)
        train(tmp_path, EVERYTHING)
    assert torch.load(tmp_path / "run-1" / "last.ckpt", weights_only=True)["global_step"] == 2
    run("train", "--resume", tmp_path / "run-1")
    assert same_weights(unbroken / "last.ckpt", tmp_path / "run-1" / "last.ckpt")


def test_resuming_a_finished_run_changes_nothing(unbroken, capsys):
    before = {path: path.read_bytes() for path in unbroken.rglob("*.*")}
    run("train", "--resume", unbroken)
    assert "already finished" in capsys.readouterr().out
    assert before == {path: path.read_bytes() for path in unbroken.rglob("*.*")}


def test_resume_needs_a_checkpoint(tmp_path, capsys):
    assert "no checkpoint" in refusal(capsys, "train", "--resume", tmp_path)
    assert "no checkpoint" in refusal(capsys, "train", "--ckpt_path", tmp_path / "last.ckpt")


@pytest.mark.parametrize(
    "flag", ["model.num_layers=4", "data.snr=10", "seed_everything=3", "trainer.max_steps=9"]
)
def test_resume_refuses_flags_that_contradict_the_run(unbroken, capsys, flag):
    message = refusal(capsys, "train", "--resume", unbroken, f"--{flag}")
    assert "cannot resume" in message and flag.split("=")[0] in message


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("damage", ["truncated", "not an unfolded-sbl", "newer", "Python objects"])
def test_a_bad_weights_file_is_named_for_what_it_is(unbroken, tmp_path, capsys, damage):
    path = shutil.copytree(unbroken, tmp_path / "run") / "last.ckpt"
    checkpoint = torch.load(path, weights_only=True)
    if damage == "not an unfolded-sbl":
        del checkpoint[weights.KEY]
    elif damage == "newer":
        checkpoint[weights.KEY]["header"] = '{"format_version": 99}'
    elif damage == "Python objects":
        checkpoint["extra"] = Trap(tmp_path / "unpickled")
    torch.save(checkpoint, path)
    if damage == "truncated":
        os.truncate(path, 1000)
    for command in ("train --resume", "train --model.start_from", "eval --checkpoint"):
        assert damage in refusal(capsys, *command.split(), path)
    assert not (tmp_path / "unpickled").exists()


def test_the_best_checkpoint_outlives_worse_ones(tmp_path, monkeypatch):
    losses, seen = iter([3.0, 1.0, 2.0, 4.0]), []

    def validate(learner, trials):
        seen.append(learner.net.weights())
        return next(losses), 0.0

    monkeypatch.setattr(Learner, "validate", validate)
    folder = train(tmp_path)
    seen[1].write(tmp_path / "lowest")
    assert same_weights(tmp_path / "lowest", folder / "best.ckpt")
    assert same_weights(tmp_path / "lowest", folder / "best.safetensors")
    assert not same_weights(tmp_path / "lowest", folder / "last.ckpt")


def test_four_sibling_runs_share_their_tags(unbroken):
    for method in ("learned", "untrained", "converged", "oracle"):
        assert list(curve(unbroken / method, "NMSE_dB/by_training_step")) == [0, 2, 4, 6]
        assert list(curve(unbroken / method, "NMSE_dB/by_layer")) == [1, 2, 3]
        assert events(unbroken / method).Images("recovered_signal")[0].width > 100
    learned, untrained = unbroken / "learned", unbroken / "untrained"
    start = curve(learned, "NMSE_dB/by_training_step")[0]
    assert start == pytest.approx(curve(untrained, "NMSE_dB/by_layer")[3], abs=0.01)

    net = UnfoldedSBL.load(unbroken / "best.ckpt", torch.eye(2))
    steps = [1 + layer.damping.theta[1].tanh().item() for layer in net.layers]
    assert list(curve(learned, "learned_by_layer/step_in_x").values()) == pytest.approx(steps)
    for name in ("step_in_x", "epsilon_gain", "noise_gain", "prior_shrink_gain"):
        assert list(curve(untrained, f"learned_by_layer/{name}").values()) == pytest.approx([1] * 3)


def test_two_processes_see_other_signals_and_keep_equal_weights(tmp_path):
    command = [sys.executable, ROOT / "train.py", "--config", ROOT / "configs" / "ddp.yaml"]
    flags = [*TINY, EVERYTHING, *probe("Witness", "folder", tmp_path)]
    loopback = {"MASTER_ADDR": "127.0.0.1", "OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT)}
    if sys.platform == "linux":
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    # Lightning leaves the rank and seed of earlier runs in the environment.
    ours = {k: v for k, v in os.environ.items() if not k.startswith(("PL_", "LOCAL_RANK"))}
    subprocess.run([*command, *flags], cwd=tmp_path, env=ours | loopback, check=True, timeout=300)

    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    assert len(torch.cat([first["signals"], second["signals"]]).unique(dim=0)) == 2 * 6 * 4
    assert first["weights"].equal(second["weights"])
    # One rank's NaN makes both skip that step, and no other.
    assert first["weights"].diff(dim=0).any(1).tolist() == [False, True, True, True, True]
    (folder,) = (tmp_path / "runs").iterdir()
    assert curve(folder / "learned", "training/skipped_steps")[6] == 1


def test_fine_tuning_starts_from_the_pretrained_network(tmp_path):
    A = make_matrix(np.random.default_rng(0), "correlated", (24, 48), is_complex=True)
    np.save(tmp_path / "A.npy", A.numpy())
    config = ROOT / "configs" / "finetune.yaml"
    folder = train(tmp_path, "--config", config, "--data.matrix", tmp_path / "A.npy")
    before = UnfoldedSBL.pretrained(A, 3).weights().tensors
    after = weights.Weights.read(folder / "last.ckpt").tensors
    moved = max((after[name] - before[name]).abs().max() for name in before)
    assert 0 < moved < 0.02  # six steps of Adam at 0.001


@pytest.mark.parametrize(
    "flags",
    [
        "--data.family=mix --model.learn=[gains,prior]",
        "--data.complex=true --trainer.precision=64 --data.snr=[20,60]",
        "--model.num_layers=1 --trainer.accumulate_grad_batches=2 --data.snr=.inf",
    ],
)
def test_other_settings_train(tmp_path, flags):
    folder = train(tmp_path, *flags.split(), "--trainer.max_steps=3")
    assert list(curve(folder / "learned", "training/skipped_steps").items())[-1] == (3, 0)
    losses = curve(folder / "learned", "training/validation_loss")
    assert np.isfinite(losses[3]) and losses[3] != losses[0]
