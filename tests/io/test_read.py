import numpy as np
import pytest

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
