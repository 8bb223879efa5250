"""Each `elementwise` formula as one pass over memory, where no gradient is needed.

On large tensors that saves the temporaries, and on small ones the calls.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from unfolded_sbl.fast import eigen, operands, products, wavelets
from unfolded_sbl.fast.code import Code, Index, Kernel, has_compiler
from unfolded_sbl.fast.lanes import Total
from unfolded_sbl.fast.operands import COMPLEX, ENTRIES, NUMBER, ROWS, Form, Kind
from unfolded_sbl.fast.sweeps import Row, Span, sweep
from unfolded_sbl.fast.threads import run_pass
from unfolded_sbl.iteration.elementwise import Formula
from unfolded_sbl.tensors import dtype_of
from unfolded_sbl.tuned import EVALUATOR

CPU = torch.device("cpu")
STAND_INS = eigen.STAND_INS | products.STAND_INS | wavelets.STAND_INS


@contextmanager
def fused_formulas() -> Iterator[None]:
    """Inside, compiled code runs those formulas, dense products and wavelet transforms."""
    token = EVALUATOR.set(_evaluate if has_compiler() else None)
    try:
        yield
    finally:
        EVALUATOR.reset(token)


class Plan(NamedTuple):
    """A compiled formula, and the sizes that it is to run on."""

    forms: tuple[Form, ...]
    shape: tuple[int, int, int]
    kernel: Kernel
    results: list[tuple[Form, torch.dtype]]

    @classmethod
    def of(cls, formula: Formula, forms: tuple[Form, ...], shape: tuple[int, int, int]) -> Self:
        kinds = tuple(form.kind for form in forms)
        precision = next(form.precision for form in forms if form.precision)
        kernel, result_kinds = _compiled(formula, kinds, precision.itemsize)
        results = [
            (
                Form(kind, (*shape[:2], 1) if kind == ROWS else shape),
                dtype_of(precision, is_complex),
            )
            for kind, is_complex in ((kind, kind == COMPLEX) for kind in result_kinds)
        ]
        return cls(forms, shape, kernel, results)

    def run(self, values: list[float]) -> tuple[Tensor, ...]:
        B, k, n = self.shape
        results = [torch.empty(form.shape, dtype=dtype, device=CPU) for form, dtype in self.results]
        packed = self.kernel.layout.pack(k, n, *values, *map(Tensor.data_ptr, results))
        run_pass(self.kernel, packed, B * k, n)
        return tuple(results)


def _evaluate(formula: Formula, *arguments: Any) -> Any:
    if torch.is_grad_enabled():
        return formula(*arguments)
    if formula in STAND_INS:
        result = STAND_INS[formula](*arguments)
        return formula(*arguments) if result is None else result
    if (plan := _plan(formula, tuple(map(operands.signature, arguments)))) is None:
        return formula(*arguments)
    values, _held = operands.values_of(arguments, plan.forms)
    return plan.run(values)


@lru_cache(1024)
def _plan(formula: Formula, signatures: tuple[Any, ...]) -> Plan | None:
    """None unless all tensors are on the CPU, of one precision, and broadcast to `(B, k, n)`."""
    forms = tuple(map(operands.form_of, signatures))
    tensors = [form for form in forms if form.kind != NUMBER]
    if not all(form.kind for form in tensors) or len({form.precision for form in tensors}) != 1:
        return None
    if not any(len(each[0]) == 3 for each in signatures if isinstance(each, tuple)):
        return None
    B, k, n = shape = tuple(map(max, zip(*(form.shape for form in tensors))))
    for kind, sides, _ in tensors:
        if 0 in sides or any(side not in (1, whole) for side, whole in zip(sides, shape)):
            return None
        # These two are not spread: a complex number over a row, and a network over the samples.
        if (kind == COMPLEX and sides[2] != n) or (kind and kind.sizes and sides[0] != B):
            return None
    return Plan.of(formula, forms, (B, k, n))


@cache
def _compiled(
    formula: Formula, kinds: tuple[Kind, ...], itemsize: int
) -> tuple[Kernel, list[Kind]]:
    """The kernel, and the kinds of its results."""

    def begun() -> Code:  # with its arguments in the order of `Plan.run`
        code = Code(itemsize)
        code.argument("k"), code.argument("n")
        for place, kind in enumerate(kinds):
            operands.declare(code, f"in{place}", kind)
        return code

    def at(row: Index) -> Formula:
        sample, within = row // row.code["k"], row % row.code["k"]
        readers = [operands.reader(f"in{i}", kind, sample, within) for i, kind in enumerate(kinds)]
        return lambda span: formula(*(read(span) for read in readers))

    trial, code = begun().first, begun()
    result_kinds = [
        ROWS if isinstance(result, Total) else COMPLEX if result.parts == 2 else ENTRIES
        for result in at(trial)(Span(trial))
    ]
    outputs = [Row(code[f"out{i}"], 1 + (kind == COMPLEX)) for i, kind in enumerate(result_kinds)]

    def one_row(row: Index) -> None:
        results_at = at(row)

        def entries(span: Span) -> list[Total]:
            results = results_at(span)
            for output, result in zip(outputs, results):
                if not isinstance(result, Total):
                    output.after(row * code["n"]).write(span, result)
            return [result for result in results if isinstance(result, Total)]

        totals = [output for output, kind in zip(outputs, result_kinds) if kind == ROWS]
        for output, value in zip(totals, sweep(code["n"], len(totals), entries)):
            output.write(row, value)

    code.loop(code.first, code.last, 1, one_row)
    return code.compile(), result_kinds
