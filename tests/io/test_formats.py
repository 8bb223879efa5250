"""Matrix Market, Octave's text, workbooks and compressed files."""

import bz2
import gzip
import lzma
import os
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

from unfolded_sbl.io import read_array

REAL = np.array([[1.5, 0, -2], [0, 0.25, 4]])
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def written(path, text):
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("name", ["a.mtx", "a.txt"])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("array", [REAL, REAL * (1 - 2j), REAL.T @ REAL, REAL.astype(int)])
def test_matrix_market(tmp_path, name, storage, array):
    with (tmp_path / name).open("wb") as file:
        scipy.io.mmwrite(file, storage(array))
    np.testing.assert_array_equal(read_array(tmp_path / name), array)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\ufeff\n" + BANNER + "% by Fortran\n\n1 2 1\n 1 2 2.5D+02\n", [[0, 250]]),
        (BANNER.replace("real general", "pattern symmetric") + "2 2 1\n2 1", [[0, 1], [1, 0]]),
    ],
)
def test_matrix_market_as_others_write_it(tmp_path, text, expected):
    assert read_array(written(tmp_path / "a.mtx", text)).tolist() == expected


@pytest.mark.parametrize(
    "text",
    [
        BANNER + "2 2 1\n1 1 1,5\n",
        BANNER + "2 2 1\n1 1 1.5 2\n",
        BANNER + "2 2 2\n1 1 1.5\n",
        BANNER + "2 2 1\n3 1 1.5\n",
        BANNER.replace("real", "integer") + "2 2 1\n1 1 1.5\n",
        "2 2 1\n1 1 1.5\n",
    ],
)
def test_faulty_matrix_market_is_refused(tmp_path, text):
    with pytest.raises(ValueError, match="cannot read .*a.mtx"):
        read_array(written(tmp_path / "a.mtx", text))


def variable(name, kind, body="", **settings):
    lines = "".join(f"# {key}: {value}\n" for key, value in settings.items())
    return f"# name: {name}\n# type: {kind}\n{lines}{body}\n\n\n"


SHAPE = {"rows": 2, "columns": 3}
MATRIX = variable("A", "matrix", " 1.5 0 -2\n 0 0.25 4", **SHAPE)


@pytest.mark.parametrize("name", ["a.mat", "a.txt", "a"])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (MATRIX, REAL),
        (
            variable("A", "complex matrix", " (1,2) (0,-Inf)", rows=1, columns=2),
            [[1 + 2j, complex(0, -np.inf)]],
        ),
        (variable("A", "sparse matrix", "2 1 7\n1 3 8", nnz=2, **SHAPE), [[0, 0, 8], [7, 0, 0]]),
        (variable("A", "diagonal matrix", "7\n8", **SHAPE), [[7, 0, 0], [0, 8, 0]]),
        (variable("A", "int16 matrix", " 2 2\n 1\n 2\n 3\n 4", ndims=2), [[1, 3], [2, 4]]),
    ],
    ids=["real", "complex", "sparse", "diagonal", "integer"],
)
def test_octaves_text_under_any_name(tmp_path, name, text, expected):
    path = written(tmp_path / name, "# Created by Octave 9.2.0\n" + text)
    np.testing.assert_array_equal(read_array(path), expected)


def test_several_octave_variables(tmp_path):
    text = (
        variable("s", "scalar struct", " 1 1\n# length: 2", ndims=2)
        + variable("note", "string", "hello", elements=1, length=5)
        + MATRIX
        + variable("c", "cell", rows=1, columns=1)
        + variable("<cell-element>", "scalar", "7")
        + variable("fs", "scalar", "250")
        + variable("t", "double_range", "# base, limit, increment\n0 9 1")
    )
    path = written(tmp_path / "a.mat", text)
    for key, expected in {"s.A": REAL, "c{1}": [[7]], "fs": [[250]]}.items():
        np.testing.assert_array_equal(read_array(f"{path}:{key}"), expected)
    for spec, message in [(path, r"s\.A \(2, 3\)"), (f"{path}:t", "Octave.*save -v7")]:
        with pytest.raises(ValueError, match=message):
            read_array(spec)


@pytest.mark.parametrize(
    "text", [MATRIX[:-6], variable("c", "cell", **SHAPE), "Octave-1-L\0\1\0"], ids=len
)
def test_other_octave_files_name_the_remedy(tmp_path, text):
    with pytest.raises(ValueError, match="Octave.*save -v7"):
        read_array(written(tmp_path / "a.mat", text))


@pytest.mark.parametrize(
    "layout", [{}, {"index": False, "header": False}, {"startrow": 2, "startcol": 1}]
)
def test_a_workbook_from_pandas(tmp_path, layout):
    pd.DataFrame(REAL, index=[4, 9]).to_excel(tmp_path / "a.xlsx", **layout)
    np.testing.assert_array_equal(read_array(tmp_path / "a.xlsx"), REAL)


def test_sheets_are_picked_by_name_and_their_faults_located(tmp_path, monkeypatch):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["Notes alone"])
    sheets = {"My y": [[0.5, "3+i"]], "gap": [[5, 5], [5, None]], "sums": [[5, "=A1"], [6, "=A2"]]}
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    assert read_array(f"{path}:My y").tolist() == [[0.5, 3 + 1j]]
    faults = {"": r"one of gap \(2, 2\)", ":gap": "line 2, column 2", ":sums": "to calculate it"}
    for key, message in faults.items():
        with pytest.raises(ValueError, match=message):
            read_array(f"{path}{key}")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"unfolded-sbl\[excel\]"):
        read_array(path)


@pytest.mark.parametrize(
    ("suffix", "library"), [(".gz", gzip), (".bz2", bz2), (".xz", lzma), ("", gzip)]
)
@pytest.mark.parametrize(
    ("name", "save"), [("a.csv", np.savetxt), ("a.npy", np.save), ("a.mtx", scipy.io.mmwrite)]
)
def test_compressed_files(tmp_path, suffix, library, name, save):
    save(tmp_path / name, REAL)
    packed, path = library.compress((tmp_path / name).read_bytes()), tmp_path / f"{name}{suffix}"
    path.write_bytes(packed)
    np.testing.assert_array_equal(read_array(path), REAL)
    path.write_bytes(packed[:-12])
    with pytest.raises(ValueError, match=f"cannot read {path}".replace("\\", "\\\\")):
        read_array(path)


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_pipe_is_read_whole():
    reading, writing = os.pipe()
    os.write(writing, b"0.5 1.5\n2.5 3.5\n")
    os.close(writing)
    assert read_array(f"/dev/fd/{reading}").tolist() == [[0.5, 1.5], [2.5, 3.5]]
    os.close(reading)


def test_matrix_market_in_many_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.io.market.CHUNK", 60)
    array = np.random.default_rng(0).integers(3, size=(9, 7)) / 4
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(array))
    np.testing.assert_array_equal(read_array(tmp_path / "a.mtx"), array)
