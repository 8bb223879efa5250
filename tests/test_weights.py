import pathlib

import numpy as np
import pytest
import safetensors.torch
import torch

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, draw, perturbed, relative_error
from unfolded_sbl import weights

FIXTURES = pathlib.Path(__file__).parent / "fixtures"


@pytest.fixture
def net():
    return perturbed(usbl.UnfoldedSBL(draw().A, 3, EVERYTHING, True, joint=True, epsilon=0.5), 0.01)


def write(net, path):
    if path.suffix == ".ckpt":
        checkpoint = {}
        net.weights().add_to(checkpoint)
        torch.save(checkpoint, path)
    else:
        net.save(path)
    return path


@pytest.mark.parametrize("name", ["net.safetensors", "net.pt", "net.ckpt"])
def test_round_trip(net, name, tmp_path):
    A, _, y, _ = draw()
    assert usbl.UnfoldedSBL.load(write(net, tmp_path / name), A)(y).equal(net(y))


@pytest.mark.parametrize("learn", [(), EVERYTHING])
def test_the_file_does_not_hold_the_matrix(learn, tmp_path):
    for size in (2, 50):
        usbl.UnfoldedSBL(torch.nn.Parameter(torch.eye(size)), 2, learn).save(tmp_path / str(size))
    assert (tmp_path / "2").stat().st_size == (tmp_path / "50").stat().st_size
    assert usbl.UnfoldedSBL.load(tmp_path / "2", torch.eye(9)).learn == learn


@pytest.mark.parametrize("suffix", [".safetensors", ".ckpt"])
def test_format_version_1_still_gives_its_recorded_output(suffix):
    recorded = np.load(FIXTURES / "weights-v1-output.npz")
    net = usbl.UnfoldedSBL.load(FIXTURES / f"weights-v1{suffix}", recorded["A"])
    assert relative_error(net(recorded["y"]), recorded["x"]) < 1e-9


@pytest.mark.parametrize("name", ["net.safetensors", "net.ckpt"])
@pytest.mark.parametrize("kept", [0, 0.01, 0.5, 0.99])
def test_truncated(net, name, kept, tmp_path):
    path = write(net, tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match="truncated"):
        usbl.UnfoldedSBL.load(path, torch.eye(2))


@pytest.mark.parametrize("name", ["net.safetensors", "net.ckpt"])
def test_newer(net, name, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(weights, "FORMAT_VERSION", 99)
        path = write(net, tmp_path / name)
    with pytest.raises(ValueError, match="newer format version 99"):
        usbl.UnfoldedSBL.load(path, torch.eye(2))


def test_a_tilde_is_the_home_folder(net, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    net.save("~/w")
    assert (tmp_path / "w").exists() and usbl.UnfoldedSBL.load(
        "~/w", torch.eye(2)
    ).learn == EVERYTHING


def test_an_unsafe_torch_opens_safetensors_alone(monkeypatch):
    monkeypatch.setattr(torch, "__version__", "2.6.0")
    assert usbl.UnfoldedSBL.load(FIXTURES / "weights-v1.safetensors", torch.eye(2)).learn
    with pytest.raises(ValueError, match=r"upgrade to torch 2\.10"):
        usbl.UnfoldedSBL.load(FIXTURES / "weights-v1.ckpt", torch.eye(2))


def test_foreign_and_missing(tmp_path):
    marker = tmp_path / "ran"

    class RunsCode:
        def __reduce__(self):
            return marker.touch, ()

    safetensors.torch.save_file({"w": torch.ones(2)}, tmp_path / "other.safetensors")
    torch.save({"state_dict": {}}, tmp_path / "other.ckpt")
    torch.save({weights.KEY: RunsCode()}, tmp_path / "code.ckpt")
    (tmp_path / "notes.txt").write_text("not weights at all")
    for path in list(tmp_path.iterdir()):
        with pytest.raises(ValueError, match="not an unfolded-sbl weights file"):
            usbl.UnfoldedSBL.load(path, torch.eye(2))
    assert not marker.exists()
    with pytest.raises(FileNotFoundError, match="absent"):
        usbl.UnfoldedSBL.load(tmp_path / "absent", torch.eye(2))
