"""What TF32 would cost in accuracy, simulated on a CPU by rounding what enters each product."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_sbl as usbl
from unfolded_sbl.synthetic import make_matrix, make_signals, measure, random_stream

DROPPED_BITS = 13  # TF32 keeps 10 of float32's 23
PRODUCTS = (torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.addmm)
SNRS = (20, 40, 60, 80)
MATRICES = {"i.i.d.": ("iid", None), "κ = 100": ("ill_conditioned", 100)}


def rounded(values: Tensor) -> Tensor:
    bits = values.contiguous().view(torch.int32) + (1 << DROPPED_BITS - 1)
    return (bits & -(1 << DROPPED_BITS)).view(torch.float32)


class TF32(TorchDispatchMode):
    def __torch_dispatch__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function.overloadpacket in PRODUCTS:
            args = (*args[:-2], *map(rounded, args[-2:]))
        return function(*args, **(kwargs or {}))


def nmse_db(family: str, parameter: float | None, snr: float, tf32: bool) -> float:
    rng = random_stream(0, "test")
    A = make_matrix(rng, family, (250, 500), parameter)
    A, x, y, _ = measure(rng, A, make_signals(rng, (128, 500), 0.1), snr).single()
    net = usbl.UnfoldedSBL.pretrained(A, 32)  # factorised here, in full precision
    net.layers[0].register_forward_hook(lambda *_: None)  # the readable layers, as on a GPU
    with torch.no_grad(), TF32() if tf32 else nullcontext():
        estimate = net(y)
    return 10 * float(((estimate - x).square().sum(1) / x.square().sum(1)).mean().log10())


if __name__ == "__main__":
    print("| SNR, dB |", " | ".join(map(str, SNRS)), "|\n|---|" + "--:|" * len(SNRS))
    for name, matrix in MATRICES.items():
        for tf32 in (False, True):
            figures = (f"{nmse_db(*matrix, snr, tf32):.1f}".replace("-", "−") for snr in SNRS)
            print(f"| {name}, {'TF32' if tf32 else 'float32'} |", " | ".join(figures), "|")
