import numpy as np
import pytest
import scipy.io
from matplotlib.image import imread

from tests.problems import draw, nmse_db
from unfolded_sbl import Result, Status
from unfolded_sbl.cli import main as dispatch
from unfolded_sbl.cli.recover import main


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = draw(batch=(3,), density=0.05)
    np.save("A.npy", data.A)
    np.save("y.npy", data.y)
    return data


def test_matlab_and_spreadsheet_files_in_their_own_units(data, tmp_path, capsys):
    scipy.io.savemat("lab.mat", {"A": data.A.numpy() * 1e-6, "gain": 2})
    rows = (";".join(map(str, row)).replace(".", ",") for row in (data.y.T * 1e3).tolist())
    (tmp_path / "y.csv").write_text("\n".join(["one;two;three", *rows]), encoding="utf-16")
    main(["lab.mat:A", "y.csv", "--out", "results/x.npy", "--plot", "x.png"])
    x = np.load("results/x.npy")
    assert x.shape == (3, 100)
    assert nmse_db(x / 1e9, data.x) < -35
    assert imread("x.png").std() > 0.05
    printed = capsys.readouterr()
    assert "3 samples with a 60×100 matrix" in printed.out
    assert "3 CONVERGED" in printed.out
    assert "3/3" in printed.err


def test_an_archive_holds_the_whole_result():
    main(["A.npy", "y.npy", "--out", "x.npz", "--noise-variance", "1e-5"])
    with np.load("x.npz") as saved:
        assert saved.files == list(Result._fields)
        np.testing.assert_allclose(saved["noise_variance"], [1e-5] * 3)
        assert saved["status"].tolist() == [Status.CONVERGED] * 3


def test_joint_recovers_what_single_samples_cannot():
    data = draw(shape=(30, 100), batch=(1, 8), density=0.15, is_complex=True)
    np.save("A.npy", data.A)
    np.save("y.npy", data.y[0].T)
    main(["A.npy", "y.npy", "--out", "x.npy", "--joint", "--plot", "x.svg"])
    assert nmse_db(np.load("x.npy"), data.x[0]) < -30


def test_a_square_file_is_read_as_the_flag_says():
    data = draw(shape=(24, 30), batch=(24,), density=0.03)
    np.save("A.npy", data.A)
    np.save("y.npy", data.y.T)
    with pytest.raises(ValueError, match="--layout"):
        main(["A.npy", "y.npy", "--out", "x.npy"])
    main(["A.npy", "y.npy", "--out", "x.npy", "--layout", "columns"])
    assert nmse_db(np.load("x.npy"), data.x) < -30


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("A.npy y.npy --out y.npy", "would overwrite the input"),
        ("both.npz:A both.npz:y --out both.npz", "would overwrite the input"),
        ("A.npy y.npy --out x.xlsx", "end its name with one of .npy"),
        ("A.npy y.npy --out x.npy --plot x.doc", "end its name with one of .png"),
        ("A.npy absent.npy --out x.npy", "absent.npy does not exist"),
        ("y.npy A.npy --out x.npy", "a sample of 3 entries"),
        ("A.npy both.npz:nan --out x.npy", "row 1 of y must be finite"),
        ("A.npy both.npz:empty --out x.npy", "has no samples"),
        ("A.npy y.npy --out x.npy --noise-variance -1", "not negative"),
    ],
)
def test_a_mistake_gives_a_message_and_changes_no_file(data, tmp_path, capsys, arguments, message):
    np.savez("both.npz", A=data.A, y=data.y, nan=[[1] * 60, [np.nan] * 60], empty=data.y[:0])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit, match="1"):
        dispatch(["recover", *arguments.split()])
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
