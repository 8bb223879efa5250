"""What a solver returns."""

from enum import IntEnum
from typing import Any, NamedTuple, Self

from unfolded_sbl.tensors import ArrayLike


class Status(IntEnum):
    """How a sample's run ended.

    Examples:
        >>> result = usbl.utamp_sbl(np.eye(4), np.arange(4.0), max_iter=1)
        >>> usbl.Status(result.status).name
        'MAX_ITER'
    """

    CONVERGED = 0
    MAX_ITER = 1  # still moving at the last iteration or layer; often a good answer all the same
    DIVERGED = 2  # no answer: x is zero


class Stage(IntEnum):
    """Which stage of `recover` answered a sample. Other solvers have only the first.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(100, 200))
        >>> usbl.Stage(usbl.recover(A, A[:, :10].sum(1)).stage).name
        'MESSAGE_PASSING'
    """

    MESSAGE_PASSING = 0
    SUPPORT_SEARCH = 1  # one support stood out; x is exactly zero elsewhere
    AVERAGE = 2  # none did, so x is a mean over the likely ones
    EXACT_SBL = 3  # the layers with the exact posterior: each entry has a variance of its own
    RIDGE = 4  # the evidence says that x is not sparse


class _Fields(NamedTuple):
    x: ArrayLike
    variance: ArrayLike  # of each entry's error
    precision: ArrayLike  # γ, of each entry's prior
    noise_variance: ArrayLike
    epsilon: ArrayLike  # ε, the shape of the hyperprior
    iterations: ArrayLike
    status: ArrayLike  # values of `Status`
    stage: ArrayLike  # values of `Stage`


class Result(_Fields):
    """An estimate in the user's units: tensors, or NumPy arrays where `y` was not a tensor.

    It is a tuple of eight fields. The first three have the shape of `x`, the others one value per
    sample. `probability` stands beside them, and is None from a solver that has none.

    Examples:
        >>> A = np.random.default_rng(0).normal(size=(10, 20))
        >>> x, variance, *_ = result = usbl.recover(A, A.T[:3])  # three samples
        >>> x.shape, variance.shape, result.noise_variance.shape
        ((3, 20), (3, 20), (3,))
    """

    probability: ArrayLike = None  # that each entry is non-zero

    @classmethod
    def of(cls, probability: ArrayLike = None, **fields: ArrayLike) -> Self:
        result = cls(**fields)
        result.probability = probability
        return result

    def everything(self) -> dict[str, ArrayLike]:
        """The fields by name, and `probability` if there is one.

        Examples:
            >>> list(usbl.recover(np.eye(4), [0, 1, 0, 0]).everything())[-3:]
            ['status', 'stage', 'probability']
        """
        beside = {} if self.probability is None else {"probability": self.probability}
        return self._asdict() | beside

    def _replace(self, /, **changes: Any) -> Self:
        if unknown := changes.keys() - {*self._fields, "probability"}:
            raise ValueError(f"Got unexpected field names: {sorted(unknown)}")
        return self.of(**self.everything() | changes)


PER_ENTRY = ("x", "variance", "precision", "probability")
