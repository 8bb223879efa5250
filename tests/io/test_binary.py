import io
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch

from unfolded_sbl.io import read_array

REAL = np.array([[1.5, 0, -2], [0, 0, 4]])
COMPLEX = REAL * (1 - 2j)


def save_mat73(path, arrays):
    """MATLAB's layout: HDF5 behind a 512-byte header, axes reversed, complex as a pair."""

    def paired(values):
        if not np.iscomplexobj(values):
            return values
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")

    def store(group, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, inner in value.items():
                store(node, field, inner)
        elif scipy.sparse.issparse(value):
            node = group.create_group(name)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["jc"] = value.indptr.astype(np.uint64)
            if value.nnz:
                node["ir"], node["data"] = value.indices.astype(np.uint64), paired(value.data)
        elif value.dtype == object:
            pool = group.require_group("/#refs#")
            references = [store(pool, str(len(pool)), inner).ref for inner in value]
            node, kind = group.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        else:
            node = group.create_dataset(name, data=paired(value.T))
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            store(file, name, array)
        file["note"] = np.frombuffer(b"h\0i\0", np.uint16)
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_mat5(path, arrays):
    scipy.io.savemat(path, {**arrays, "note": "hi"})


def save_npz(path, arrays):
    np.savez(path, **arrays, note="hi")


def save_pt(path, arrays):
    torch.save({name: torch.tensor(a) for name, a in arrays.items()} | {"note": "hi"}, path)


ARCHIVES = [(save_mat5, "a.mat"), (save_mat73, "a.mat"), (save_npz, "a.npz"), (save_pt, "a.pt")]


@pytest.mark.parametrize("save", [save_mat5, save_mat73])
@pytest.mark.parametrize("storage", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("array", [REAL, COMPLEX, 0 * REAL])
def test_matlab_files_give_the_same_array(tmp_path, save, storage, array):
    save(tmp_path / "a.mat", {"A": storage(array)})
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat"), array, strict=True)


@pytest.mark.parametrize("save", [save_mat5, save_mat73])
def test_arrays_inside_structs_and_cells(tmp_path, save):
    path, rate = tmp_path / "a.mat", np.array([[250.0]])
    cell = np.fromiter([rate, COMPLEX], object)
    save(
        path, {"fs": rate, "s": {"A": REAL, "t": {"S": scipy.sparse.csc_array(REAL.T)}}, "c": cell}
    )
    for key, expected in {"s.A": REAL, "s.t.S": REAL.T, "c{2}": COMPLEX, "fs": rate}.items():
        np.testing.assert_array_equal(read_array(f"{path}:{key}"), expected)
    with pytest.raises(ValueError, match=r"s\.A \(2, 3\)"):
        read_array(path)


@pytest.mark.parametrize("save", [save_mat5, save_mat73])
def test_a_matrix_beside_settings_needs_no_key_but_a_number_beside_a_matrix_does(tmp_path, save):
    path, rate = tmp_path / "a.mat", np.array([[250.0]])
    for variables in ({"A": REAL, "options": {"fs": rate}}, {"s": {"A": REAL}}):
        save(path, variables)
        np.testing.assert_array_equal(read_array(path), REAL)
    save(path, {"fs": rate, "s": {"A": REAL}})
    with pytest.raises(ValueError, match=r"a\.mat:s\.A"):
        read_array(path)


def test_an_array_of_structs(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": np.array([(REAL,), (COMPLEX,)], [("A", object)])})
    np.testing.assert_array_equal(read_array(f"{tmp_path}/a.mat:s(2).A"), COMPLEX)


def save_mat5_with_an_object(path, arrays):
    """An element of class 17 has no shape, but three names and then an array."""

    def element(kind, data):
        return np.array([kind, len(data)], "<u4").tobytes() + data + bytes(-len(data) % 8)

    save_mat5(path, arrays)
    saved = path.read_bytes()
    names = b"".join(element(1, name) for name in (b"T", b"MCOS", b"table"))
    flags = element(6, np.array([17, 0], "<u4").tobytes())
    path.write_bytes(saved[:128] + element(14, flags + names + element(14, b"")) + saved[128:])


def save_mat73_with_an_object(path, arrays):
    save_mat73(path, arrays | {"T": np.ones((6, 1), "u4")})
    with h5py.File(path, "r+") as file:
        file["T"].attrs["MATLAB_class"] = np.bytes_("table")


@pytest.mark.parametrize("save", [save_mat5_with_an_object, save_mat73_with_an_object])
def test_an_object_does_not_hide_the_array_beside_it(tmp_path, save):
    path = tmp_path / "a.mat"
    save(path, {"A": REAL})
    np.testing.assert_array_equal(read_array(path), REAL)
    for variables, message in [({}, "table2array"), ({"fs": np.ones((1, 1))}, "unreadable")]:
        save(path, variables)
        with pytest.raises(ValueError, match=message):
            read_array(path)


def test_a_v4_file(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": COMPLEX}, format="4")
    np.testing.assert_array_equal(read_array(tmp_path / "a.mat"), COMPLEX)


def test_a_torch_that_cannot_open_pickles_safely_is_not_asked_to(tmp_path, monkeypatch):
    torch.save(torch.ones(2), tmp_path / "a.pt")
    monkeypatch.setattr(torch, "__version__", "2.10.0+cpu")
    assert read_array(tmp_path / "a.pt").tolist() == [1, 1]
    monkeypatch.setattr(torch, "__version__", "2.9.1+cpu")
    with pytest.raises(ValueError, match=r"upgrade to torch 2\.10"):
        read_array(tmp_path / "a.pt")


def test_a_v73_file_that_matlab_wrote():
    path = Path(scipy.io.__file__).parent / "matlab/tests/data/testhdf5_7.4_GLNX86.mat"
    if not path.exists():
        pytest.skip("this SciPy ships without its test data")
    np.testing.assert_allclose(read_array(path), [np.arange(9) * np.pi / 4])


@pytest.mark.parametrize(("save", "name"), ARCHIVES)
def test_a_key_picks_one_of_several_arrays(tmp_path, save, name):
    path = tmp_path / name
    save(path, {"A": REAL, "B": COMPLEX.T})
    np.testing.assert_array_equal(read_array(f"{path}:B"), COMPLEX.T)
    for spec in (path, f"{path}:C"):
        with pytest.raises(ValueError, match=r"A \(2, 3\), B \(3, 2\)"):
            read_array(spec)


@pytest.mark.parametrize(("save", "name"), ARCHIVES)
def test_a_truncated_file_is_named(tmp_path, save, name):
    path = tmp_path / name
    save(path, {"A": np.ones((40, 40))})
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(ValueError, match=f"cannot read .*{name}"):
        read_array(path)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_scipy_sparse_archives(tmp_path, layout):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(REAL).asformat(layout))
    np.testing.assert_array_equal(read_array(tmp_path / "a.npz"), REAL)


@pytest.mark.parametrize(
    ("tensor", "expected"),
    [
        (torch.tensor(REAL, requires_grad=True), REAL),
        (torch.tensor(REAL).bfloat16(), REAL),
        (torch.tensor(REAL).to_sparse(), REAL),
        (torch.tensor(COMPLEX).conj(), COMPLEX.conj()),
    ],
)
def test_tensors_of_any_kind(tmp_path, tensor, expected):
    torch.save(tensor, tmp_path / "a.pt")
    np.testing.assert_array_equal(read_array(tmp_path / "a.pt"), expected)


def test_big_endian_values_become_usable_by_torch(tmp_path):
    np.save(tmp_path / "a.npy", REAL.astype(">f4"))
    assert torch.from_numpy(read_array(tmp_path / "a.npy")).tolist() == REAL.tolist()


class TouchesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("a.npy", np.save, "Python objects"),
        ("a.npz", np.savez, "no array of numbers"),
        ("a.pt", lambda path, objects: torch.save(objects[0], path), "Python objects"),
    ],
)
def test_python_objects_are_refused_and_never_run(tmp_path, name, save, message):
    save(tmp_path / name, np.array([TouchesAFile(tmp_path / "ran")]))
    with pytest.raises(ValueError, match=message):
        read_array(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_headers_that_promise_terabytes_are_refused(tmp_path):
    shape, header = (10**6, 10**6), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with h5py.File(tmp_path / "dense.mat", "w") as file:
        file.create_dataset("A", shape, "f8", chunks=(10, 10))
    scipy.io.savemat(tmp_path / "sparse.mat", {"A": scipy.sparse.csc_array(shape)})
    for name in ("a.npy", "a.npz", "dense.mat", "sparse.mat"):
        with pytest.raises(ValueError, match=r"shape \(1000000, 1000000\), 8,000"):
            read_array(tmp_path / name)


def test_strings_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", ["1", "2"])
    with pytest.raises(ValueError, match="save an array of numbers"):
        read_array(tmp_path / "a.npy")
