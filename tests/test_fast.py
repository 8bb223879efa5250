"""The fast path gives what the readable layers give."""

import multiprocessing
import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, SHAPES, draw, perturbed, relative_error
from unfolded_sbl import fast
from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.problem import Problem

FIELDS = ("x", "tau_x", "s", "q", "tau_q", "gamma", "epsilon", "noise_variance", "variance")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@torch.no_grad()
def assert_paths_agree(net, y, tolerance, noise_variance=None):
    problem = Problem.of(Batch.of(net.operator, y, net.joint, noise_variance), net.normalize)
    assert fast.can_run(net.layers, problem)
    *_, readable = net.states(problem)
    tuned = net.last_state(problem)
    for name in FIELDS:
        assert relative_error(getattr(tuned, name), getattr(readable, name)) < tolerance, name


@pytest.mark.parametrize("learn", [(), *[(name,) for name in EVERYTHING], EVERYTHING], ids="+".join)
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("case", SHAPES)
def test_each_correction(case, is_complex, learn):
    samples = draw(*SHAPES[case], is_complex=is_complex)
    for (A, _, y, _), tolerance in ((samples, 1e-10), (samples.single(), 2e-4)):
        net = perturbed(usbl.UnfoldedSBL(A, 5, learn, normalize=True), 0.01)
        assert_paths_agree(net, y, tolerance)
        assert_paths_agree(net, y[0], tolerance)


@pytest.mark.parametrize("noise_variance", [None, 1e-4])
@pytest.mark.parametrize("is_complex", [False, True])
def test_pretrained_on_joint_samples(is_complex, noise_variance):
    A, _, y, _ = draw(batch=(3, 4), is_complex=is_complex)
    assert_paths_agree(usbl.UnfoldedSBL.pretrained(A, 32, joint=True), y, 1e-8, noise_variance)


@pytest.mark.parametrize("field", ["real", "complex", "complex y"])
def test_large_batches_on_two_threads(field, two_threads):
    A, _, y, _ = draw(shape=(150, 300), batch=(65,), is_complex=field == "complex").single()
    y = y * (1 + 2j) if field == "complex y" else y
    assert_paths_agree(usbl.UnfoldedSBL.pretrained(A, 4), y, 1e-3)
    assert torch.get_num_threads() == 2


@torch.no_grad()
def test_it_follows_changes_to_the_weights():
    A, _, y, _ = draw()
    net = usbl.UnfoldedSBL(A, 5, EVERYTHING)
    before = net(y)
    assert not torch.allclose(perturbed(net, 0.01)(y), before)
    assert_paths_agree(net, y, 1e-10)


@torch.no_grad()
def test_a_hook_on_a_layer_is_called():
    A, _, y, _ = draw()
    net, seen = usbl.UnfoldedSBL(A, 3), []
    net.layers[1].register_forward_hook(lambda layer, inputs, state: seen.append(state))
    net(y)
    assert len(seen) == 1


def test_without_a_compiler_the_readable_layer_runs(monkeypatch):
    A, _, y, _ = draw(batch=(9,))
    tuned = usbl.utamp_sbl(A, y, tol=1e-8)
    monkeypatch.setattr(fast.code, "compiler", lambda: None)
    readable = usbl.utamp_sbl(A, y, tol=1e-8)
    assert tuned.iterations.equal(readable.iterations)
    assert relative_error(tuned.x, readable.x) < 1e-10


def test_the_released_switch_still_turns_it_off(monkeypatch):
    assert fast.dispatch.has_compiler()
    monkeypatch.setenv("NUMBA_DISABLE_JIT", "1")
    assert not fast.dispatch.has_compiler()


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names a processor")
def test_on_a_processor_with_narrow_vectors(monkeypatch):
    llvm = fast.code.compiler()
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "x86-64")
    monkeypatch.setattr(llvm, "get_host_cpu_features", llvm.targets.FeatureMap)
    monkeypatch.setattr(fast.runner, "compiled", fast.kernels.compiled.__wrapped__)
    A, _, y, _ = draw(batch=(11,))
    assert_paths_agree(usbl.UnfoldedSBL.pretrained(A, 6), y, 1e-10)


def test_several_callers_share_torchs_threads(two_threads):
    A, _, y, _ = draw(batch=(4, 170)).single()
    net = usbl.UnfoldedSBL.pretrained(A, 2).requires_grad_(False)
    expected = net(y)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(torch.stack(list(pool.map(net, y))), expected, atol=1e-4)
    assert fast.threads.torchs_parallel_for() or torch.__version__ < "2.10"


def test_a_call_leaves_the_process_as_it_was():
    script = """
import multiprocessing, torch, unfolded_sbl as usbl
torch.set_num_threads(2)
usbl.utamp_sbl(torch.randn(60, 100) / 8, torch.randn(300, 60), max_iter=1)
multiprocessing.set_start_method("spawn")
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300, env=environment)


def test_a_controller_of_another_size_is_refused_before_any_memory_is_read():
    A, _, y, _ = draw()
    net = usbl.UnfoldedSBL(A, 2, ["prior"]).requires_grad_(False)
    net.layers[1].prior.bias.data = torch.zeros(3).double()
    with pytest.raises(ValueError, match=r"48 numbers.*\(3,\)"):
        net(y)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_it_runs_in_data_loader_workers(two_threads):
    A, _, y, _ = draw(batch=(170,)).single()
    net = usbl.UnfoldedSBL.pretrained(A, 4).requires_grad_(False)
    expected = net(y)
    loader = torch.utils.data.DataLoader(
        [y], None, collate_fn=net, num_workers=1, multiprocessing_context="fork", timeout=60
    )
    np.testing.assert_allclose(next(iter(loader)), expected, atol=1e-4)
