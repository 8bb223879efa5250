"""Shares the samples of one pass out among torch's own threads.

A second OpenMP runtime would crash beside torch's on Apple silicon. Python's threads would wake too
slowly, and compete with torch's while those spin.
"""

import ctypes
import os
from functools import cache
from pathlib import Path
from typing import Any

import torch

from unfolded_sbl.fast.code import Kernel

# Below this many entries, waking a second thread costs more than it saves.
THREADED_FROM = 2**14
LIBRARIES = ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll")

_first_process = os.getpid()  # OpenMP's threads do not survive a fork


def run_pass(kernel: Kernel, arguments: bytes, samples: int, length: int) -> None:
    """On so many samples, of `length` entries each."""
    worthwhile = samples * length >= THREADED_FROM and min(torch.get_num_threads(), samples) > 1
    if worthwhile and os.getpid() == _first_process and (parallel_for := torchs_parallel_for()):
        parallel_for(0, samples, 1, kernel.address, arguments)
    else:
        kernel.call(0, samples, arguments)


@cache
def torchs_parallel_for() -> Any:
    """`torch_parallel_for`, which is in torch's stable C interface from 2.10."""
    for name in LIBRARIES:
        try:
            function = ctypes.CDLL(
                str(Path(torch.__file__).with_name("lib") / name)
            ).torch_parallel_for
        except (OSError, AttributeError):
            continue
        function.argtypes = [ctypes.c_int64] * 3 + [ctypes.c_void_p, ctypes.c_char_p]
        return function
    return None
