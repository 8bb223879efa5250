"""Reverse-mode differentiation of a kernel, by writing its code in two other ways.

`Taped` runs forwards, and keeps on a stack all that it reads. `Reversed` is given the gradient of
each array in that array's place. It takes each loop's turns from last to first: it computes a turn
again from the stack, and then follows the chain rule back through it.

Where one number fills all lanes, its gradient is the sum of theirs.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from unfolded_sbl.fast.code import BYTES, Code, Index, Kernel
from unfolded_sbl.fast.lanes import Chain, Lanes
from unfolded_sbl.fast.sweeps import Place, Row, Span

Body = Callable[..., Sequence[Any] | None]


class _Stacked(Code):
    """The stack starts at the argument "tape", and its height in bytes is kept at "height".

    With a "pitch" of 0 in place of 1 it takes no room, and a run only measures that height.
    """

    def _top(self, height: Index) -> Index:
        return self["tape"] + height * self["pitch"]

    def _height(self) -> Index:
        return Index(self, self.load("i64", self["height"]), self.depth)

    def _set_height(self, height: Index) -> None:
        pointer = self.value(f"inttoptr i64 {self['height'].name} to i64*")
        self.do(f"store i64 {height.name}, i64* {pointer}")

    def _room(self, parts: int, is_vector: bool) -> tuple[Place, int]:
        """How a value lies on the stack, and its bytes."""
        return (Span(self.index(0)), parts * BYTES) if is_vector else (0, self.itemsize)


class Taped(_Stacked):
    def __init__(self, itemsize: int) -> None:
        super().__init__(itemsize)
        self._kept: list[tuple[Lanes, bool]] = []  # in this turn, and whether each is a vector

    def read(self, row: Row, place: Place) -> Lanes:
        values = row.load(place)
        if isinstance(place, Span) and place.length is not None:
            # Spare lanes have no gradient, but from zeros they would get 0·∞.
            values = values.where(place.mask(values), values.first(), self.depth)
        self._kept.append((values, isinstance(place, Span)))
        return values

    def loop(self, start: Any, stop: Any, step: int, body: Body, carried: Any = ()) -> list[Any]:
        def turn(*given: Any) -> Sequence[Any] | None:
            outer, self._kept = self._kept, []
            following = body(*given)
            # Last, so that it lies above the turns of inner loops, which are undone after it.
            height = self._height()
            for values, is_vector in reversed(self._kept):
                place, size = self._room(values.parts, is_vector)
                Row(self._top(height), values.parts).store(place, values)
                height += size
            self._set_height(height)
            self._kept = outer
            return following

        sums = super().loop(start, stop, step, turn, carried)
        self._kept += [(each, True) for each in sums]
        return sums


class Reversed(_Stacked):
    def __init__(self, itemsize: int) -> None:
        super().__init__(itemsize)
        self._steps: list[Callable[[], None]] = []  # of this turn, each undoing one
        self._gradients: dict[Lanes, Lanes] = {}
        self._varying: set[Lanes] = set()
        self._left = self.index(0)  # the stack's height, as this turn takes from it

    def scratch(self, vectors: int) -> Index:
        """Cleared once: whoever takes a gradient leaves zero."""
        address, kind = super().scratch(vectors), f"[{vectors * BYTES} x i8]"
        pointer = self.value(f"inttoptr i64 {address.name} to {kind}*", 0)
        self._scopes[0].append(f"store {kind} zeroinitializer, {kind}* {pointer}")
        return address

    def read(self, row: Row, place: Place) -> Lanes:
        def undo() -> None:
            if (gradient := self._gradients.pop(values, None)) is not None:
                _add_to(row, place, gradient if isinstance(place, Span) else gradient.across())

        values = self._popped(row.parts, isinstance(place, Span))
        self._steps.append(undo)
        return values

    def write(self, row: Row, place: Place, values: Lanes) -> None:
        span = place if isinstance(place, Span) else Span(self.index(place), self.index(1))
        self._steps.append(lambda: self._add(values, _taken(row, span)))

    def derived(self, value: Lanes, *operands: tuple[Lanes, Chain]) -> None:
        def undo() -> None:
            if (gradient := self._gradients.pop(value, None)) is not None:
                for operand, chain in varying:
                    self._add(operand, chain(gradient))

        if varying := [pair for pair in operands if pair[0] in self._varying]:
            self._varying.add(value)
            self._steps.append(undo)

    def limit_gradient(self, values: Sequence[Lanes]) -> None:
        def undo() -> None:
            given = [self._gradients.get(each, each.like(0)).finite_or_zero() for each in values]
            norm = sum((each * each for each in given), values[0].like(0)).sqrt()
            limit = Lanes.number(self, "gradient_limit")
            factor = (limit / (norm + 1e-7)).clamp(max=1)  # as `torch.renorm`
            self._gradients |= {value: factor * each for value, each in zip(values, given)}

        self._steps.append(undo)

    def loop(self, start: Any, stop: Any, step: int, body: Body, carried: Any = ()) -> list[Any]:
        sums = [self._popped(each.parts, is_vector=True) for each in carried]
        span = self.index(start), self.index(stop), step
        self._steps.append(partial(self._undo_loop, *span, body, carried, sums))
        return sums

    def compile(self) -> Kernel:
        self._undo_steps()
        return super().compile()

    def _undo_loop(
        self, start: Index, stop: Index, step: int, body: Body, carried: Any, sums: list[Lanes]
    ) -> None:
        # Turns only add to what is carried, so each term has the gradient of its sum.
        given = [self._gradients.pop(each, each.like(0)) for each in sums]
        whole, outer_values = Span(self.index(0)), dict[Lanes, Row]()

        def turn(i: Index) -> None:
            outer, self._gradients, self._left = self._gradients, {}, self._height()
            mirrored = start + start + (stop - start - 1) // step * step - i
            terms = body(mirrored, *(each.like(0) for each in sums)) or ()
            self._set_height(self._left)
            for term, gradient in zip(terms, given):
                self._add(term, gradient)
            self._undo_steps()
            for value, gradient in self._gradients.items():  # those made before this loop
                outer_values[value] = Row(self.scratch(value.parts), value.parts)
                _add_to(outer_values[value], whole, gradient)
            self._gradients = outer

        super().loop(start, stop, step, turn)
        for value, row in outer_values.items():
            self._add(value, _taken(row, whole))
        for first, gradient in zip(carried, given):
            self._add(first, gradient)

    def _undo_steps(self) -> None:
        steps, self._steps = self._steps, []
        for undo in reversed(steps):
            undo()
            self._steps.clear()  # the gradients' own arithmetic is not to be undone

    def _popped(self, parts: int, is_vector: bool) -> Lanes:
        place, size = self._room(parts, is_vector)
        self._left -= size
        values = Row(self._top(self._left), parts).load(place)
        self._varying.add(values)
        return values

    def _add(self, value: Lanes, gradient: Lanes) -> None:
        if value in self._varying:
            so_far = self._gradients.get(value)
            self._gradients[value] = gradient if so_far is None else so_far + gradient


def _add_to(row: Row, place: Place, gradient: Lanes) -> None:
    row.store(place, row.load(place) + gradient)


def _taken(row: Row, span: Span) -> Lanes:
    """What is written over has no further effect, so its gradient starts again from zero."""
    gradient = row.load(span)
    row.store(span, gradient.like(0))
    return gradient
