"""How the arguments of a formula reach its kernel: as numbers, or as addresses and strides."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unfolded_sbl.corrections.controller import EntryNetwork
from unfolded_sbl.fast.code import Code, Index
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.linear import WEIGHTS, network
from unfolded_sbl.fast.sweeps import Row, Span
from unfolded_sbl.tensors import DTYPES

TENSORS = (Tensor, torch.nn.Parameter)


class Kind(NamedTuple):
    name: str
    sizes: tuple[int, ...] = ()


NUMBER, ROWS, ENTRIES, COMPLEX = map(Kind, ("number", "one for each row", "entries", "complex"))


class Form(NamedTuple):
    """All that a kernel must know of an argument beforehand."""

    kind: Kind | None  # None if it cannot take it
    shape: tuple[int, ...] = ()
    precision: torch.dtype | None = None


def signature(argument: Any) -> Any:
    """What decides the form. It is quick to get, since every call asks."""
    if type(argument) in TENSORS:
        return argument.shape, argument.dtype, argument.is_cpu
    if type(argument) is EntryNetwork:
        return argument.sizes, signature(argument.first_bias)
    return type(argument)


def form_of(signature: Any) -> Form:
    if not isinstance(signature, tuple):
        return Form(NUMBER if signature in (int, float) else None)
    if len(signature) == 2:
        sizes, (kind, shape, precision) = signature[0], form_of(signature[1])
        return Form(kind and Kind("network", sizes), (*shape[:1], 1, 1), precision)
    shape, dtype, is_cpu = signature
    if not is_cpu or len(shape) > 3 or dtype not in DTYPES:
        return Form(None)
    kind = COMPLEX if dtype.is_complex else ENTRIES if shape[-1:] > (1,) else ROWS
    return Form(kind, (1, 1, 1, *shape)[-3:], dtype.to_real())


def values_of(arguments: Sequence[Any], forms: Sequence[Form]) -> tuple[list[float], list[Tensor]]:
    """In the order of `declare`, and the tensors that the addresses point into."""
    values, held = [], []
    for argument, (kind, shape, _) in zip(arguments, forms):
        if kind is NUMBER:
            values.append(argument)
        elif type(argument) is EntryNetwork:
            held += (
                weights := [part.contiguous() for part in argument if isinstance(part, Tensor)]
            )
            values += map(Tensor.data_ptr, weights)
        else:
            if argument.is_conj() or argument.is_neg():
                argument = argument.resolve_conj().resolve_neg()
            strides = (0, 0, 0, *argument.stride())
            if shape[2] > 1 and strides[-1] != 1:
                argument = argument.contiguous()
                strides = (0, 0, *argument.stride())
            held.append(argument)
            values += (
                argument.data_ptr(),
                strides[-3] * (shape[0] > 1),
                strides[-2] * (shape[1] > 1),
            )
    return values, held


def declare(code: Code, name: str, kind: Kind) -> None:
    if kind == NUMBER:
        code.argument(name, "d")
        return
    for part in WEIGHTS if kind.sizes else ("address", "sample", "row"):
        code.argument(f"{name}.{part}")


def reader(name: str, kind: Kind, sample: Index, row: Index) -> Callable[[Span], Any]:
    """What the formula gets in place of that argument, for each span of a row."""
    code = sample.code
    if kind == NUMBER:
        fixed: Any = Lanes.number(code, name)
    elif kind.sizes:
        weights = [Row(code[f"{name}.{part}"]) for part in WEIGHTS]
        weights[:2] = (own.after(sample * size) for own, size in zip(weights, kind.sizes[1:]))
        fixed = partial(network, kind.sizes, weights)
    else:
        start = sample * code[f"{name}.sample"] + row * code[f"{name}.row"]
        numbers = Row(code[f"{name}.address"], 1 + (kind == COMPLEX)).after(start)
        if kind != ROWS:
            return numbers.read
        fixed = numbers.read(0)
    return lambda _: fixed
