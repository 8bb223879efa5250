"""Shares the samples of one pass out among torch's own threads.

Numba's `parallel=True` would start a second OpenMP runtime, which crashes beside torch's on
Apple silicon. Python's threads would wake too slowly, and compete with torch's while those spin.
"""

import ctypes
import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.core.types.function_type import CompileResultWAP
from numba.extending import intrinsic

from unfolded_sbl.fast.kernels import Array, Work, kernel

# Below this many entries, waking a second thread costs more than it saves.
THREADED_FROM = 4096
LIBRARIES = ("libtorch_cpu.so", "libtorch_cpu.dylib", "torch_cpu.dll")

_first_process = os.getpid()  # OpenMP's threads do not survive a fork
_threaded: dict[tuple[Any, np.dtype], Callable[..., None]] = {}


def run_pass(one_pass: Any, work: Work, index: int, product: Array) -> None:
    worthwhile = work.x.size >= THREADED_FROM and min(torch.get_num_threads(), len(product)) > 1
    if not worthwhile or os.getpid() != _first_process or _torchs_parallel_for() is None:
        one_pass(work, index, product, 0, len(product))
        return
    key = (one_pass, product.dtype)
    if key not in _threaded:
        _threaded[key] = _compile(one_pass, (work, index, product, 0, 0))
    _threaded[key](work, index, product)


@cache
def _torchs_parallel_for() -> int | None:
    """The address of `torch_parallel_for`, which is in torch's stable C interface from 2.10."""
    for name in LIBRARIES:
        try:
            library = ctypes.CDLL(str(Path(torch.__file__).with_name("lib") / name))
            return ctypes.cast(library.torch_parallel_for, ctypes.c_void_p).value
        except (OSError, AttributeError):
            continue
    return None


def _compile(one_pass: Any, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The pass goes in by address. Called by name, it would be optimised all over again."""
    signature = numba.void(*map(numba.typeof, arguments))
    address = CompileResultWAP(one_pass.get_compile_result(signature)).__wrapper_address__()
    share_out = _share_out.compile((numba.uintp, numba.uintp, *signature.args[:3]))
    return partial(share_out, _torchs_parallel_for(), address)


@kernel
def _share_out(parallel_for: int, one_pass: int, work: Work, index: int, product: Array) -> None:
    _in_parallel(parallel_for, len(product), one_pass, (work, index, product))


def _type_in_parallel(_: Any, parallel_for: Any, count: Any, function: Any, shared: Any) -> Any:
    """Call `function(*shared, first, last)` on slices that cover `range(count)`."""
    return numba.void(parallel_for, count, function, shared), _generate_in_parallel


_in_parallel: Any = intrinsic(_type_in_parallel)


def _generate_in_parallel(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
    """In C: `parallel_for(0, count, 1, task, &closure)`, where `task` unpacks the closure."""
    parallel_for, count, function, shared = arguments
    closure = cgutils.make_anonymous_struct(builder, [function, shared])
    closure = cgutils.alloca_once_value(builder, closure)

    kind = ir.FunctionType(ir.VoidType(), [count.type, count.type, closure.type])
    task = ir.Function(builder.module, kind, builder.module.get_unique_name("task"))
    task.linkage = "internal"
    inside, (first, last, given) = ir.IRBuilder(task.append_basic_block()), task.args
    function, shared = cgutils.unpack_tuple(inside, inside.load(given), 2)
    _call(inside, function, [*cgutils.unpack_tuple(inside, shared), first, last])
    inside.ret_void()

    _call(builder, parallel_for, [count.type(0), count, count.type(1), task, closure])


def _call(builder: Any, address: Any, arguments: list[Any]) -> None:
    kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
    builder.call(builder.inttoptr(address, kind.as_pointer()), arguments)
