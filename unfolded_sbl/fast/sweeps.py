"""Loops over rows of numbers in memory, a vector at a time."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from unfolded_sbl.fast.code import BYTES, Code, Index
from unfolded_sbl.fast.lanes import FORMATS, Lanes, Total

STRETCH = 2**12  # entries with a sum of their own, or rounding would pile up over millions


class Span(NamedTuple):
    """The entries of a row that one vector holds."""

    start: Index
    length: Index | None = None  # unless they fill it

    def mask(self, lanes: Lanes) -> str:
        assert self.length is not None
        code, kind, depth = lanes.code, f"<{lanes.width} x i32>", self.length.depth
        count = code.value(f"trunc i64 {self.length.name} to i32", depth)
        first = code.value(f"insertelement {kind} undef, i32 {count}, i32 0", depth)
        each = code.value(
            f"shufflevector {kind} {first}, {kind} undef, {kind} zeroinitializer", depth
        )
        places = ", ".join(f"i32 {lane // lanes.parts}" for lane in range(lanes.width))
        return code.value(f"icmp slt {kind} <{places}>, {each}", depth)


Place = Span | Index | int


class Row(NamedTuple):
    """Numbers that lie one after the other. An index picks one for all lanes, and a span many."""

    address: Index
    parts: int = 1

    def after(self, count: Index | int) -> "Row":
        code = self.address.code
        return Row(self.address + code.index(count) * (self.parts * code.itemsize), self.parts)

    def read(self, place: Place) -> Lanes:
        return self.address.code.read(self, place)

    def write(self, place: Place, values: Lanes) -> None:
        self.address.code.write(self, place, values)

    def load(self, place: Place) -> Lanes:
        code = self.address.code
        if not isinstance(place, Span):
            scalar = code.load(FORMATS[code.itemsize].name, self.after(place).address)
            return Lanes.spread(code, scalar, code.depth)
        zero, address = Lanes.constant(code, 0, self.parts), self.after(place.start).address
        if place.length is None:
            return zero.renamed(code.load(zero.type, address), code.depth)
        given = (*_masked(zero, address, place), (zero.type, zero.name))
        call = code.call(zero.type, f"masked.load.{zero.suffix}.p0{zero.suffix}", *given)
        return zero.renamed(code.value(f"call {call}"), code.depth)

    def store(self, place: Place, values: Lanes) -> None:
        code, kind = values.code, values.type
        if isinstance(place, Span) and place.length is not None:
            given = ((kind, values.name), *_masked(values, self.after(place.start).address, place))
            name = f"masked.store.{values.suffix}.p0{values.suffix}"
            code.do(f"call {code.call('void', name, *given)}")
            return
        name = values.name
        if isinstance(place, Span):
            place = place.start
        else:
            name, kind = code.value(f"extractelement {kind} {name}, i32 0"), values.format.name
        code.store(kind, self.after(place).address, name)


def _masked(lanes: Lanes, address: Index, span: Span) -> list[tuple[str, str]]:
    pointer = lanes.code.value(f"inttoptr i64 {address.name} to {lanes.type}*")
    return [(f"{lanes.type}*", pointer), ("i32", "4"), (f"<{lanes.width} x i1>", span.mask(lanes))]


def width(code: Code) -> int:
    return BYTES // code.itemsize


def sweep(length: Index, count: int, body: Callable[[Span], Sequence[Total] | None]) -> list[Lanes]:
    """Run `body` on all spans of a row, and add up the `count` totals that it returns."""
    code = length.code
    zero, rest = Lanes.constant(code, 0), length % width(code)

    def add(span: Span, sums: Sequence[Lanes]) -> list[Lanes]:
        terms = [term / Lanes.count(length) if mean else term for term, mean in body(span) or ()]
        if span.length is not None:
            terms = [term.where(span.mask(term), zero, code.depth) for term in terms]
        return [so_far + term for so_far, term in zip(sums, terms, strict=True)]

    def add_stretch(start: Index, *sums: Lanes) -> list[Lanes]:
        stop = start + (whole - start).at_most(STRETCH)
        own = code.loop(start, stop, step, lambda n, *own: add(Span(n), own), [zero] * count)
        return [so_far + part for so_far, part in zip(sums, own)]

    whole, step = length - rest, width(code)
    sums = code.loop(0, whole, STRETCH, add_stretch, [zero] * count)
    sums = code.loop(whole, length, step, lambda n, *sums: add(Span(n, rest), sums), sums)
    return [lanes.across() for lanes in sums]


def total(term: Lanes) -> Total:
    return Total(term, is_mean=False)
