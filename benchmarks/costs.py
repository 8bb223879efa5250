"""What single steps and options cost or save. `speed.py` times the solvers as a whole.

python benchmarks/costs.py
"""

import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pywt.data
import torch
from field.imaging import masks
from pretrained import decibels, nmse
from speed import ROOT, in_double, synthetic, watched
from timing import seconds

import unfolded_sbl as usbl
from unfolded_sbl.corrections.local import LocalPrior
from unfolded_sbl.fast import fused_formulas
from unfolded_sbl.fast.kernels import Variant, compiled
from unfolded_sbl.operators import Dense, PartialFourier, Wavelet
from unfolded_sbl.synthetic import Samples


def compiling(_: Samples) -> Iterator[str]:
    for itemsize in (4, 8):
        variant = Variant(itemsize, 1, False, True, True)  # real and pretrained, one sample each
        (taken,) = seconds({"": partial(compiled.__wrapped__, variant)}, rounds=3).values()
        yield f"compiling for float{8 * itemsize}: {taken:.2f} s"


def stopping(samples: Samples) -> Iterator[str]:
    A, x, y, _ = samples.single()
    operator, net = Dense(A), usbl.UnfoldedSBL.pretrained(A, 32)
    result, every = usbl.recover(operator, y), net(y)
    loss = decibels(nmse(result.x, x)) - decibels(nmse(every, x))
    yield f"recover runs {result.iterations.float().mean():.1f} layers, {loss:+.2f} dB against 32"
    alone = torch.stack([usbl.recover(operator, row).x for row in y])
    apart = (alone - result.x).norm(dim=1) / alone.norm(dim=1)
    yield f"alone and in a batch, answers are at most {apart.max():.0e} of their norm apart"
    alone = torch.stack([net(row) for row in y])
    apart = (alone - every).norm(dim=1) / (alone - x).norm(dim=1)
    yield f"those of 32 layers, of their error: median {apart.median():.0e}, most {apart.max():.0e}"


def factorising(samples: Samples) -> Iterator[str]:
    A = samples.A.double()
    calls = {
        "eigh": lambda: torch.linalg.eigh(A @ A.T),
        "the SVD": lambda: torch.linalg.svd(A, full_matrices=False),
    }
    for name, taken in seconds(calls, rounds=15).items():
        yield f"{name}: {1e3 * taken:.1f} ms"


def options(samples: Samples) -> Iterator[str]:
    A, _, y, _ = (part.numpy() for part in in_double(samples))
    y, missing = y[:40], np.random.default_rng(0).random((40, len(A))) < 0.1
    one_mask, own_masks = (np.ma.array(y, mask=m) for m in (missing[[0] * 40], missing))
    calls = {
        "no option": lambda: usbl.recover(A, y),
        "a grid": lambda: usbl.recover(A, y, grid=A.shape[1]),
        "one mask": lambda: usbl.recover(A, one_mask),
        "a mask each": lambda: usbl.recover(A, own_masks),
    }
    for name, taken in seconds(calls, rounds=3).items():
        yield f"40 samples on a new matrix, {name}: {1e3 * taken / 40:.1f} ms each"


def calls_of_the_prior(net: usbl.UnfoldedSBL, y: Any) -> list[tuple[Any, ...]]:
    """The arguments of each call that `"cg"` layers make to their network for every entry."""
    with watched(LocalPrior, "forward") as spy:
        net.infer(y)
    return [call.args for call in spy.mock_calls]


def conjugate_gradients(samples: Samples) -> Iterator[str]:
    A, _, y, _ = samples.single()
    net = usbl.UnfoldedSBL.pretrained(A, posterior="cg")
    recorded = calls_of_the_prior(net, y[:128])
    calls = {
        "whole": lambda: net(y[:128]),
        "prior": lambda: [LocalPrior.forward(*arguments) for arguments in recorded],
    }
    with fused_formulas():
        whole, prior = seconds(calls, rounds=5).values()
    yield f"cg spends {prior / whole:.0%} of its time in the network that runs on every entry"

    image = pywt.data.camera()[::2, ::2].astype("float32")
    for name, mask in masks(np.random.default_rng(0), len(image)).items():
        net = usbl.UnfoldedSBL.pretrained(
            PartialFourier(image.shape, mask) @ Wavelet(image.shape), 8, posterior="cg"
        )
        recorded = calls_of_the_prior(net, np.fft.fft2(image, norm="ortho")[mask])
        steps = np.mean([seen.measured.steps.item() for *_, seen, _ in recorded])
        yield f"cg takes {steps:.1f} steps a layer on a photograph, mask: {name}"


def own_signals(_: Samples) -> Iterator[str]:
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(1000, 256)) * (rng.random((1000, 256)) < 0.1)
    for copies in (1, 1000):
        with tempfile.TemporaryDirectory() as folder:
            A, x = Path(folder, "A.npy"), Path(folder, "x.npy")
            np.save(A, rng.normal(size=(100, 256)))
            np.save(x, np.tile(signals.astype("float32"), (copies, 1)))
            flags = "--data.matrix", A, "--data.signals", x, "--trainer.default_root_dir", folder
            command = [sys.executable, "train.py", "--config", "configs/own_signals.yaml", *flags]
            start = time.perf_counter()
            subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
            taken = time.perf_counter() - start
        yield f"training on {1000 * copies:,} signals of 256 entries: {taken:.0f} s"


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    problem = synthetic((250, 500), 1000)
    for part in (compiling, stopping, factorising, options, conjugate_gradients, own_signals):
        for line in part(problem):
            print(line, flush=True)
