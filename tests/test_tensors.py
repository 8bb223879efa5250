"""What users hold their numbers in, and devices without double precision."""

from collections import deque

import numpy as np
import pandas as pd
import pytest
import torch

import unfolded_sbl as usbl
from tests.devices import DEVICE, single_precision_device
from tests.problems import draw, relative_error
from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.evaluation.scores import ORACLE, score_references
from unfolded_sbl.tensors import as_tensor, in_double

MASKED = np.ma.masked_equal([1.0, -9999, 3], -9999)


@pytest.mark.parametrize(
    "values",
    [
        [MASKED, MASKED],
        ([1, 2, 3], MASKED),
        [[[MASKED.data], [MASKED]]],
        deque([MASKED]),
        list(MASKED),
        np.fromiter([MASKED], object),
    ],
)
def test_a_mask_is_never_dropped(values):
    with pytest.raises(ValueError, match="mask"):
        as_tensor(values, "y")


def test_a_mask_that_hides_nothing_is_no_obstacle():
    assert as_tensor([np.ma.array([1.0, 2], mask=False)], "y").tolist() == [[1, 2]]


@pytest.mark.parametrize("dtype", [bool, "boolean", "Int64", "UInt8", "Float32", "category"])
def test_columns_of_any_numeric_kind(dtype):
    frame = pd.DataFrame({"a": [0.1, -2], "b": pd.Series([1, 0]).astype(dtype)})
    assert as_tensor(frame, "A").tolist() == [[0.1, 1], [-2, 0]]
    assert as_tensor(frame["b"], "y").tolist() == [1, 0]
    assert as_tensor(frame.assign(a=[1j, 2]), "A").tolist() == [[1j, 1], [2, 0]]


@pytest.mark.parametrize("column", [pd.array([True, None]), [1, "2"], [1, pd.Timestamp(0)]])
def test_gaps_and_text_in_a_frame_are_located(column):
    with pytest.raises(ValueError, match=r"must hold numbers, but A\[1, 1\] is"):
        as_tensor(pd.DataFrame({"a": [0.5, 2], "b": column}), "A")


@pytest.mark.parametrize("before", ["u1", "i4", "f8", "U3"])
@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8", "c8", "c16", "i2"])
def test_fields_of_record_arrays(before, dtype):
    table = np.zeros(3, [("before", before), ("y", dtype, 2)])
    table["y"] = expected = [[1, 2], [3, 4], [5, 6]]
    assert as_tensor(table["y"], "y").tolist() == expected
    assert as_tensor(table["y"][::-1, 0], "y").tolist() == [5, 3, 1]


def test_double_precision_moves_to_the_cpu_only_where_it_must():
    assert in_double(torch.ones(2, device="meta")).is_meta
    with single_precision_device():
        moved = in_double(torch.tensor([1j]).to(DEVICE))
    assert moved.is_cpu and moved.dtype == torch.complex128 and moved.tolist() == [1j]


def test_the_oracle_and_the_scores_on_a_device_without_float64():
    A, x, y, noise = draw(shape=(10, 12), batch=(2, 1), density=0.2).single()
    expected = usbl.baselines.support_oracle(A, y, x != 0, noise)
    with single_precision_device():
        A, x, y, noise = (values.to(DEVICE) for values in (A, x, y, noise))
        result = usbl.baselines.support_oracle(A, y, (x != 0).cpu().numpy(), noise)
        assert {field.device for field in result} == {DEVICE}
        assert relative_error(result.x.cpu(), expected.x) < 1e-6
        net = usbl.UnfoldedSBL(A, 2)
        assert score_references(net, [Trial(net.operator, x, y, noise)])[ORACLE].nmse_db < -30
