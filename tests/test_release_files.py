"""What release 0.1 stored keeps opening, and gives the outputs that it gave then.

That release wrote everything in `fixtures/release-0.1`. Never write those files again.
"""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.commands import run
from tests.problems import EVERYTHING, relative_error

STORED = Path(__file__).parent / "fixtures" / "release-0.1"
THEN = dict(np.load(STORED / "outputs.npz"))
A, Y = THEN["A_real"], THEN["y_real"]
ROUNDING = 1e-7  # of float64, after 32 layers have amplified it


@pytest.fixture
def stored_run(tmp_path):
    """A run that was interrupted after its checkpoint at step 3 of 6."""
    return shutil.copytree(STORED / "run", tmp_path / "run")


@pytest.mark.parametrize("gradients", [True, False])
@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("field", ["real", "complex"])
def test_the_pretrained_weights(field, joint, gradients):
    net = usbl.UnfoldedSBL.load(STORED / "universal.safetensors", THEN[f"A_{field}"])
    with torch.set_grad_enabled(gradients):
        x = net(THEN[f"y_{field}"], joint=joint)
    assert relative_error(x, THEN[f"universal_{field}{'_joint' * joint}"]) < ROUNDING


def test_a_state_dict():
    net = usbl.UnfoldedSBL(torch.nn.Parameter(torch.ones(A.shape).double()), 2, EVERYTHING, True)
    net.load_state_dict(torch.load(STORED / "state_dict.pt", weights_only=True))
    assert relative_error(net(Y), THEN["state_dict"]) < ROUNDING


@pytest.mark.parametrize("operator", ["dense", "structured"])
def test_a_pickled_network(operator, tmp_path):
    net = pickle.loads((STORED / f"network-{operator}.pickle").read_bytes())
    expected = THEN[f"network_{operator}"]
    assert relative_error(net(Y), expected) < ROUNDING
    assert relative_error(net.infer(Y).x, expected) < ROUNDING
    net.save(tmp_path / "net")
    again = usbl.UnfoldedSBL.load(tmp_path / "net", net.operator)
    assert relative_error(again(Y), expected) < ROUNDING
    assert relative_error(net.float()(Y.astype("float32")), expected) < 1e-4


def test_a_pickled_result():
    result = pickle.loads((STORED / "result.pickle").read_bytes())
    assert isinstance(result, usbl.Result) and len(result) == 8
    for name, value in result._asdict().items():
        np.testing.assert_array_equal(value, THEN[f"result_{name}"])


def test_a_checkpoint_loads():
    net = usbl.UnfoldedSBL.load(STORED / "run" / "last.ckpt", A)
    assert relative_error(net(Y), THEN["checkpoint"]) < ROUNDING


def test_a_checkpoint_is_evaluated_on_the_problems_of_its_config(stored_run):
    run("eval", "--checkpoint", stored_run / "last.ckpt", "--batches=1", "--batch-size=8")
    report = json.loads((stored_run / "eval-1" / "comparison.json").read_text())
    assert "20×40 correlated matrices (c = 0.2)" in report["problem"]
    by_layer = report["methods"]["learned"]["by_layer_db"]
    assert by_layer == pytest.approx(THEN["eval_by_layer_db"], abs=0.05)


def test_a_run_resumes_and_ends_where_it_would_have(stored_run):
    shutil.copy(stored_run / "last.ckpt", stored_run / "best.ckpt")  # not stored, to save room
    run("train", "--resume", stored_run)
    assert torch.load(stored_run / "last.ckpt", weights_only=True)["global_step"] == 6
    x = usbl.UnfoldedSBL.load(stored_run / "last.ckpt", A)(Y).detach().numpy()
    start = THEN["checkpoint"]
    assert relative_error(x - start, THEN["resumed"] - start) < 0.1
