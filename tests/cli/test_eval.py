import json
from pathlib import Path

import matplotlib.image
import numpy as np
import pytest
import scipy.io

from tests.commands import curve, refusal, run, train

SMALL = ("--batches=1", "--batch-size=16")


def evaluate(out, *flags):
    run("eval", "--out", out, *flags)
    return json.loads((out / "eval-1" / "comparison.json").read_text())


@pytest.fixture
def files(tmp_path, monkeypatch):
    """A matrix with orthonormal columns, and 200 signals of 5 non-zeros, one per column."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    scipy.io.savemat("A.mat", {"A": 1e-3 * np.linalg.qr(rng.standard_normal((60, 50))).Q})
    x = rng.permuted(np.eye(50)[:5].sum(0) * rng.standard_normal((200, 50)), axis=1)
    np.save("x.npy", 1e4 * x.T)
    np.save("zero.npy", 0 * x)
    np.save("some_zero.npy", np.vstack([x[:3], 0 * x[:2]]))
    np.save("nan.npy", np.nan * x)
    np.save("short.npy", x[:, :7])


def test_own_files_give_the_oracles_closed_form(files, tmp_path, capsys):
    flags = "--pretrained 10 --matrix A.mat --signals x.npy --snr 30"
    methods = evaluate(tmp_path, *flags.split())["methods"]
    assert list(methods) == ["learned", "untrained", "converged", "oracle"]
    # Least squares on 5 orthonormal columns keeps 5 of the noise's 60 dimensions.
    assert methods["oracle"]["nmse_db"] == pytest.approx(-30 + 10 * np.log10(5 / 60), abs=0.5)
    learned = methods["learned"]
    assert methods["oracle"]["nmse_db"] < learned["nmse_db"] < -35
    assert learned["by_layer_db"][9] == pytest.approx(learned["nmse_db"], abs=0.05)

    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if line}
    for method, score in methods.items():
        assert float(rows[method][2]) == pytest.approx(score["nmse_db"], abs=0.051)
        chart = curve(tmp_path / "eval-1" / method, "NMSE_dB/by_layer")
        assert chart[10] == pytest.approx(score["nmse_db"], abs=0.05)
    assert matplotlib.image.imread(tmp_path / "eval-1" / "comparison.png").std() > 0


def test_without_a_network_it_is_the_exact_algorithm(files, tmp_path, capsys):
    report = evaluate(tmp_path, "--matrix=A.mat", "--signals=some_zero.npy", "--layers=5")
    assert list(report["methods"]) == ["untrained", "converged", "oracle"]
    assert report["methods"]["untrained"]["iterations"] == 5
    assert "3 signals" in report["problem"] and "2 all-zero" in capsys.readouterr().out


def test_a_folder_means_its_newest_run_and_that_runs_problems(tmp_path):
    train(tmp_path)
    newest = train(tmp_path, "--data.family=correlated", "--data.parameter=0.3", "--data.snr=25")
    run("eval", "--checkpoint", tmp_path, *SMALL)
    run("eval", "--checkpoint", newest / "best.safetensors", "--family=signs", *SMALL)
    first, second = (json.loads((newest / f"eval-{n}/comparison.json").read_text()) for n in (1, 2))
    assert "20×40 correlated matrices (c = 0.3)" in first["problem"]
    assert "20×40 signs" in second["problem"] and "25.0 dB" in second["problem"]


def test_the_cholesky_layers_train_and_are_compared_like_the_papers(tmp_path):
    folder = train(tmp_path, "--config", Path(__file__).parents[2] / "configs/coherent.yaml")
    run("eval", "--checkpoint", folder, *SMALL)
    report = json.loads((folder / "eval-1/comparison.json").read_text())
    assert "(cholesky posterior)" in report["problem"] and "blur" in report["problem"]
    assert list(report["methods"]) == ["learned", "untrained", "converged", "oracle"]
    for method, score in report["methods"].items():
        assert list(curve(folder / method, "NMSE_dB/by_training_step")) == [0, 2, 4, 6]
        chart = curve(folder / "eval-1" / method, "NMSE_dB/by_layer")
        assert chart[3] == pytest.approx(score["nmse_db"], abs=0.05)
    assert set(curve(folder / "learned", "learned_by_layer/prior_gain").values()) != {1}


def test_the_posterior_flag_overrules_the_choice(tmp_path):
    flags = ["--pretrained=10", "--family=blur", "--shape", "64", "64", "--density=0.05", *SMALL]
    chosen = evaluate(tmp_path / "auto", *flags)
    papers = evaluate(tmp_path / "utamp", *flags, "--posterior=utamp")
    assert "cholesky" in chosen["problem"] and "cholesky" not in papers["problem"]
    ours, theirs = (each["methods"]["learned"]["median_db"] for each in (chosen, papers))
    assert ours < theirs - 10


def test_a_run_is_evaluated_without_pickles_where_those_are_unsafe(tmp_path, monkeypatch, capsys):
    train(tmp_path, "--trainer.max_steps=1")
    monkeypatch.setattr("unfolded_sbl.io.pickles.SAFE_FROM", "99")
    run("eval", "--checkpoint", tmp_path, *SMALL)
    assert "best.safetensors on" in capsys.readouterr().out


def test_a_runs_matrix_is_found_from_any_folder(tmp_path, monkeypatch, capsys):
    for name, shape in {"project": (6, 9), "elsewhere": (5, 7)}.items():
        (tmp_path / name).mkdir()
        np.savez(tmp_path / name / "A.npz", A=np.random.default_rng(0).normal(size=shape), b=1)
    monkeypatch.chdir(tmp_path / "project")
    train(Path("runs"), "--data.matrix=A.npz:A", "--trainer.max_steps=1")
    monkeypatch.chdir(tmp_path / "elsewhere")

    def finds_it(project):
        capsys.readouterr()
        run("eval", "--checkpoint", f"../{project}/runs", *SMALL)
        run("train", "--resume", f"../{project}/runs")
        return "(6×9)" in capsys.readouterr().out

    assert finds_it("project")
    (tmp_path / "project").rename(tmp_path / "moved")
    assert finds_it("moved")
    config = tmp_path / "moved/runs/run-1/config.yaml"  # release 0.1 stored the name as typed
    config.write_text(config.read_text().replace(str(tmp_path / "project" / "A.npz"), "A.npz"))
    assert finds_it("moved")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--checkpoint absent.ckpt", "no checkpoint"),
        ("--pretrained 99", "10, 16 or 32"),
        ("--pretrained 16 --layers 3", "leave them out"),
        ("--checkpoint absent.ckpt --posterior cg", "fixes --posterior"),
        ("--signals x.npy", "needs --matrix"),
        ("--matrix nan.npy", "nan.npy: A must be finite"),
        ("--matrix A.mat --signals nan.npy", "must be finite"),
        ("--matrix A.mat --signals zero.npy", "all zero"),
        ("--matrix A.mat --signals short.npy", "50 entries"),
        ("--family gauss", "choose from iid"),
        ("--batches 0", "at least 1"),
        ("--out A.mat", "not a folder"),
    ],
)
def test_mistakes_are_named(files, capsys, flags, cause):
    assert cause in refusal(capsys, "eval", *SMALL, *flags.split())
