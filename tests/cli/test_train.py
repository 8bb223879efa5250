import math
import subprocess
import sys
from pathlib import Path

import pytest

from tests.commands import refusal, run, train
from unfolded_sbl import __version__
from unfolded_sbl.cli.config import read_config
from unfolded_sbl.cli.train import TrainCLI

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs"
# Those for conjugate gradients have a script of their own.
FOR_TRAIN = sorted(set(CONFIGS.glob("*.yaml")) - set(CONFIGS.glob("pretrain_cg*.yaml")))


def test_the_defaults_are_the_quick_config():
    bare, quick = TrainCLI([]), TrainCLI(["--config", str(CONFIGS / "quick.yaml")])
    assert bare.model.net.weights().settings == quick.model.net.weights().settings
    bare.config.model.update(quick.config.model.learn, "learn")
    bare.config.model.normalize = True
    assert bare.config == quick.config


@pytest.mark.parametrize("path", FOR_TRAIN, ids=lambda path: path.stem)
def test_every_config_takes_effect(path):
    cli = TrainCLI(["--config", str(path), "--trainer.strategy=auto", "--trainer.devices=1"])
    config = read_config(path)
    assert len(cli.model.net.layers) == config.get("model", {}).get("num_layers", 16)
    assert cli.datamodule.family == config.get("data", {}).get("family", "iid")


def test_later_files_and_flags_win(tmp_path):
    (tmp_path / "more.yaml").write_text("data: {snr: 7, density: 0.2}\nmodel.learning_rate: 1e-3")
    files = ["--config", str(CONFIGS / "low_rank.yaml"), "--config", str(tmp_path / "more.yaml")]
    cli = TrainCLI(["--data.density=0.3", *files])
    data = cli.datamodule
    assert (data.family, data.snr, data.density) == ("low_rank", 7, 0.3)
    assert cli.model.learning_rate == 0.001


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("inf", math.inf),
        ("+Inf", math.inf),
        (".inf", math.inf),
        ("020", 20),
        ("[-.5, 3e1]", (-0.5, 30)),
    ],
)
def test_numbers_mean_what_they_look_like(tmp_path, typed, meant):
    (tmp_path / "c.yaml").write_text(f"data:\n  snr: {typed}\n")
    for flag in (f"--config={tmp_path / 'c.yaml'}", f"--data.snr={typed}"):
        assert TrainCLI([flag]).datamodule.snr == meant


def test_a_slurm_allocation_without_srun_is_one_process(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    assert (train(tmp_path, "--trainer.max_steps=1") / "best.ckpt").exists()


def test_tasks_that_srun_started_must_match_the_processes(monkeypatch, capsys):
    for name in ("SLURM_NTASKS", "SLURM_STEP_NUM_TASKS"):
        monkeypatch.setenv(name, "4")
    assert "--ntasks-per-node" in refusal(capsys, "train", "--trainer.devices=4")
    monkeypatch.setenv("SLURM_NTASKS_PER_NODE", "4")
    assert "srun started 4 tasks" in refusal(capsys, "train")


def test_the_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        run("--version")
    assert capsys.readouterr().out == f"unfolded-sbl {__version__}\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_configs_as_editors_save_them(tmp_path, encoding):
    (tmp_path / "c.yaml").write_bytes("# κ\r\ndata:\r\n  matrix:\xa0é.npy\r\n".encode(encoding))
    assert read_config(tmp_path / "c.yaml") == {"data": {"matrix": "é.npy"}}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (b"", "holds no settings"),
        (b"model: [", "not valid YAML"),
        (b"data: {snr: 1}\ndata: {density: 0.2}", "line 2 repeats 'data'"),
        (b"\n\n# caf\xe9 \ndata: {}", "line 3 is not UTF-8"),
        (b"model: {layers: 3}", "layers"),
        (b"data:\n  snr:\n", "data.snr is empty"),
        (b"data: {snr: 40 dB}", "data.snr is 40 dB, but must be"),
        (b"data:\n  snr: 20:40", "write a range as [low, high]"),
        (b"data.snr: ['20:40', 50]", "write a range as [low, high]"),
        (b"data:\n  density: 0:0.5", "data.density is 0:0.5"),
        (b"model: {num_layers: many}", "num_layers"),
        (b"model: !!python/name:os.getcwd", "not valid YAML"),
        (b"trainer: {callbacks: [{class_path: this.Zen}]}", "never runs code"),
        (b"trainer.logger.class_path: this.Zen", "never runs code"),
        (b"trainer: {profiler: this.Zen}", "never runs code"),
        (b"trainer: other.yaml", "must hold settings"),
        (b"config: other.yaml", "unknown section"),
    ],
)
def test_a_bad_config_is_named(tmp_path, capsys, text, cause):
    (tmp_path / "bad.yaml").write_bytes(text)
    message = refusal(capsys, "train", "--config", tmp_path / "bad.yaml")
    assert cause in message and "bad.yaml" in message


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--config=absent.yaml", "no config file"),
        ("--data.matrix=absent.npy", "does not exist"),
        ("--model.depth=3", "depth"),
        ("--model.learn=dampening", "choose from damping"),
        ("--model.learn=[]", "nothing to train"),
        ("--model.start_from=pretrained --model.learn=[damping]", "leave learn out"),
        ("--data.family=gauss", "choose from iid"),
        ("--data.family=correlated --data.parameter=2", "c ≤ 1"),
        ("--data.parameter=2", "no parameter"),
        ("--data.shape=[0,5]", "(0, 5)"),
        ("--data.density=1.5", "density"),
        ("--data.snr=.nan", "snr"),
        ("--data.snr=20:40", "write a range as [low, high]"),
        ("--data.snr=[10,20:40]", "snr"),
        ("--data.batch_size=0", "batch_size"),
        ("--trainer.max_steps=-1", "max_steps"),
        ("--trainer.precision=bf16-mixed", "32 or 64"),
    ],
)
def test_a_bad_flag_is_named_before_anything_is_written(tmp_path, capsys, flags, cause):
    root = f"--trainer.default_root_dir={tmp_path}"
    assert cause in refusal(capsys, "train", root, *flags.split())
    assert not list(tmp_path.iterdir())


def test_help_is_short_and_the_rest_is_behind_a_flag(capsys):
    texts = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            run("train", flag)
        texts.append(capsys.readouterr().out)
    assert len(texts[0].splitlines()) < 50 and "--data.matrix" in texts[0]
    assert ["--trainer.profiler" in text for text in texts] == [False, True]


def test_eval_py_reaches_reproduce():
    command = [sys.executable, ROOT / "eval.py", "reproduce", "--help"]
    done = subprocess.run(command, capture_output=True, check=True, timeout=120)
    assert done.stdout.startswith(b"usage: unfolded-sbl reproduce")
