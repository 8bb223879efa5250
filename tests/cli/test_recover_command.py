import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.io
import scipy.sparse
from matplotlib.image import imread

from tests.problems import draw, nmse_db
from unfolded_sbl import Result, Status, recover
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
        assert saved.files == [*Result._fields, "probability"]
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


def result_of(arguments):
    main([*arguments.split(), "--out", "x.npz"])
    with np.load("x.npz") as saved:
        return dict(saved)


@pytest.mark.parametrize(
    ("flags", "known"),
    [
        ("--grid 4 25", {"grid": (4, 25)}),
        ("--grid 4x25 --positive", {"grid": (4, 25), "positive": True}),
        ("--groups 2 --max-sources 3", {"groups": 2, "max_sources": 3}),
        ("--groups labels.txt", {"groups": np.arange(100) % 50}),
        ("--noise-covariance variances.txt", {"noise_covariance": np.linspace(1, 9, 60)}),
        ("--noise-covariance C.mtx", {"noise_covariance": np.eye(60) + 0.5}),
        ("--noise 0.001", {"noise_variance": 0.001}),
    ],
)
def test_flags_mean_what_the_arguments_of_recover_do(data, flags, known):
    np.savetxt("labels.txt", np.arange(100) % 50, "%d")
    np.savetxt("variances.txt", np.linspace(1, 9, 60)[None])
    scipy.io.mmwrite("C.mtx", scipy.sparse.coo_array(np.eye(60) + 0.5))
    saved, expected = result_of(f"A.npy y.npy {flags}"), recover(data.A, data.y, **known)
    for name in ("x", "probability", "noise_variance"):
        np.testing.assert_allclose(saved[name], getattr(expected, name), atol=1e-9)


def test_the_summary_lists_the_planted_sources_of_a_real_x(capsys):
    A = draw(is_complex=True).A.numpy()
    np.save("A.npy", A)
    np.save(
        "y.npy", A[:, 14] + A[:, 15] - A[:, 80] + 1e-3 * np.random.default_rng(0).normal(size=60)
    )
    assert not np.iscomplexobj(result_of("A.npy y.npy --real")["x"])
    printed = capsys.readouterr().out
    assert "above 0.5 for 3 of 100 entries" in printed
    assert "14 (1.00), 15 (1.00), 80 (1.00)" in printed
    result_of("A.npy y.npy --groups 2")
    assert "groups: 7 (1.00), 40 (1.00)" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["dct", "haar"])
def test_with_a_basis_the_output_is_the_signal(data, name):
    spikes = np.zeros((10, 10))
    spikes[[0, 1, 3], [0, 2, 1]] = 5, 2, -1
    image = scipy.fft.idctn(spikes, norm="ortho")
    if name == "haar":
        image = np.kron([[1, 3], [0, 2]], np.ones((8, 8)))[:10, :10]
    np.save("y.npy", data.A.numpy() @ image.ravel())
    main(f"A.npy y.npy --out s.npy --basis {name} --grid 10 10 --plot s.png".split())
    assert nmse_db(np.load("s.npy")[0], image.ravel()) < -40


def test_empty_cells_are_deleted_rows_if_the_flag_says_so(data, capsys):
    A, y = data.A.numpy(), data.y.numpy().copy()
    y[:, 0] = y[1, 7] = y[2, -1] = np.nan
    pd.DataFrame(y.T).to_csv("y.csv", header=False, index=False)
    with pytest.raises(ValueError, match="pass --missing"):
        result_of("A.npy y.csv")
    for x, sample in zip(result_of("A.npy y.csv --missing")["x"], y):
        kept = ~np.isnan(sample)
        np.testing.assert_allclose(x, recover(A[kept], sample[kept]).x, atol=1e-6)
    assert "5 of 180 measurements" in capsys.readouterr().out


def test_a_sparse_matrix_too_large_to_write_out():
    rng, (M, N) = np.random.default_rng(0), (25_000, 50_000)
    places = rng.integers(M, size=6 * N), np.arange(N).repeat(6)
    A = scipy.sparse.coo_array((rng.choice([-1.0, 1], 6 * N), places), (M, N))
    x = rng.normal(size=N) * (rng.random(N) < 0.01)
    scipy.io.mmwrite("A.mtx", A)
    np.save("y.npy", A @ x + 0.003 * rng.normal(size=M))
    assert nmse_db(result_of("A.mtx y.npy")["x"][0], x) < -45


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
        ("A.npy both.npz:nan --out x.npy --missing", "every measurement of y[1] is missing"),
        ("A.npy y.npy --out x.npy --noise-covariance A.npy", "noise_covariance has shape"),
        ("A.npy y.npy --out both.npz --noise-covariance both.npz:A", "would overwrite the input"),
        ("A.npy y.npy --out x.npy --grid 7 7", "49 entries, but A has 100"),
        ("A.npy y.npy --out x.npy --grid 2.5 40", "give its sides"),
        ("A.npy y.npy --out x.npy --groups 7", "a length that divides 100"),
        ("A.npy y.npy --out x.npy --groups y.npy", "a label for each of the 100"),
        ("A.npy y.npy --out x.npy --max-sources 0", "max_sources must be"),
        ("A.npy y.npy --out x.npy --basis fourier", "takes dct or a wavelet"),
        ("A.npy y.npy --out x.npy --basis dct --positive", "not the signal"),
    ],
)
def test_a_mistake_gives_a_message_and_changes_no_file(data, tmp_path, capsys, arguments, message):
    np.savez("both.npz", A=data.A, y=data.y, nan=[[1] * 60, [np.nan] * 60], empty=data.y[:0])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(SystemExit, match="1"):
        dispatch(["recover", *arguments.split()])
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
