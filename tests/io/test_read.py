import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from unfolded_sbl.io import read_array, read_matrix, read_samples

SAMPLES = np.arange(6.0).reshape(2, 3)
SQUARE = np.arange(9.0).reshape(3, 3)


@pytest.fixture
def saved(tmp_path):
    def saved(array, name="y.npy"):
        np.save(tmp_path / name, array)
        return tmp_path / name

    return saved


@pytest.mark.parametrize("stored", [SAMPLES, SAMPLES.T])
def test_rows_and_columns_are_told_apart_by_length(saved, stored):
    assert read_samples(saved(stored), 3).tolist() == SAMPLES.tolist()


@pytest.mark.parametrize("shape", [(3,), (1, 3), (3, 1)])
def test_a_vector_is_one_sample(saved, shape):
    assert read_samples(saved(SAMPLES[0].reshape(shape)), 3).tolist() == [[0, 1, 2]]


def test_a_square_file_needs_the_layout(saved):
    path = saved(SQUARE)
    with pytest.raises(ValueError, match="square.*--layout"):
        read_samples(path, 3)
    assert read_samples(path, 3, "rows").tolist() == SQUARE.tolist()
    assert read_samples(path, 3, "columns").tolist() == SQUARE.T.tolist()


@pytest.mark.parametrize(("length", "layout"), [(4, None), (3, "columns"), (2, "rows")])
def test_a_wrong_length_shows_the_shape(saved, length, layout):
    with pytest.raises(ValueError, match=rf"\(2, 3\).* {length} entries"):
        read_samples(saved(SAMPLES), length, layout)


@pytest.mark.parametrize("shape", [(3,), (0, 3), (2, 2, 2)])
def test_a_matrix_has_two_axes(saved, shape):
    with pytest.raises(ValueError, match="two axes"):
        read_matrix(saved(np.ones(shape)))


def test_a_colon_may_be_part_of_the_name(saved):
    assert read_array(saved(SAMPLES, "run.1:30.npy")).tolist() == SAMPLES.tolist()


def test_wrong_names_are_explained(tmp_path, saved):
    with pytest.raises(FileNotFoundError, match="a.mat does not exist"):
        read_array(f"{tmp_path}/a.mat:A")
    with pytest.raises(IsADirectoryError, match="folder"):
        read_array(tmp_path)
    with pytest.raises(ValueError, match="leave out ':A'"):
        read_array(f"{saved(SAMPLES)}:A")


GAPS = [[None, 1.5, 2.5], [None, None, None], [3.5, None, None]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",1.5,2.5\n,,\n3.5,,\n", GAPS),
        ("\t1.5\t2.5\n\t\t\n3.5\t\t", GAPS),
        ("Run 3\n\na;b;c;\n;1,5;2,5;\n\n;;;\n# late\n3,5;;;\n\n", GAPS),
        (",a,b,c\n0,,1.5,2.5\n1,,,\n2,3.5,,\n", GAPS),
        ("NA 1.5 2.5\nnan NaN null\n3.5 #N/A NA\n", GAPS),
        ("\n1.5\n\n", [[None, 1.5, None]]),
        ('y\r\n""\r\n1.5\r\n""\r\n', [[None, 1.5, None]]),
        (",1+2i,\n", [[None, 1 + 2j, None]]),
        ("\t1.5\t\n", [[None, 1.5, None]]),
    ],
)
def test_missing_cells_keep_their_places(tmp_path, text, expected):
    (tmp_path / "y.csv").write_bytes(text.encode())
    layout = "rows" if len(expected) > 1 else None
    assert read_samples(tmp_path / "y.csv", 3, layout, missing=True).tolist() == expected


def test_missing_cells_in_what_pandas_writes(tmp_path):
    frame = pd.DataFrame(GAPS, columns=list("abc"), dtype=float)
    frame.to_excel(tmp_path / "named.xlsx")
    frame.to_excel(tmp_path / "bare.xlsx", header=False, index=False)
    frame.to_csv(tmp_path / "y.csv")
    np.save(tmp_path / "y.npy", frame)
    for path in tmp_path.iterdir():
        assert read_samples(path, 3, "columns", missing=True).T.tolist() == GAPS, path.name


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5\n\n2.5\n\n", "as does a blank line"),
        ("1.5,,2.5\n1.5,\n1.5,2.5,\n", "line 2, column 3"),
        ("1.5,,2.5\n1.5,,oops\n", "'oops' is not a number"),
        (",,\n", "no rows of numbers"),
    ],
)
def test_other_faults_are_not_taken_for_missing_cells(tmp_path, text, message):
    (tmp_path / "y.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_samples(tmp_path / "y.csv", 3, missing=True)


@pytest.mark.parametrize("name", ["A.mtx", "A.npz", "A.mat", "in_struct.mat", "octave.txt"])
def test_a_sparse_matrix_may_stay_sparse(tmp_path, name):
    A = scipy.sparse.coo_array(([2.5], ([7], [99_999])), shape=(200_000, 100_000))
    octave = "# name: A\n# type: sparse matrix\n# nnz: 1\n# rows: 200000\n# columns: 100000\n"
    {
        "A.mtx": lambda path: scipy.io.mmwrite(path, A),
        "A.npz": lambda path: scipy.sparse.save_npz(path, A.tocsr()),
        "A.mat": lambda path: scipy.io.savemat(path, {"A": A}),
        "in_struct.mat": lambda path: scipy.io.savemat(path, {"s": {"A": A}}),
        "octave.txt": lambda path: path.write_text(octave + "8 100000 2.5\n"),
    }[name](tmp_path / name)
    assert (read_matrix(tmp_path / name, sparse=True) != A).nnz == 0
    with pytest.raises(ValueError, match="160 GB as dense"):
        read_matrix(tmp_path / name)
