"""Shares the samples of one pass out among as many threads as torch uses."""

import os
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
import torch
from numba.core.types.function_type import CompileResultWAP

from unfolded_sbl.fast.kernels import Array, Work

# Below this many entries, waking a second thread costs more than it saves.
THREADED_FROM = 4096

# Numba's threads serve one caller at a time on some platforms, and do not survive a fork.
_free = threading.Lock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _free.acquire(blocking=False))

_threaded: dict[tuple[Any, np.dtype], Callable[..., None]] = {}


def run_pass(one_pass: Any, work: Work, index: int, product: Array) -> None:
    wanted = torch.get_num_threads()
    threads = min(wanted, len(product)) if work.x.size >= THREADED_FROM else 1
    if threads == 1 or not _free.acquire(blocking=False):
        one_pass(work, index, product, 0, len(product))
        return
    try:
        key = (one_pass, product.dtype)
        if key not in _threaded:
            _threaded[key] = _compile(one_pass, (work, index, product, 0, 0))
        numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        if torch.get_num_threads() != wanted:  # starting Numba's OpenMP pool resets torch's
            torch.set_num_threads(wanted)
        _threaded[key](work, index, product, threads)
    finally:
        _free.release()


def _compile(one_pass: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The pass goes in by pointer. Called by name, it would be optimised three more times."""
    signature = numba.void(*map(numba.typeof, arguments))
    pointer = CompileResultWAP(one_pass.get_compile_result(signature))
    share_out = _share_out.compile((numba.types.FunctionType(signature), *signature.args[:4]))
    return partial(share_out, pointer)


@numba.njit(cache=True, nogil=True, parallel=True)
def _share_out(one_pass: Any, work: Work, index: int, product: Array, threads: int) -> None:
    B = len(product)
    for t in numba.prange(threads):
        first = np.int64(t) * B
        one_pass(work, index, product, first // threads, (first + B) // threads)
