"""The network behaves as a built-in module does."""

import copy
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import onnxruntime
import pytest
import torch
from torch import nn

import unfolded_sbl as usbl
from tests.problems import EVERYTHING, draw, perturbed, relative_error


def network(is_complex=False, num_layers=4):
    A, _, y, _ = draw(is_complex=is_complex).single()
    return usbl.UnfoldedSBL.pretrained(A, num_layers), A, y


@pytest.mark.parametrize("as_parameter", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "cast", [nn.Module.double, lambda m: m.to(torch.float64), lambda m: nn.Sequential(m).double()]
)
def test_casts_change_the_precision_only(cast, is_complex, as_parameter):
    _, A, y = network(is_complex)
    double = torch.complex128 if is_complex else torch.float64
    net = usbl.UnfoldedSBL.pretrained(nn.Parameter(A.clone()) if as_parameter else A, 4)
    expected = usbl.UnfoldedSBL.pretrained(A.to(double), 4)(y.to(double))
    x = cast(net)(y.to(double))
    assert x.dtype == double
    assert relative_error(x, expected) < 1e-10
    assert net.float()(y).dtype == y.dtype
    assert relative_error(net.half()(y), expected) < 1e-3


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_leaves_it_in_single_precision(dtype, grad):
    net, A, y = network()
    with torch.set_grad_enabled(grad):
        expected = net(y)
        with torch.autocast("cpu", dtype):
            outputs = [net(y), net(y, A), net.infer(y).x, usbl.UnfoldedSBL.pretrained(A, 4)(y)]
            assert net(y.to(dtype)).dtype == torch.float32
    assert all(x.dtype == torch.float32 and relative_error(x, expected) < 1e-4 for x in outputs)


@pytest.mark.parametrize("is_complex", [False, True])
def test_copies_give_the_same_output(is_complex):
    net, A, y = network(is_complex)
    net.infer(y.repeat(200, 1))  # whatever a large batch caches must not get in the way
    restored = usbl.UnfoldedSBL(A, 4, net.learn, normalize=True)
    restored.load_state_dict(net.state_dict())
    for other in (copy.deepcopy(net), pickle.loads(pickle.dumps(net)), restored):
        assert other(y).equal(net(y))


def test_inference_mode_does_not_spoil_training():
    _, A, y = network()
    operator, net = usbl.operators.Dense(A), usbl.UnfoldedSBL.pretrained(A, 4)
    with torch.inference_mode():
        expected = net(y, operator)
        assert usbl.UnfoldedSBL.pretrained(A.clone(), 4)(y).equal(expected)
    x = net(y, operator)
    x.sum().backward()
    assert relative_error(x, expected) < 1e-4


def test_a_thread_pool_gives_the_same_output():
    net, _, y = network()
    batches = [y.repeat(20, 1) * (i + 1) for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        for batch, result in zip(batches, pool.map(net.infer, batches)):
            assert relative_error(result.x, net(batch)) < 1e-4


@pytest.mark.parametrize("grad", [False, True])
@pytest.mark.parametrize("is_complex", [False, True])
def test_vmap_export_and_compile_give_the_same_output(is_complex, grad):
    net, _, y = network(is_complex, num_layers=2)
    with torch.set_grad_enabled(grad):
        program = torch.export.export(net, (y,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
        compiled = torch.compile(net, fullgraph=True, backend="aot_eager" if grad else "eager")
        assert relative_error(compiled(y), net(y)) < 1e-4
        for other in (torch.func.vmap(net), program.module()):
            assert relative_error(other(y[:3]), net(y[:3])) < 1e-4


@pytest.mark.skipif(not shutil.which("c++"), reason="the default backend needs a C++ compiler")
@torch.no_grad()
def test_the_default_compiler_gives_the_same_output():
    A, _, y, _ = draw().single()
    net = usbl.UnfoldedSBL(A, 2)
    assert relative_error(torch.compile(net, fullgraph=True)(y), net(y)) < 1e-4


@pytest.mark.parametrize("normalize", [False, True])
def test_onnx_with_a_dynamic_batch(normalize, tmp_path):
    A, _, y, _ = draw(shape=(60, 100 if normalize else 40), batch=(7,)).single()
    net = perturbed(usbl.UnfoldedSBL(A, 2, EVERYTHING if normalize else (), normalize), 0.01).eval()
    path = tmp_path / "net.onnx"
    torch.onnx.export(net, (y[:2],), path, dynamic_shapes=[{0: "batch"}], verbose=False)
    session = onnxruntime.InferenceSession(path)
    for batch in (y, y[:1]):
        assert relative_error(session.run(None, {"y": batch.numpy()})[0], net(batch)) < 1e-4


def awkward_matrix(kind, dtype):
    if kind == "orthogonal rows":
        return torch.linalg.qr(torch.randn(7, 4, dtype=dtype)).Q.T.contiguous()
    M, rank, N = {"deficient": (5, 2, 7), "tall": (7, 4, 4), "tall deficient": (7, 2, 4)}[kind]
    return torch.randn(M, rank, dtype=dtype) @ torch.randn(rank, N, dtype=dtype) / 4


@pytest.mark.parametrize("trained", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("kind", ["orthogonal rows", "deficient", "tall", "tall deficient"])
def test_gradients_of_the_matrix_match_finite_differences(kind, dtype, trained):
    A = awkward_matrix(kind, dtype).requires_grad_()
    y = torch.randn(2, len(A), dtype=dtype)
    net = usbl.UnfoldedSBL.pretrained(A, 3) if trained else usbl.UnfoldedSBL(A, 3)
    assert torch.autograd.gradcheck(lambda A: net(y, A), [A], fast_mode=True)


@pytest.mark.parametrize("wrap", [nn.Parameter, torch.Tensor.requires_grad_])
def test_the_factorisation_is_never_stale(wrap):
    _, A, y = network()
    A = wrap(A)
    net, optimiser = usbl.UnfoldedSBL.pretrained(A, 4), torch.optim.Adam([A], 0.01)
    assert any(p is A for p in net.parameters()) == isinstance(A, nn.Parameter)
    for change in (optimiser.step, lambda: A.data.mul_(2)):
        before = net.infer(y).x
        net(y).square().sum().backward()
        change()
        expected = usbl.UnfoldedSBL.pretrained(A.detach(), 4)(y)
        assert relative_error(before, expected) > 1e-2
        assert relative_error(net.infer(y).x, expected) < 1e-3
        assert relative_error(net(y), expected) < 1e-3


def test_checkpointing_keeps_less_and_changes_no_gradient():
    net, _, y = network(num_layers=8)
    gradients, kept = [], []
    for net.checkpointing in (False, True):
        sizes = []

        def note(tensor, sizes=sizes):
            sizes.append(tensor.numel())
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
            loss = net(y).square().sum()
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(loss, [*net.parameters()])])
        )
        kept.append(sum(sizes))
    assert relative_error(*gradients) < 1e-5
    assert kept[1] < kept[0] / 5


def test_it_runs_on_another_device():
    net, _, y = network()
    x = net.to("meta")(y.to("meta"))
    assert (x.device.type, x.shape) == ("meta", (4, 100))
