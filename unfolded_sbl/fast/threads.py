"""Shares the samples of one pass out among torch's own threads.

A second OpenMP runtime would crash beside torch's on Apple silicon. Python's threads would wake too
slowly, and compete with torch's while those spin.
"""

import ctypes
import os
import struct
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import torch

from unfolded_sbl.fast.code import Code, Index, Kernel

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


def run_parts(kernel: Kernel, parts: Sequence[tuple[range, dict[str, Any]]]) -> None:
    """On each range of samples, with arguments of its own. Each is worth a thread."""
    table = [struct.pack("qq", part.start, part.stop) + kernel.packed(own) for part, own in parts]
    head = struct.pack("qq", kernel.address, len(table[0]))
    run_pass(_each_part(), b"".join([head, *table]), len(parts), THREADED_FROM)


@cache
def _each_part() -> Kernel:
    """Compiled, since a callback into Python would swallow a Ctrl-C."""
    code = Code(8)
    task, size, table = code["task"], code["size"], code.argument("table")

    def call(part: Index) -> None:
        row = table + part * size
        given = code.index_at(row), code.index_at(row + 8), row + 16
        pointer = code.value(f"inttoptr i64 {task.name} to void (i64, i64, i64)*")
        code.do(f"call void {pointer}({', '.join(f'i64 {each.name}' for each in given)})")

    code.loop(code.first, code.last, 1, call)
    return code.compile()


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
