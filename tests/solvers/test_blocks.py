"""`recover` on an `A` that falls apart into many blocks."""

import numpy as np
import pytest
import scipy.linalg
import torch

import unfolded_sbl as usbl
from tests.problems import nmse_db
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.coherence import falls_apart
from unfolded_sbl.operators import Convolution, Dense, Kronecker, PartialFourier
from unfolded_sbl.solvers import precision

RNG = np.random.default_rng(0)
BLOCKS = RNG.normal(size=(20, 10, 24))


def lines(rng, shape=(64, 64)):
    return PartialFourier(shape, np.broadcast_to(rng.random((shape[0], 1)) < 0.6, shape).copy())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (lines(RNG), True),
        (Dense(scipy.linalg.block_diag(*BLOCKS)[:, RNG.permutation(480)]), True),
        (Kronecker(BLOCKS[0], np.eye(20)), True),
        (Dense(scipy.linalg.block_diag(*BLOCKS[:4])), False),
        (Dense(RNG.normal(size=(200, 480))), False),
        (Dense(RNG.normal(size=(200, 480)) * (np.arange(480) != 240)), False),
        (PartialFourier((512, 512), RNG.random((512, 512)) < 0.3), False),
        (Convolution(np.eye(1, 500)[0]), False),
    ],
)
def test_which_operators_fall_apart(A, expected, dtype):
    field = dtype.to_complex() if A.dtype.is_complex else dtype
    assert falls_apart(A.transform(dtype, True), field).tolist() == [expected]


def test_no_line_is_left_to_its_aliases():
    rng = np.random.default_rng(1)
    A = lines(rng)
    x = (rng.random((8, 4096)) < 0.03) * (rng.normal(size=(8, 4096, 2)) @ [1, 1j])
    y = A(x).numpy()
    y += 0.003 * y.std() * (rng.normal(size=(*y.shape, 2)) @ [0.7, 0.7j])
    result = usbl.recover(A, y)
    assert max(nmse_db(torch.tensor(a), torch.tensor(b)) for a, b in zip(result.x, x)) < -50
    assert ((abs(result.x - x) ** 2).sum(1) < 3 * result.variance.sum(1)).all()


def test_pretrained_layers_take_a_variance_for_each_entry():
    large, small = lines(np.random.default_rng(1)), lines(np.random.default_rng(1), (64, 16))
    assert [usbl.UnfoldedSBL.pretrained(A).posterior for A in (large, small)] == ["cg", "cholesky"]


def test_such_a_matrix_takes_no_shortcut_in_single_precision():
    A = Dense(scipy.linalg.block_diag(*BLOCKS))
    assert precision.single_copy(Batch.of(A, np.ones(200))) is None
