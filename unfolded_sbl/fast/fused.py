"""Each `elementwise` formula as one step of autograd, for training.

On the small tensors of a training step, nearly all the time goes to calling and recording
operations. A fused formula has no second derivative, so nothing but training asks for this.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from unfolded_sbl.fast.code import Code, Index, Kernel
from unfolded_sbl.fast.dispatch import has_compiler
from unfolded_sbl.fast.lanes import Lanes, Total
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total
from unfolded_sbl.iteration.elementwise import EVALUATOR, Formula

PER_ENTRY, SHARED, NUMBER = 1, 2, 4  # the bits of an argument's kind
CPU, TENSORS = torch.device("cpu"), (Tensor, torch.nn.Parameter)


@contextmanager
def fused_formulas() -> Iterator[None]:
    token = EVALUATOR.set(_evaluate if has_compiler() else None)
    try:
        yield
    finally:
        EVALUATOR.reset(token)


class Plan(NamedTuple):
    """A compiled formula, and the sizes that it is to run on."""

    formula: Formula
    kinds: tuple[int, ...]
    dtype: torch.dtype
    samples: int
    entries: int
    kernel: Kernel
    are_totals: list[bool]

    @classmethod
    def of(
        cls, formula: Formula, kinds: tuple[int, ...], dtype: torch.dtype, B: int, n: int
    ) -> Self:
        return cls(formula, kinds, dtype, B, n, *_compiled(formula, kinds, dtype.itemsize))

    def run(self, operands: list[float]) -> tuple[Tensor, ...]:
        B, n, results = self.samples, self.entries, []
        for is_total in self.are_totals:
            results.append(torch.empty(B, 1, 1 if is_total else n, dtype=self.dtype, device=CPU))
        self.kernel.call(
            0, B, self.kernel.layout.pack(n, *operands, *map(Tensor.data_ptr, results))
        )
        return tuple(results)


def _evaluate(formula: Formula, *arguments: Any) -> tuple[Any, ...]:
    forms: list[Any] = [
        (a.shape, a.dtype, a.is_cpu) if type(a) in TENSORS else type(a) for a in arguments
    ]
    plan = _plan(formula, tuple(forms))
    return formula(*arguments) if plan is None else _Fused.apply(plan, *arguments)


@lru_cache(256)
def _plan(formula: Formula, forms: tuple[Any, ...]) -> Plan | None:
    """None unless all tensors are on the CPU, of one real dtype, and within `(B, 1, n)`."""
    tensors = [form for form in forms if form not in (int, float)]
    if not all(isinstance(form, tuple) and form[2] for form in tensors):
        return None
    shapes, (dtype, *others) = [form[0] for form in tensors], {form[1] for form in tensors}
    if others or dtype not in (torch.float32, torch.float64) or max(map(len, shapes)) != 3:
        return None
    padded = {(1, 1, 1, *shape)[-3:] for shape in shapes}
    B, _, n = map(max, zip(*padded))
    if padded - {(B, 1, n), (B, 1, 1), (1, 1, n), (1, 1, 1)}:
        return None
    kinds = (NUMBER if form in (int, float) else _kind(form[0]) for form in forms)
    return Plan.of(formula, tuple(kinds), dtype, B, n)


def _kind(shape: tuple[int, ...]) -> int:
    """A tensor that all samples share has no stride from one to the next."""
    per_entry, shared = shape[-1:] > (1,), len(shape) < 3 or shape[0] == 1
    return PER_ENTRY * per_entry | SHARED * shared


def _operands(arguments: Sequence[Any], kinds: Sequence[int]) -> tuple[list[float], list[Tensor]]:
    """Numbers, addresses and strides in the kernel's order, and the tensors that they point to."""
    operands, tensors = [], []
    for argument, kind in zip(arguments, kinds):
        if kind == NUMBER:
            operands.append(argument)
        else:
            tensors.append(tensor := argument.contiguous() if kind & PER_ENTRY else argument)
            operands += tensor.data_ptr(), 0 if kind & SHARED else tensor.stride(0)
    return operands, tensors


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, plan: Plan, *arguments: Any) -> tuple[Tensor, ...]:
        context.plan, (context.operands, context.held) = plan, _operands(arguments, plan.kinds)
        return plan.run(context.operands)

    @staticmethod
    @once_differentiable
    def backward(context: Any, *given: Tensor) -> tuple[Tensor | None, ...]:
        plan = context.plan
        kinds = [0 if is_total or plan.entries == 1 else PER_ENTRY for is_total in plan.are_totals]
        operands, _held = _operands(given, kinds)
        derivative = _derivative(plan.formula, plan.kinds)
        backward = Plan.of(derivative, (*plan.kinds, *kinds, NUMBER), *plan[2:5])
        # Autograd sums a gradient over the samples where they share the argument.
        gradients = iter(backward.run([*context.operands, *operands, plan.entries]))
        return None, *[None if kind == NUMBER else next(gradients) for kind in plan.kinds]


@cache
def _compiled(formula: Formula, kinds: tuple[int, ...], itemsize: int) -> tuple[Kernel, list[bool]]:
    """The kernel, and which of its results are totals over the entries."""
    code, probe = Code(itemsize), Lanes.constant(Code(itemsize), 1)
    are_totals = [isinstance(result, Total) for result in formula(*[probe] * len(kinds))]
    code.argument("n")  # all of them now, to fix their order
    for place, kind in enumerate(kinds):
        code.argument(f"in{place}", "d" if kind == NUMBER else "q")
        if kind != NUMBER:
            code.argument(f"stride{place}")
    for place in range(len(are_totals)):
        code.argument(f"out{place}")

    def sample(b: Index) -> None:
        def row(place: int) -> Row:
            return Row(code[f"in{place}"]).after(b * code[f"stride{place}"])

        fixed = {
            place: Lanes.number(code, f"in{place}") if kind == NUMBER else row(place).read(0)
            for place, kind in enumerate(kinds)
            if not kind & PER_ENTRY
        }

        def entries(n: Span) -> list[Total]:
            results = formula(*(fixed.get(i) or row(i).read(n) for i in range(len(kinds))))
            for place, result in enumerate(results):
                if not isinstance(result, Total):
                    Row(code[f"out{place}"]).after(b * code["n"]).write(n, result)
            return [result for result in results if isinstance(result, Total)]

        places = [place for place, is_total in enumerate(are_totals) if is_total]
        for place, value in zip(places, sweep(code["n"], len(places), entries)):
            Row(code[f"out{place}"]).write(b, value)

    code.loop(code.first, code.last, 1, sample)
    return code.compile(), are_totals


@cache
def _derivative(formula: Formula, kinds: tuple[int, ...]) -> Formula:
    """From the arguments, the results' gradients and n, to the gradients of the tensors."""
    return partial(_gradients, formula, kinds)


def _gradients(formula: Formula, kinds: tuple[int, ...], *given: Lanes) -> tuple[Any, ...]:
    arguments, n = [each.renamed(each.name, each.depth) for each in given[: len(kinds)]], given[-1]
    gradients: dict[Lanes, Lanes] = {}

    def add(value: Lanes, gradient: Lanes) -> None:
        gradients[value] = gradients[value] + gradient if value in gradients else gradient

    for result, gradient in zip(formula(*arguments), given[len(kinds) : -1], strict=True):
        if isinstance(result, Total):
            add(result.term, gradient / n if result.is_mean else gradient)
        else:
            add(result, gradient)
    for value in reversed(_in_order(list(gradients), {})):
        for operand, chain in value.operands:
            if operand.operands or operand in arguments:  # not a constant
                add(operand, chain(gradients[value]))
    found = (gradients.get(argument) or argument.like(0) for argument in arguments)
    return tuple(
        gradient if kind & PER_ENTRY else total(gradient)
        for gradient, kind in zip(found, kinds)
        if kind != NUMBER
    )


def _in_order(values: Sequence[Lanes], done: dict[Lanes, None]) -> dict[Lanes, None]:
    """Those values and all that they are made from, each after its operands."""
    for value in values:
        if value not in done:
            _in_order([operand for operand, _ in value.operands], done)[value] = None
    return done
