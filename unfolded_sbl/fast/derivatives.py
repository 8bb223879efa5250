"""The derivative of a formula on `Lanes`, as another formula."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

from unfolded_sbl.fast.lanes import Lanes, Total
from unfolded_sbl.fast.operands import ENTRIES, NUMBER, Kind
from unfolded_sbl.fast.sweeps import total
from unfolded_sbl.iteration.elementwise import Formula


@cache
def derivative(formula: Formula, kinds: tuple[Kind, ...]) -> Formula:
    """From the arguments, the results' gradients and n, to the gradients of the tensors."""
    return partial(_gradients, formula, kinds)


def _gradients(formula: Formula, kinds: tuple[Kind, ...], *given: Lanes) -> tuple[Any, ...]:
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
        gradient if kind == ENTRIES else total(gradient)
        for gradient, kind in zip(found, kinds)
        if kind != NUMBER
    )


def _in_order(values: Sequence[Lanes], done: dict[Lanes, None]) -> dict[Lanes, None]:
    """Those values and all that they are made from, each after its operands."""
    for value in values:
        if value not in done:
            _in_order([operand for operand, _ in value.operands], done)[value] = None
    return done
