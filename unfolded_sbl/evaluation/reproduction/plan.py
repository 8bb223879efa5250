"""The paper's experiments as data: its figures, their points, and the methods compared."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from unfolded_sbl.baselines import ggamp_sbl, support_oracle
from unfolded_sbl.iteration.epsilon import EpsilonRule
from unfolded_sbl.iteration.loop import TOLERANCE
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.operators import Dense
from unfolded_sbl.result import Result
from unfolded_sbl.solvers import utamp_sbl
from unfolded_sbl.synthetic import Samples

SNR = 60
NUM_LAYERS = 32


class Figure(NamedTuple):
    family: str
    values: tuple[float, ...]  # of the family's parameter
    density: float  # ρ
    timed: bool = False


# The paper's text gives no values for its axes. These run from easy to past the breaking point.
KAPPAS = (1, 10, 100, 1e3, 1e4)
CORRELATIONS = (0, 0.5, 0.7, 0.8, 0.9)
FIGURES = {
    "condition-0.1": Figure("ill_conditioned", KAPPAS, 0.1),
    "condition-0.3": Figure("ill_conditioned", KAPPAS, 0.3),
    "correlation-0.1": Figure("correlated", CORRELATIONS, 0.1),
    "correlation-0.3": Figure("correlated", CORRELATIONS, 0.3),
    "mean": Figure("nonzero_mean", (0.001, 0.01, 0.1, 1, 10), 0.1),
    "rank": Figure("low_rank", (0.3, 0.4, 0.5, 0.6, 0.7), 0.1),
    "runtime": Figure("ill_conditioned", KAPPAS, 0.3, timed=True),
}
UNTIMED = tuple(name for name, figure in FIGURES.items() if not figure.timed)

Solve = Callable[[], Result]


class Method(NamedTuple):
    label: str
    prepare: Callable[[Samples], Solve]  # does the work that depends on A alone
    figures: tuple[str, ...] = tuple(FIGURES)  # whose points it runs on


def _oracle(data: Samples) -> Solve:
    return partial(support_oracle, data.A, data.y, data.x != 0, data.noise_variance)


def _ggamp_sbl(data: Samples, noise_factor: float | None = None, tol: float = TOLERANCE) -> Solve:
    noise_variance = None if noise_factor is None else noise_factor * data.noise_variance
    return partial(ggamp_sbl, data.A, data.y, noise_variance, tol=tol)


def _utamp_sbl(
    data: Samples, epsilon: EpsilonRule = "closed_form", normalize: bool = False
) -> Solve:
    operator = Dense(data.A)
    operator.transform(data.A.dtype, normalize)
    return partial(utamp_sbl, operator, data.y, normalize=normalize, epsilon=epsilon)


def _network(data: Samples) -> Solve:
    return partial(UnfoldedSBL.pretrained(data.A, NUM_LAYERS, posterior="utamp").infer, data.y)


METHODS = {
    "oracle": Method("Oracle", _oracle, UNTIMED),
    "ggamp": Method("GGAMP-SBL, estimated noise", _ggamp_sbl),
    "ggamp-3x": Method("GGAMP-SBL, 3× noise", partial(_ggamp_sbl, noise_factor=3)),
    # In these figures the usual tolerance stops it on a plateau that it can still leave.
    "ggamp-3x-patient": Method(
        "GGAMP-SBL, 3×, tol 1e-13",
        partial(_ggamp_sbl, noise_factor=3, tol=1e-13),
        ("condition-0.1", "rank"),
    ),
    "utamp-sbl": Method("UTAMP-SBL", _utamp_sbl),
    "network": Method(f"Network, {NUM_LAYERS} layers", _network),
    "epsilon-iterative": Method("Iterative ε", partial(_utamp_sbl, epsilon="iterative"), UNTIMED),
    "epsilon-iterative-normalized": Method(
        "Iterative ε, normalised", partial(_utamp_sbl, epsilon="iterative", normalize=True), UNTIMED
    ),
    "epsilon-0.001": Method("ε = 0.001", partial(_utamp_sbl, epsilon=0.001), UNTIMED),
    "epsilon-0.5": Method("ε = 0.5", partial(_utamp_sbl, epsilon=0.5), UNTIMED),
}


class Trial(NamedTuple):
    """One matrix at one point of a figure."""

    figure: str
    value: float
    matrix: int


@dataclass(frozen=True)
class Plan:
    """What to run, and how large."""

    shape: tuple[int, int] = (800, 1000)
    matrices: int = 3
    signals: int = 4
    stride: int = 1  # between the points of a figure
    seed: int = 0
    figures: tuple[str, ...] = tuple(FIGURES)
    methods: tuple[str, ...] = tuple(METHODS)

    def __post_init__(self) -> None:
        for name in ("shape", "matrices", "signals"):
            value = getattr(self, name)
            if min(value if name == "shape" else [value]) < 1:
                raise ValueError(f"{name} must be at least 1, not {value}")
        if self.seed < 0:
            raise ValueError(f"seed must be at least 0, not {self.seed}")

    def __str__(self) -> str:
        return (
            f"{self.shape[0]}×{self.shape[1]} and {SNR} dB: {self.matrices} matrices a point, "
            f"{self.signals} signals each, seed {self.seed}"
        )

    def trials(self) -> Iterator[Trial]:
        for figure in self.figures:
            for value in FIGURES[figure].values[:: self.stride]:
                yield from (Trial(figure, value, matrix) for matrix in range(self.matrices))

    def signals_in(self, figure: str) -> int:
        """Run time is that of one signal alone, as in a Monte Carlo run with a new A each time."""
        return 1 if FIGURES[figure].timed else self.signals

    def methods_in(self, figure: str) -> list[str]:
        return [name for name in self.methods if figure in METHODS[name].figures]


QUICK = Plan(
    shape=(160, 200),
    matrices=2,
    signals=2,
    stride=2,
    methods=tuple(name for name in METHODS if name != "ggamp-3x-patient"),
)
