"""The paper's layer and its corrections as two fused passes, one after each matrix product.

The learned formulas are those of `corrections/`, called on `Lanes`. A pass takes a block of samples
at a time. Within a sample the lanes are its entries. For what each sample has once, such as τx and
the controllers, they are the block's samples. Numbers in comments are the lines of Algorithm 3.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

from unfolded_sbl.corrections import Damping, EpsilonOffset, Gains, Prior, controller, gains, prior
from unfolded_sbl.corrections.controller import WIDTH, Controlled
from unfolded_sbl.fast.code import Code, Index, Kernel
from unfolded_sbl.fast.lanes import Lanes, Total
from unfolded_sbl.fast.linear import WEIGHTS, network
from unfolded_sbl.fast.sweeps import Row, Span, sweep, total, width
from unfolded_sbl.iteration.elementwise import bounded
from unfolded_sbl.iteration.problem import MEMORY

NOTES = tuple(f"memory{n}" for n in range(MEMORY))
LEVELS = tuple(f"level{n}" for n in range(prior.RUNGS + 2))
CURVE = tuple(f"curve{n}" for n in range(len(Prior.LIMITS)))
# The rows of the table of per-sample numbers, whose columns are in the order of the products.
GIVEN = ("tau_x", "tau_q", "epsilon", "noise", "change", "outside", "floor", *NOTES)
NUMBERS = (
    *GIVEN,
    *("expected_nmse", "tau_q_ratio", "x_energy", "error", "moved", "spread", "logs"),
    *("own_tau_x", "push", "onsager", "share", "x_rows", "noise_rows", "overlap"),
    *("x_misfit", "noise_misfit", "step_size", "q_step", "next_tau_q"),
    *LEVELS,
    *CURVE,
)


class Variant(NamedTuple):
    """What is fixed in the code."""

    itemsize: int
    parts: int  # of a number: 2 if it is complex
    joint: bool
    gains: bool
    prior: bool


@cache
def compiled(variant: Variant, kind: Callable[[int], Code] = Code) -> tuple[Kernel, Kernel]:
    """The passes that follow `Φx` and `Φᴴs`."""
    return _blockwise(_measurements, variant, kind), _blockwise(_unknowns, variant, kind)


class Numbers:
    """The table by name, at one sample or at a block of them."""

    def __init__(self, code: Code, place: Span | Index) -> None:
        vars(self).update(code=code, place=place)

    def _row(self, name: str) -> Row:
        code: Code = vars(self)["code"]
        return Row(code["numbers"]).after(code["B"] * NUMBERS.index(name))

    def __getattr__(self, name: str) -> Lanes:
        return self._row(name).read(vars(self)["place"])

    def __setattr__(self, name: str, value: Lanes) -> None:
        self._row(name).write(vars(self)["place"], value)


class Sample:
    """One sample's numbers and rows."""

    def __init__(self, variant: Variant, place: Index) -> None:
        code = self.code = place.code
        self.variant, self.place, self.v = variant, place, Numbers(code, place)
        self.row = code.index_at(code["rows"] + place * 8)
        self.gamma, self.variance = (
            Row(code[name]).after(self.row * code["N"]) for name in ("gamma", "variance")
        )

    def snapshots(
        self, size: str, names: Sequence[str], count: int, body: Callable[..., Any]
    ) -> list[Lanes]:
        """Run `body` on those rows of each joint sample, and average its `count` results."""
        code, parts = self.code, self.variant.parts
        L = code["L"] if self.variant.joint else 1

        def rows(j: Index | int) -> list[Row]:
            places = (self.place if name == "product" else self.row for name in names)
            return [
                Row(code[n], parts).after((b * L + j) * code[size]) for n, b in zip(names, places)
            ]

        def add(j: Index, *sums: Lanes) -> list[Lanes]:
            return [so_far + term for so_far, term in zip(sums, body(*rows(j)) or ())]

        if not self.variant.joint:
            return body(*rows(0))
        sums = code.loop(0, L, 1, add, [Lanes.constant(code, 0)] * count)
        return [each / Lanes.count(code["L"]) for each in sums]


class Block:
    """As many samples as a vector has lanes."""

    def __init__(self, variant: Variant, start: Index) -> None:
        code = self.code = start.code
        self.variant, self.start, self.count = (
            variant,
            start,
            (code.last - start).at_most(width(code)),
        )
        self.v = Numbers(code, Span(start, self.count))
        self.M, self.N, self.K = (Lanes.count(code[name]) for name in "MNK")

    def each_sample(self, body: Callable[[Sample], None]) -> None:
        stop = self.start + self.count
        self.code.loop(self.start, stop, 1, lambda place: body(Sample(self.variant, place)))

    def decide(self, name: str, kind: type[Controlled], statistics: Sequence[Any]) -> list[Lanes]:
        """`Controlled.decide`."""
        code, v = self.code, self.v
        features = [*statistics, *controller.context(v.tau_x, v.tau_q, v.change)]
        features += [Lanes.number(code, f"constant{n}") for n in range(kind.INPUTS - len(features))]
        weights = [Row(code[f"{name}.{part}"]) for part in WEIGHTS]
        sizes = kind.INPUTS, WIDTH, len(kind.LIMITS)
        outputs = network(sizes, weights, features, controller.limited)
        code.limit_gradient(outputs)
        return list(map(bounded, outputs, kind.LIMITS, kind.SLOPES))


def _blockwise(
    one_pass: Callable[[Block], None], variant: Variant, kind: Callable[[int], Code]
) -> Kernel:
    code = kind(variant.itemsize)
    code.loop(code.first, code.last, width(code), lambda start: one_pass(Block(variant, start)))
    return code.compile()


def _parameter(code: Code, name: str, place: int = 0) -> Lanes:
    return Row(code[name]).read(place)


def _stepped(old: Lanes, new: Lanes, step: Lanes) -> Lanes:
    return new + (step - 1) * (new - old)


def _either(code: Code, flag: str, if_set: Lanes, otherwise: Lanes) -> Lanes:
    all_or_none = Span(code.index(0), code[flag] * width(code))
    return if_set.where(all_or_none.mask(if_set), otherwise, 0)


def _measurements(block: Block) -> None:
    """Lines 1-8."""
    code, v, M, N, K = block.code, block.v, block.M, block.N, block.K
    one = Lanes.constant(code, 1)
    if block.variant.gains:
        theta = _parameter(code, "gains.theta")
        v.own_tau_x, _, v.onsager, v.share = gains.extrinsic(theta, v.memory0, v.tau_x, v.tau_q)
    else:
        v.own_tau_x = v.onsager = v.tau_x
    block.each_sample(_fit)

    noise, v.q_step = (v.noise * (v.noise_misfit + v.x_rows) + v.outside) / M, one  # 5
    if block.variant.gains:
        fit = (v.x_misfit, v.noise_misfit, v.x_rows, v.noise_rows, v.overlap, v.outside, v.noise)
        statistics = gains.statistics(*fit, v.own_tau_x, v.x_energy, v.tau_x, v.change, M, N, K)
        outputs = block.decide("gains", Gains, [*statistics, *(getattr(v, n) for n in NOTES)])
        gain: Any = gains.Gain._make([*gains.factors(*outputs[:-MEMORY]), outputs[-MEMORY:]])
        v.own_tau_x, noise, v.q_step = gain.tau_x * v.own_tau_x, gain.noise * noise, gain.step
        for name, note in zip(NOTES, gain.memory):
            setattr(v, name, note)
    v.noise = _either(code, "known_noise", v.noise, noise + v.floor)
    block.each_sample(_measure)

    v.next_tau_q = v.step_size
    if block.variant.gains:
        (v.next_tau_q,) = gains.corrected(v.step_size, gain.tau_q, v.share, v.noise_rows, N, K)


def _fit(sample: Sample) -> None:
    """Lines 1-4. The product becomes the residual r − p."""
    code, v = sample.code, sample.v
    tau_x, onsager, noise = v.own_tau_x, v.onsager, v.noise

    def rows(k: Span) -> Sequence[Total]:
        spectrum = Row(code["spectrum"]).read(k)

        def snapshot(product: Row, r: Row, s: Row) -> list[Lanes]:
            residual = r.read(k) - product.read(k) + onsager * spectrum * s.read(k)  # 2
            product.write(k, residual)
            return [residual.abs2()]

        (power,) = sample.snapshots("K", ("product", "r", "s"), 1, snapshot)
        tau_s = 1 / (tau_x * spectrum + noise)
        return gains.row_shares(tau_x, noise, spectrum, tau_s, power * (noise * tau_s).abs2())

    v.x_misfit, v.noise_misfit, v.x_rows, v.noise_rows, v.overlap = sweep(code["K"], 5, rows)


def _measure(sample: Sample) -> None:
    """Lines 6-8."""
    code, v = sample.code, sample.v
    tau_x, noise, step = v.own_tau_x, v.noise, Damping.steps(_parameter(code, "damping.theta"))

    def rows(k: Span) -> list[Total]:
        spectrum = Row(code["spectrum"]).read(k)
        tau_s = 1 / (tau_x * spectrum + noise)  # 6

        def snapshot(residual: Row, s: Row) -> None:
            s.write(k, _stepped(s.read(k), tau_s * residual.read(k), step))  # 7

        sample.snapshots("K", ("product", "s"), 0, snapshot)
        return [total(spectrum * tau_s), *gains.left_to_noise(tau_x, noise, spectrum)]

    seen, v.noise_rows = sweep(code["K"], 2, rows)
    v.step_size = Lanes.count(code["N"]) / seen  # 8


def _unknowns(block: Block) -> None:
    """Lines 9-13, what the stop rules read, and the next layer's extrinsic x."""
    code, v = block.code, block.v
    block.each_sample(_pseudo_measure)
    if block.variant.prior:
        summary = prior.summary(*(getattr(v, name) for name in LEVELS))
        outputs = block.decide("prior", Prior, [*summary, prior.trend(v.next_tau_q, v.tau_q)])
        for name, output in zip(CURVE, outputs):
            setattr(v, name, output)
    block.each_sample(_shrink)

    v.tau_q_ratio, v.tau_q = v.next_tau_q / v.tau_q, v.next_tau_q
    v.change, v.expected_nmse = v.moved / (v.x_energy + v.floor), v.error / v.x_energy
    if block.variant.gains:
        v.push = gains.extrinsic(_parameter(code, "next_theta"), v.memory0, v.tau_x, v.tau_q)[1]
    block.each_sample(_learn_precisions)
    spread = (v.spread.log() - v.logs).clamp(min=2.0 ** (-2 * v.logs.format.mantissa))
    v.epsilon = _either(code, "tune_epsilon", spread.sqrt() / 2, v.epsilon)  # 13


def _pseudo_measure(sample: Sample) -> None:
    """Line 9. The entries' levels wait in the row of the variances."""
    code, v, learned = sample.code, sample.v, sample.variant.prior
    step_size, step, tau_q = v.step_size, v.q_step, v.next_tau_q

    def entries(n: Span) -> Sequence[Total]:
        def snapshot(x: Row, product: Row, q: Row) -> list[Lanes]:
            new = _stepped(q.read(n), x.read(n) + step_size * product.read(n), step)
            q.write(n, new)
            return [new.abs2()]

        (power,) = sample.snapshots("N", ("extrinsic", "product", "q"), 1, snapshot)
        if not learned:
            return []
        ratio = power / tau_q
        sample.variance.write(n, level := ratio.log1p())
        return prior.ladder(ratio, level)

    for name, mean in zip(LEVELS, sweep(code["N"], learned * len(LEVELS), entries)):
        setattr(v, name, mean)


def _shrink(sample: Sample) -> None:
    """Lines 10 and 11. The power of x waits in the row of γ."""
    code, v, learned = sample.code, sample.v, sample.variant.prior
    tau_q, step = v.next_tau_q, Damping.steps(_parameter(code, "damping.theta", 1))
    gamma_gain = EpsilonOffset.gain(_parameter(code, "epsilon.theta"))
    curve = [getattr(v, name) for name in CURVE]

    def entries(n: Span) -> list[Total]:
        gamma = gamma_gain * sample.gamma.read(n)
        if learned:
            (power,) = sample.snapshots("N", ("q",), 1, lambda q: [q.read(n).abs2()])
            level, ratio = sample.variance.read(n), power / tau_q
            entry = (tau_q, gamma, level, ratio, ratio, Lanes.number(code, "degrees"), 1)
            _, shrink, variance, tau_x = prior.shrinkage(*entry, *curve)
        else:
            shrink = 1 / (1 + tau_q * gamma)
            variance = tau_q * shrink
            tau_x = Total(variance, is_mean=True)  # 10

        def snapshot(x: Row, q: Row) -> list[Lanes]:
            old = x.read(n)
            x.write(n, new := _stepped(old, q.read(n) * shrink, step))  # 11
            return [new.abs2(), (new - old).abs2()]

        x_power, moved = sample.snapshots("N", ("x", "q"), 2, snapshot)
        sample.gamma.write(n, x_power)
        sample.variance.write(n, variance)
        return [total(x_power), total(moved), total(variance), tau_x]

    v.x_energy, v.moved, v.error, tau_x = sweep(code["N"], 4, entries)
    v.tau_x = tau_x + v.floor


def _learn_precisions(sample: Sample) -> None:
    """Line 12, and the means in line 13."""
    code, v = sample.code, sample.v
    tau_x, push, numerator = v.tau_x, v.push, 2 / sample.variant.parts * v.epsilon + 1

    def entries(n: Span) -> list[Total]:
        def snapshot(x: Row, q: Row, extrinsic: Row) -> None:
            value = x.read(n)
            extrinsic.write(n, value + push * (value - q.read(n)))

        if sample.variant.gains:
            sample.snapshots("N", ("x", "q", "extrinsic"), 0, snapshot)
        inverse = 1 / (sample.gamma.read(n) + tau_x)
        sample.gamma.write(n, numerator * inverse)  # 12
        # Against the largest γ, so that the means are small where line 13 subtracts them.
        relative = tau_x * inverse
        return [Total(relative, is_mean=True), Total(relative.log(), is_mean=True)]

    v.spread, v.logs = sweep(code["N"], 2, entries)
