"""The controllers' small networks, with a sample or an entry in each lane."""

from collections.abc import Callable, Sequence

from unfolded_sbl.fast.code import Index
from unfolded_sbl.fast.lanes import Lanes
from unfolded_sbl.fast.sweeps import Row, Span, width

# A controller's parameters, in the order of `EntryNetwork`.
WEIGHTS = ("first.bias", "last.bias", "first.weight", "second.weight", "second.bias", "last.weight")
OUTPUTS_AT_ONCE = 4  # sums that hide each other's latency, and still fit in registers


class Vectors:
    """Whole vectors in memory, one after the other."""

    def __init__(self, row: Row) -> None:
        self.row, self.code = row, row.address.code

    def after(self, count: Index | int) -> "Vectors":
        return Vectors(self.row.after(count * width(self.code)))

    def __getitem__(self, place: Index | int) -> Lanes:
        return self.row.read(Span(self.code.index(place * width(self.code))))

    def __setitem__(self, place: Index | int, values: Lanes) -> None:
        self.row.write(Span(self.code.index(place * width(self.code))), values)

    def fill(self, values: Sequence[Lanes], then: Callable[[Lanes], Lanes]) -> None:
        """With `then` of each value, by a loop, which keeps the code short."""
        for place, value in enumerate(values):
            self[place] = value
        self.code.loop(0, len(values), 1, lambda n: self.__setitem__(n, then(self[n])))


def linear(
    weight: Row,
    bias: Row,
    inputs: Vectors,
    outputs: Vectors,
    shape: tuple[int, int],
    then: Callable[[Lanes], Lanes] = lambda values: values,
) -> None:
    """`outputs = then(weight @ inputs + bias)`, for a weight of that shape."""
    code, (count, size) = inputs.code, shape

    def some_outputs(first: Index | int, group: int = OUTPUTS_AT_ONCE) -> None:
        weights = weight.after(first * size)

        def add(i: Index, *sums: Lanes) -> list[Lanes]:
            value, column = inputs[i], weights.after(i)
            return [so_far + value * column.read(n * size) for n, so_far in enumerate(sums)]

        sums = code.loop(0, size, 1, add, [bias.read(first + n) for n in range(group)])
        for n, result in enumerate(sums):
            outputs[first + n] = then(result)

    rest = count % OUTPUTS_AT_ONCE
    code.loop(0, count - rest, OUTPUTS_AT_ONCE, some_outputs)
    if rest:
        some_outputs(count - rest, rest)


def silu(hidden: Lanes) -> Lanes:
    return hidden * hidden.sigmoid()


def network(
    sizes: Sequence[int],
    weights: Sequence[Row],
    features: Sequence[Lanes],
    limited: Callable[[Lanes], Lanes],
) -> list[Lanes]:
    """A controller, with the sizes and the weights of an `EntryNetwork`."""
    (F, H, count), (first_bias, last_bias, first, second, second_bias, last) = sizes, weights
    code = first.address.code
    # The last layer reads the second one's output, and right behind it the features.
    hidden = Vectors(Row(code.scratch(2 * H + F + count)))
    deeper, inputs, outputs = (hidden.after(n) for n in (H, 2 * H, 2 * H + F))
    inputs.fill(features, limited)
    linear(first, first_bias, inputs, hidden, (H, F), silu)
    linear(second, second_bias, hidden, deeper, (H, H), silu)
    linear(last, last_bias, deeper, outputs, (count, H + F))
    return [outputs[n] for n in range(count)]
