"""Vectors that answer to a tensor's arithmetic by writing machine code.

A formula of the readable layer, called on `Lanes`, becomes part of a kernel. NaN and infinity keep
their meaning in the arithmetic, since they are how divergence shows.
"""

import math
import struct
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

from unfolded_sbl.fast.code import BYTES, Code, Index


class Format(NamedTuple):
    name: str
    letter: str  # for `struct`
    mantissa: int
    bias: int
    log_terms: int  # of the series, to reach rounding level
    exp_terms: int
    exp_limit: float  # so that the square of a result is no slow subnormal


FORMATS = {
    4: Format("float", "f", 23, 127, 4, 7, 30),
    8: Format("double", "d", 52, 1023, 10, 13, 300),
}

Chain = Callable[["Lanes"], "Lanes"]  # from the gradient of a result to that of an operand


class Total(NamedTuple):
    """A sum or a mean over entries. The loop around it adds up the terms."""

    term: "Lanes"
    is_mean: bool


class Lanes:
    """Real numbers, or with twice the width complex ones, as real and imaginary parts in turn."""

    def __init__(self, code: Code, name: str, depth: int = 0, parts: int = 1) -> None:
        self.code, self.name, self.depth, self.parts = code, name, depth, parts
        self.format, self.width = FORMATS[code.itemsize], parts * BYTES // code.itemsize
        self.type = f"<{self.width} x {self.format.name}>"
        self.suffix = f"v{self.width}f{8 * code.itemsize}"  # of an intrinsic's name

    @classmethod
    def constant(cls, code: Code, value: float, parts: int = 1) -> Self:
        return cls(code, _constant(value, code.itemsize, parts), 0, parts)

    @classmethod
    def spread(cls, code: Code, scalar: str, depth: int) -> Self:
        """One number in every lane."""
        kind = cls(code, "")
        first = f"insertelement {kind.type} undef, {kind.format.name} {scalar}, i32 0"
        return cls(code, code.value(first, depth), depth)._picked([0] * kind.width, 1)

    @classmethod
    def number(cls, code: Code, name: str) -> Self:
        """The caller's argument of that name."""
        scalar = code.load("double", code.argument(name, "d"), 0)
        if code.itemsize == 4:
            scalar = code.value(f"fptrunc double {scalar} to float", 0)
        return cls.spread(code, scalar, 0)

    @classmethod
    def count(cls, index: Index) -> Self:
        code, depth = index.code, index.depth
        scalar = code.value(f"sitofp i64 {index.name} to {FORMATS[code.itemsize].name}", depth)
        return cls.spread(code, scalar, depth)

    def renamed(self, name: str, depth: int) -> Self:
        return type(self)(self.code, name, depth, self.parts)

    def like(self, value: "Lanes | float") -> "Lanes":
        """`value` with at least as many parts."""
        if not isinstance(value, Lanes):
            return self.constant(self.code, value, self.parts)
        if value.parts >= self.parts:
            return value
        return value._doubled()._of(value, Lanes._pair_sums)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fadd", other, lambda g: g, lambda g: g)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fsub", other, lambda g: g, lambda g: -g)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        return self._arithmetic("fmul", other, lambda g: g * other, lambda g: g * self)

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        if not isinstance(other, Lanes) or other.depth < self.depth:  # divide outside the loop
            return self * (1 / other)
        return other.__rtruediv__(self)

    def __rtruediv__(self, other: "Lanes | float") -> "Lanes":
        ratio: Lanes = self.like(other)._arithmetic(
            "fdiv", self, lambda g: g / self, lambda g: -(g / self) * ratio
        )
        return ratio

    def __rsub__(self, other: float) -> "Lanes":
        return self.like(other) - self

    def __neg__(self) -> "Lanes":
        return self._then(f"fneg {self.type} {self.name}")._of(self, lambda g: -g)

    __radd__, __rmul__ = __add__, __mul__

    def clamp(
        self, min: "Lanes | float | None" = None, max: "Lanes | float | None" = None
    ) -> "Lanes":
        clamped = self if min is None else self._limited("olt", self.like(min))
        return clamped if max is None else clamped._limited("ogt", self.like(max))

    def square(self) -> "Lanes":
        """At least the root of the least normal number, so that it can be squared again."""
        return (self * self).clamp(min=2.0 ** (1 - self.format.bias // 2))

    def relu(self) -> "Lanes":
        return self.clamp(min=0)

    def inner(self, other: "Lanes") -> "Lanes":
        products = self * other
        if products.parts == 1:
            return products
        return products._pair_sums()._of(products, Lanes._doubled)

    def abs2(self) -> "Lanes":
        return self.inner(self)

    def sqrt(self) -> "Lanes":
        call = self.code.call(self.type, f"sqrt.{self.suffix}", (self.type, self.name))
        root = self._then(f"call {call}")
        return root._of(self, lambda g: g / (2 * root))

    def sign(self) -> "Lanes":
        """1 or −1, also for a zero."""
        given = (self.type, self.like(1).name), (self.type, self.name)
        return self._then(f"call {self.code.call(self.type, f'copysign.{self.suffix}', *given)}")

    def log(self) -> "Lanes":
        """x = m·2^e with m near 1, and log m = 2 atanh((m − 1) / (m + 1)) as a series."""
        form, bits = self.format, self.bits()
        root = int.from_bytes(struct.pack(f">{form.letter}", math.sqrt(0.5)))
        e = self._whole("ashr", self._whole("sub", bits, root), form.mantissa)
        m = self.from_bits(self._whole("sub", bits, self._whole("shl", e, form.mantissa)))
        short = f"<{self.width} x i32>"  # few processors convert vectors of 64-bit integers
        if self.code.itemsize == 8:
            e = self._then(f"trunc {self._integers} {e} to {short}").name
        t = (m - 1) / (m + 1)
        series = (t * t)._polynomial([2 / (2 * n + 1) for n in range(form.log_terms)])
        exponent = self._then(f"sitofp {short} {e} to {self.type}")
        return (t * series + exponent * math.log(2))._of(self, lambda g: g / self)

    def log1p(self) -> "Lanes":
        return (1 + self).log()

    def exp(self) -> "Lanes":
        """exp x = 2^k·exp r with r near 0."""
        form = self.format
        x, huge = self.clamp(-form.exp_limit, form.exp_limit), 1.5 * 2**form.mantissa + form.bias
        rounded = x * (1 / math.log(2)) + huge  # which leaves k in the lowest bits
        r = x - (rounded - huge) * math.log(2)
        series = r._polynomial([1 / math.factorial(n) for n in range(form.exp_terms)])
        power = series * self.from_bits(self._whole("shl", rounded.bits(), form.mantissa))
        return power._of(self, lambda g: g * power)

    def sigmoid(self) -> "Lanes":
        share = 1 / (1 + (-self).exp())
        return share._of(self, lambda g: g * share * (1 - share))

    def tanh(self) -> "Lanes":
        return 2 / (1 + (-2 * self).exp()) - 1

    def sum(self, dim: int, keepdim: bool) -> Total:
        return Total(self, is_mean=False)

    def mean(self, dim: int, keepdim: bool) -> Total:
        return Total(self, is_mean=True)

    def across(self) -> "Lanes":
        """The sum of the lanes, in each of them."""
        real, intrinsic = self.format.name, f"vector.reduce.fadd.{self.suffix}"
        call = self.code.call(real, intrinsic, (real, "-0.0"), (self.type, self.name))
        total = self.spread(self.code, self._then(f"call reassoc {call}").name, self.depth)
        return total._of(self, Lanes.across)

    def first(self) -> "Lanes":
        """The first number, in the place of each."""
        return self._picked([n % self.parts for n in range(self.width)], self.parts)

    def zipped(self, other: "Lanes") -> list["Lanes"]:
        """A number from each in turn: of their first halves, and of their second."""
        starts = (n + side for n in range(0, self.width, self.parts) for side in (0, self.width))
        lanes = [start + part for start in starts for part in range(self.parts)]
        halves = lanes[: self.width], lanes[self.width :]
        return [self._picked(half, self.parts, other) for half in halves]

    def finite_or_zero(self) -> "Lanes":
        is_finite = self._then(f"fcmp ord {self.type} {(self - self).name}, zeroinitializer")
        return self.where(is_finite.name, self.like(0), self.depth)

    def where(self, mask: str, other: "Lanes", depth: int) -> "Lanes":
        choice = f"select <{self.width} x i1> {mask}, {self.type} {self.name}"
        chosen = self._then(f"{choice}, {self.type} {other.name}", max(depth, other.depth))
        self.code.derived(
            chosen,
            (self, lambda g: g.where(mask, g.like(0), depth)),
            (other, lambda g: g.like(0).where(mask, g, depth)),
        )
        return chosen

    def _then(self, instruction: str, depth: int = 0) -> "Lanes":
        depth = max(depth, self.depth)
        return self.renamed(self.code.value(instruction, depth), depth)

    def _of(self, operand: "Lanes", chain: Chain) -> "Lanes":
        """With this derivative, in place of that of the steps that led here."""
        self.code.derived(self, (operand, chain))
        return self

    def _arithmetic(self, name: str, other: "Lanes | float", left: Chain, right: Chain) -> "Lanes":
        second = self.like(other)
        first = second.like(self)
        result = first._then(
            f"{name} contract {first.type} {first.name}, {second.name}", second.depth
        )
        self.code.derived(result, (first, left), (second, right))
        return result

    def _limited(self, comparison: str, limit: "Lanes") -> "Lanes":
        beyond = self._then(f"fcmp {comparison} {self.type} {self.name}, {limit.name}", limit.depth)
        return limit.where(beyond.name, self, beyond.depth)

    def _polynomial(self, coefficients: list[float]) -> "Lanes":
        """By Estrin's scheme: in Horner's, each step would wait for the one before."""
        terms, power = [self.like(each) for each in coefficients], self
        while len(terms) > 1:
            pairs = [low + power * high for low, high in zip(terms[::2], terms[1::2])]
            terms, power = pairs + terms[2 * len(pairs) :], power * power
        return terms[0]

    def _doubled(self) -> "Lanes":
        """Each real number, for both parts of a complex one."""
        return self._picked([n // 2 for n in range(2 * self.width)], 2)

    def _pair_sums(self) -> "Lanes":
        real, imaginary = (self._picked(list(range(n, self.width, 2)), 1) for n in (0, 1))
        return real + imaginary

    def _picked(self, lanes: list[int], parts: int, following: "Lanes | None" = None) -> Self:
        order = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        second, depth = (following.name, following.depth) if following else ("undef", 0)
        both = f"{self.type} {self.name}, {self.type} {second}"
        shuffled = self._then(f"shufflevector {both}, {order}", depth)
        return type(self)(self.code, shuffled.name, self.depth, parts)

    @property
    def _integers(self) -> str:
        return f"<{self.width} x i{8 * self.code.itemsize}>"

    def bits(self) -> str:
        return self._then(f"bitcast {self.type} {self.name} to {self._integers}").name

    def from_bits(self, bits: str) -> "Lanes":
        return self._then(f"bitcast {self._integers} {bits} to {self.type}")

    def _whole(self, operation: str, first: str, second: str | int) -> str:
        if isinstance(second, int):
            second = f"<{', '.join([f'i{8 * self.code.itemsize} {second}'] * self.width)}>"
        return self._then(f"{operation} {self._integers} {first}, {second}").name


@cache
def _constant(value: float, itemsize: int, parts: int) -> str:
    form = FORMATS[itemsize]
    (rounded,) = struct.unpack(form.letter, struct.pack(form.letter, value))
    lane = f"{form.name} 0x{struct.pack('>d', rounded).hex()}"
    return f"<{', '.join([lane] * (parts * BYTES // itemsize))}>"
