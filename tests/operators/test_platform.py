"""Reduced precision, devices and memory limits, with stand-ins for what a CPU lacks."""

import io

import numpy as np
import psutil
import pytest
import torch
from torch import nn

import unfolded_sbl as usbl
from unfolded_sbl.operators import Dense, Kronecker, Operator, PartialFourier, Wavelet, platform


@pytest.fixture
def reduced_precision():
    torch.set_float32_matmul_precision("medium")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("wrap", [torch.Tensor.detach, nn.Parameter])
def test_the_factorisation_keeps_full_precision(wrap, reduced_precision):
    operator = Dense(wrap(torch.randn(100, 200)))
    with torch.autocast("cpu", torch.bfloat16):
        Phi = operator.transform(torch.float32, normalize=True).Phi.double()
    gram = Phi @ Phi.T
    assert (gram - gram.diag().diag()).abs().max() < 1e-5 * gram.max()
    assert torch.get_float32_matmul_precision() == "medium"


def test_full_precision_on_a_gpu(reduced_precision):
    def settings():
        products = torch.backends.cuda.matmul
        new = hasattr(products, "fp32_precision")
        tf32 = products.fp32_precision == "tf32" if new else products.allow_tf32
        return torch.is_autocast_enabled("cuda"), tf32

    torch.set_autocast_enabled("cuda", True)
    try:
        with platform.full_precision(torch.device("cuda")):
            assert settings() == (False, False)
        assert settings() == (True, True)
    finally:
        torch.set_autocast_enabled("cuda", False)


@pytest.mark.parametrize("released", [False, True])
@pytest.mark.parametrize(
    "A",
    [
        torch.eye(4, 6),
        nn.Parameter(torch.eye(4, 6)),
        Kronecker(torch.eye(2, 3), PartialFourier(2, [0, 1])),
        torch.eye(4, 6) @ Wavelet(6),
    ],
    ids=["matrix", "parameter", "nested", "product"],
)
def test_the_operator_follows_map_location(A, released, monkeypatch):
    if released:  # whose pickles hold the attributes and no more
        monkeypatch.setattr(Operator, "__getstate__", nn.Module.__getstate__)
    file = io.BytesIO()
    torch.save(usbl.UnfoldedSBL(A, 2), file)
    for device in ("cpu", "meta"):
        file.seek(0)
        net = torch.load(file, map_location=device, weights_only=False)
        x = net(torch.ones(3, 4))
        assert (net.operator.device.type, x.device.type, x.shape) == (device, device, (3, 6))


NEEDS_2_GB = np.broadcast_to(1.0, (5000, 5000))


@pytest.mark.skipif(not hasattr(psutil.Process, "rlimit"), reason="the system has no such limit")
@pytest.mark.parametrize(("kind", "used"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_ulimit_gives_a_quick_refusal(kind, used):
    process, kind = psutil.Process(), getattr(psutil, kind)
    before = process.rlimit(kind)
    process.rlimit(kind, (getattr(process.memory_info(), used) + 10**9, before[1]))
    try:
        with pytest.raises(ValueError, match=r"2\.0 GB.*limit here is 1\.0 GB"):
            Dense(NEEDS_2_GB)
    finally:
        process.rlimit(kind, before)


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": "500000000"}),
        ("0::/job/step", {"job/memory.max": "500000000", "job/step/memory.max": "max"}),
        ("5:cpu:/\n4:memory:/docker/a:b", {"memory/memory.limit_in_bytes": "500000000"}),
    ],
)
def test_a_container_gives_a_quick_refusal(own, files, tmp_path, monkeypatch):
    for name, text in {"own": own, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(platform, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(platform, "CGROUP_ROOT", tmp_path)
    with pytest.raises(ValueError, match=r"limit here is 0\.5 GB"):
        Dense(NEEDS_2_GB)
