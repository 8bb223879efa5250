"""Time and peak memory against depth, batch and size, in float32 without gradients.

Each case runs in a process of its own. Memory is the peak beyond the import, data included.
"""

import math
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.operators import Convolution, Operator, PartialFourier

DENSITY, SNR = 0.03, 40


def dense(_: int) -> Operator:
    return usbl.operators.Dense(torch.randn(250, 500) / 500**0.5)


def fourier(N: int) -> Operator:
    return PartialFourier(N, torch.randperm(N)[: N // 4])


def image(N: int) -> Operator:
    return PartialFourier((math.isqrt(N),) * 2, torch.randperm(N)[: N // 4])


def convolution(N: int) -> Operator:
    return Convolution(torch.randn(N) / N**0.5)


def peak_megabytes() -> float:
    unit = 1e6 if sys.platform == "darwin" else 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


@torch.no_grad()
def measure(
    build: Callable[[int], Operator], N: int, batch: int, exact_layers: int | None = None
) -> dict[str, float]:
    """The pretrained 16 layers, unless a number of exact ones is given."""
    torch.manual_seed(0)
    baseline = peak_megabytes()
    operator = build(N)
    M, N = operator.shape
    y = torch.empty(batch, M, dtype=operator.dtype)
    for rows in y.split(256):  # in pieces, so that making the data does not set the peak
        x = torch.randn(len(rows), N, dtype=y.dtype) * (torch.rand(len(rows), N) < DENSITY)
        clean = operator(x)
        rows.copy_(clean + 10 ** (-SNR / 20) * clean.std(1, keepdim=True) * torch.randn_like(clean))
    if exact_layers:
        net = usbl.UnfoldedSBL(operator, exact_layers, learn=())
    else:
        net = usbl.UnfoldedSBL.pretrained(operator, 16)
    # On one thread, CPU time is the same but for what other programs take.
    clock, times = time.process_time if torch.get_num_threads() == 1 else time.perf_counter, []
    for _ in range(4):
        start = clock()
        estimate = net(y)[-len(x) :].clone()
        times.append(clock() - start)
    return {
        "seconds": float(np.median(times[1:])),
        "memory": peak_megabytes() - baseline,
        "data": batch * (M + N) * y.element_size() / 1e6,
        "nmse": 20 * math.log10((estimate - x).norm() / x.norm()),
    }


def in_new_process(*case: Any) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, case)


def compare(title: str, small: tuple[Any, ...], large: tuple[Any, ...]) -> None:
    a, b = in_new_process(*small), in_new_process(*large)
    print(
        f"{title}\n  time {a['seconds']:.3f} → {b['seconds']:.3f} s "
        f"({b['seconds'] / a['seconds']:.1f}×), memory {a['memory']:.0f} → {b['memory']:.0f} MB, "
        f"input and output {a['data']:.1f} → {b['data']:.1f} MB",
        flush=True,
    )


if __name__ == "__main__":
    print(f"{torch.get_num_threads()} threads")
    for warm_up in (dense, fourier):  # so that no case pays for compiling
        in_new_process(warm_up, 1000, 32)
    compare("16 → 160 exact layers, 250×500, batch 256", (dense, 0, 256, 16), (dense, 0, 256, 160))
    compare("batch 5,000 → 50,000, 250×500", (dense, 0, 5_000), (dense, 0, 50_000))
    for kind in (fourier, convolution):
        title = f"N = 100,000 → 1,000,000, {kind.__name__}"
        compare(title, (kind, 10**5, 1), (kind, 10**6, 1))
    result = in_new_process(image, 1024**2, 1)
    # Least squares on k entries from M rows of a unitary matrix errs by k(1 − ρ) / (M − k).
    oracle = -SNR + 10 * math.log10(DENSITY * (1 - DENSITY) / (0.25 - DENSITY))
    print(
        f"1024×1024 image from a quarter of its spectrum\n  NMSE {result['nmse']:.1f} dB "
        f"(oracle {oracle:.1f}), {result['seconds']:.2f} s, {result['memory']:.0f} MB"
    )
