"""The kind of problem to train for or to evaluate on, and batches drawn from it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.io import read_matrix
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.operators import Dense, Operator
from unfolded_sbl.operators.base import require_memory
from unfolded_sbl.synthetic import FAMILIES, SIGNALS, Samples, make_matrix, make_signals, measure
from unfolded_sbl.synthetic.coherent_mix import draw_coherent_mix
from unfolded_sbl.synthetic.mix import draw_mix
from unfolded_sbl.synthetic.signals import BETWEEN_ENTRIES
from unfolded_sbl.synthetic.structured_mix import draw_structured_mix
from unfolded_sbl.tensors import abs2, safe_norm

MIX, COHERENT_MIX, STRUCTURED_MIX = MIXES = ("mix", "coherent_mix", "structured_mix")
TYPICAL_MIX_LENGTH = 256  # of a signal, which turns a batch size into a number of entries
KNOWN_NOISE_SHARE = 0.1  # of the mix's batches

Span = float | tuple[float, float]  # one value, or a range that each signal draws from


def nmse(estimate: Tensor, x: Tensor) -> Tensor:
    """‖estimate − x‖² / ‖x‖² for each row of `(B, L, N)`, in any units."""
    return abs2((estimate - x) * (1 / safe_norm(x, (1, 2)))).sum((1, 2))


class Trial(NamedTuple):
    """Problems on one matrix, with their answers. The L signals in a row share a support."""

    operator: Operator
    x: Tensor  # (B, L, N)
    y: Tensor  # (B, L, M)
    noise_variance: Tensor  # (B, L)
    noise_is_known: bool = False
    structure: Structure = Structure()
    predicts: Tensor | None = None  # off the grid: the matrix from x to the signal that is scored

    @classmethod
    def of(cls, operator: Operator, samples: Samples, noise_is_known: bool = False) -> "Trial":
        return cls(operator, *samples.single()[1:], noise_is_known)

    @property
    def known_noise(self) -> Tensor | None:
        return self.noise_variance if self.noise_is_known else None

    def batch(self) -> Batch:
        batch = Batch.of(self.operator, self.y, True, self.known_noise, finite=False)
        return batch._replace(structure=self.structure)

    def problem(self, normalize: bool) -> Problem:
        return Problem.of(self.batch(), normalize)

    def nmse(self, estimate: Tensor) -> Tensor:
        """‖estimate − x‖² / ‖x‖² for each of the B, in any units, or that of the signal."""
        if self.predicts is None:
            return nmse(estimate, self.x)
        predicts = self.predicts.T.to(estimate)
        return nmse(estimate @ predicts, self.x.to(estimate) @ predicts)


@dataclass
class Scenario:
    """The problems.

    Args:
        family: iid, ill_conditioned, correlated, nonzero_mean, low_rank, signs, partial_dct, blur,
            blur_2d, wavelet, array, thinned_array, dipoles or spectra; or mix, coherent_mix or
            structured_mix, which draw all of the settings below by themselves.
        parameter: The family's own, such as κ, c, μ, R/N or a width.
        shape: M and N.
        matrix: A file with your own matrix, in place of family, parameter and shape.
        complex: Complex matrices and signals.
        signal: gaussian, constant_modulus, heavy_tailed, roughly_sparse, off_grid or multipath.
        density: The share of non-zeros, or a range [low, high].
        snr: In dB, or a range [low, high], or .inf for no noise.
    """

    family: str = "iid"
    parameter: float | None = None
    shape: tuple[int, int] = (250, 500)
    matrix: str | None = None
    complex: bool = False
    signal: str = "gaussian"
    density: Span = 0.1
    snr: Span = 40.0

    def __post_init__(self) -> None:
        for name, choices in (("family", [*FAMILIES, *MIXES]), ("signal", [*SIGNALS])):
            if (value := getattr(self, name)) not in choices:
                raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
        low, high = _ends(self.density)
        if not 0 < low <= high <= 1:
            raise ValueError(f"density must be above 0 and at most 1, low first: {self.density}")
        low, high = _ends(self.snr)
        if not (-100 <= low <= high < math.inf or low == high == math.inf):
            raise ValueError(f"snr must be from -100 dB up, a range finite, low first: {self.snr}")
        self.own = None if self.matrix is None else _single(read_matrix(self.matrix), self.matrix)
        if self.own is not None:
            if self.family in MIXES:
                raise ValueError("the mix draws its own matrices; give a matrix or the mix")
            self.shape, self.complex = self.own.shape, self.complex or self.own.dtype.is_complex
        elif self.parameter is not None and (self.family in MIXES or not self._symbol):
            raise ValueError(f"the family {self.family} has no parameter to set")
        elif self.family not in MIXES:
            self.draw_operator(np.random.default_rng(0))  # to refuse bad settings early

    def draw_operator(self, rng: np.random.Generator) -> Operator:
        if self.own is not None:
            return self.own
        require_memory(self.shape, itemsize=8)
        return _single(make_matrix(rng, self.family, self.shape, self.parameter, self.complex))

    def draw(self, rng: np.random.Generator, size: int, operator: Operator | None = None) -> Trial:
        """`size` signals, about as many for the mix, on `operator` or else on a new matrix."""
        if self.family == MIX:
            samples = draw_mix(rng, size * TYPICAL_MIX_LENGTH)
            return Trial.of(_single(samples.A), samples, bool(rng.random() < KNOWN_NOISE_SHARE))
        if self.family == COHERENT_MIX:
            samples, structure, predicts = draw_coherent_mix(rng, size)
            trial = Trial.of(_single(samples.A), samples, bool(rng.random() < KNOWN_NOISE_SHARE))
            predicts = None if predicts is None else predicts.to(trial.y.dtype)
            return trial._replace(structure=structure, predicts=predicts)
        if self.family == STRUCTURED_MIX:
            samples, structure = draw_structured_mix(rng, size * TYPICAL_MIX_LENGTH)
            trial = Trial.of(_single(samples.A), samples, bool(rng.random() < KNOWN_NOISE_SHARE))
            return trial._replace(structure=structure)
        operator = operator or self.draw_operator(rng)
        density = _draw(rng, self.density, size)
        x = make_signals(rng, (size, 1, self.shape[1]), density, self.signal, self.complex)
        predicts = operator.matrix() if self.signal in BETWEEN_ENTRIES else None
        return self.measure(rng, operator, x)._replace(predicts=predicts)

    def measure(
        self,
        rng: np.random.Generator,
        operator: Operator,
        x: Tensor,
        structure: Structure | None = None,
    ) -> Trial:
        """Noisy measurements of the signals `x (B, L, N)`."""
        snr = _draw(rng, self.snr, len(x))
        trial = Trial.of(operator, measure(rng, operator.matrix().cpu(), x, snr))
        return trial._replace(structure=structure or Structure())

    def describe_matrix(self) -> str:
        if self.family in MIXES:
            return f"the {self.family.replace('_', ' ')} of matrices"
        kind = f"{'complex ' if self.complex else ''}{self.shape[0]}×{self.shape[1]}"
        if self.matrix is not None:
            return f"{self.matrix} ({kind})"
        value = FAMILIES[self.family].default if self.parameter is None else self.parameter
        setting = f" ({self._symbol} = {value:g})" if self._symbol else ""
        return f"{kind} {self.family} matrices{setting}"

    @property
    def _symbol(self) -> str:
        return FAMILIES[self.family].symbol


def _single(A: Tensor | np.ndarray, source: str = "the matrix") -> Dense:
    try:
        return Dense(A).to(torch.float32)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _ends(span: Span) -> tuple[float, float]:
    low, high = np.broadcast_to(span, 2)
    return low, high


def _draw(rng: np.random.Generator, span: Span, size: int) -> np.ndarray:
    low, high = _ends(span)
    return np.full(size, low, float) if low == high else rng.uniform(low, high, size)
