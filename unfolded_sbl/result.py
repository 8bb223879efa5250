"""What a solver returns."""

from enum import IntEnum
from typing import NamedTuple

from unfolded_sbl.tensors import ArrayLike


class Status(IntEnum):
    """How a sample's run ended."""

    CONVERGED = 0
    MAX_ITER = 1  # still moving at the last iteration or layer; often a good answer all the same
    DIVERGED = 2  # no answer: x is zero


class Stage(IntEnum):
    """Which stage of `recover` answered a sample. Other solvers have only the first."""

    MESSAGE_PASSING = 0
    SUPPORT_SEARCH = 1  # one support stood out; x is exactly zero elsewhere
    AVERAGE = 2  # none did, so x is a mean over the likely ones
    EXACT_SBL = 3  # joint samples with sources of very unequal strength
    RIDGE = 4  # the evidence says that x is not sparse


class Result(NamedTuple):
    """An estimate in the user's units: tensors, or NumPy arrays where `y` was not a tensor.

    The first three fields have the shape of `x`, the others one value per sample.
    """

    x: ArrayLike
    variance: ArrayLike  # of each entry's error
    precision: ArrayLike  # γ, of each entry's prior
    noise_variance: ArrayLike
    epsilon: ArrayLike  # ε, the shape of the hyperprior
    iterations: ArrayLike
    status: ArrayLike  # values of `Status`
    stage: ArrayLike  # values of `Stage`
