import os

import numpy as np
import pytest
import scipy.io
import torch

from unfolded_sbl.io import WRITERS, atomic_path, check_output, write_arrays

LOADERS = {
    ".npy": np.load,
    ".npz": lambda path: np.load(path)["x"],
    ".mat": lambda path: scipy.io.loadmat(path)["x"],
    ".pt": lambda path: torch.load(path, weights_only=True)["x"],
    ".csv": lambda path: np.loadtxt(path, complex, delimiter=","),
    ".tsv": lambda path: np.loadtxt(path, complex, delimiter="\t"),
    ".txt": lambda path: np.loadtxt(path, complex),
}


@pytest.mark.parametrize("extension", WRITERS)
@pytest.mark.parametrize("factor", [1e-20, 1 - 2j])
def test_the_usual_loader_reads_back_every_digit(tmp_path, extension, factor):
    x = np.random.default_rng(0).normal(size=(2, 3)) * factor
    path = tmp_path / "new" / f"x{extension}"
    write_arrays(path, {"x": x, "status": np.zeros(2, int)})
    np.testing.assert_array_equal(LOADERS[extension](path), x)
    assert list(path.parent.iterdir()) == [path]


def test_an_interrupted_write_leaves_the_old_file_alone(tmp_path):
    path = tmp_path / "x.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o400, 0o666])
def test_a_replaced_file_keeps_its_mode_and_is_never_more_open(tmp_path, mode):
    path = tmp_path / "x.txt"
    path.touch()
    path.chmod(mode)
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert temporary.stat().st_mode & 0o077 & ~mode == 0
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", mode)


def test_an_input_is_recognised_under_any_name(tmp_path):
    source = tmp_path / "y.npy"
    source.touch()
    (tmp_path / "soft.npy").symlink_to(source)
    (tmp_path / "hard.npy").hardlink_to(source)
    for name in ("y.npy", "soft.npy", "hard.npy", "folder/../y.npy"):
        with pytest.raises(ValueError, match="would overwrite"):
            check_output(tmp_path / name, WRITERS, keep=[source])


def test_unwritable_paths_are_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match=r"\.npy, \.npz"):
        write_arrays(tmp_path / "x.xlsx", {"x": np.ones(2)})
    with pytest.raises(IsADirectoryError, match="is a folder"):
        check_output(tmp_path, WRITERS)
    with pytest.raises(PermissionError, match="not a folder"):
        check_output(tmp_path / "file" / "x.npy", WRITERS)
