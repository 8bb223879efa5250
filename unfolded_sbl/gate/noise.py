"""Coloured noise and missing measurements, turned into problems with white noise and fewer rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use
import torch
from torch import Tensor

from unfolded_sbl.gate.batch import Batch, Fields, assemble, warn
from unfolded_sbl.gate.progress import Bar
from unfolded_sbl.gate.screening import STORED
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import Dense, Operator, Product, Sparse
from unfolded_sbl.operators.matrix_free import is_small
from unfolded_sbl.result import Result
from unfolded_sbl.tensors import (
    ArrayLike,
    as_tensor,
    dtype_of,
    has_masked_entries,
    in_double,
    require_finite,
    safe_norm,
)

# Eigenvalues below this many times eps of the largest are what rounding has left of zeros.
ROUNDING = 10
# So are those that lie this far below the one before: C was stored with about six digits.
CLIFF = 1e-4
# Of y's norm: more than rounding leaves in a direction that was projected out.
NOTICEABLE = 1e-3


class Whitener(NamedTuple):
    """`W = mixing · diag(gains) · (the chosen rows)`, so that `W C Wᴴ = I`. In double precision."""

    rows: Tensor
    gains: Tensor
    mixing: Tensor | None = None
    null: Tensor | None = None  # orthonormal columns, on those rows, that W takes to zero

    def __call__(self, values: Tensor) -> Tensor:
        """`W` along the last axis."""
        white = in_double(values).cpu()[..., self.rows] * self.gains
        if self.mixing is not None:
            dtype = torch.promote_types(white.dtype, self.mixing.dtype)
            white = white.to(dtype) @ self.mixing.T.to(dtype)
        return white.to(dtype_of(values.real.dtype, white.is_complex())).to(values.device)

    def times(self, A: Operator, precision: torch.dtype) -> Operator:
        """`W A`, which is written out only if `A` is so already, or is small."""
        if isinstance(A, Dense) or is_small(A.shape):
            matrix = A.matrix().detach()
            return Dense(self(matrix.to(dtype_of(precision, matrix.is_complex())).mT).mT)
        if isinstance(A, Product):  # a matrix times a basis keeps its cheap factorisation
            return Product(self.times(A.left, precision), A.right)
        count, gains = len(self.rows), self.gains.to(precision).numpy()
        places = np.arange(count), self.rows.numpy()
        choice = scipy.sparse.csr_array((gains, places), (count, A.shape[0]))
        chosen: Operator
        if isinstance(A, Sparse):  # which then still knows its columns' norms
            chosen = Sparse(choice @ A.entries).to(A.device)
        else:
            chosen = Product(Sparse(choice), A)
        if self.mixing is None:
            return chosen
        return Product(self.mixing.to(dtype_of(precision, self.mixing.is_complex())), chosen)

    def loses(self, y: Tensor, present: Tensor) -> bool:
        """Whether `y` has more than rounding errors in the directions that are left out."""
        y = in_double(y).cpu() * present
        y = y * (1 / safe_norm(y, -1))
        lost = y.index_fill(-1, self.rows, 0).norm(dim=-1)
        if self.null is not None:
            lost = lost.hypot(((y[..., self.rows] + 0j) @ (self.null + 0j).conj()).norm(dim=-1))
        return bool((lost > NOTICEABLE).any())


class Covariance(NamedTuple):
    """The noise's, as deviations and correlations, so that sensors may differ in their units."""

    deviations: Tensor  # (M,)
    correlation: Tensor | None = None  # (M, M), unless it is the identity
    eps: float = 0.0  # of the dtype in which it came

    @classmethod
    def of(cls, given: ArrayLike, y: Tensor) -> "Covariance":
        """Check the user's argument against the measurements `y (..., M)`."""
        M, name = y.shape[-1], "noise_covariance"
        if given is None:
            return cls(torch.ones(M, dtype=torch.float64, device="cpu"))
        is_sparse = scipy.sparse.issparse(given) and given.shape == (M, M)
        if is_sparse and given.count_nonzero() == np.count_nonzero(given.diagonal()):
            given = given.diagonal()
        C = as_tensor(given, name).detach()
        if C.shape not in ((M,), (M, M)):
            raise ValueError(
                f"{name} has shape {tuple(C.shape)}; give the {M} measurements' variances as "
                f"({M},), or their covariance as ({M}, {M}). One number goes in noise_variance"
            )
        require_finite(C, name)
        eps, C = torch.finfo(C.dtype).eps, in_double(C).cpu()
        variances = C if C.ndim == 1 else C.diagonal()
        # A projection can leave a variance of zero a little below it.
        rounding = (C.ndim == 2) * ROUNDING * eps * variances.abs().max()
        wrong = (variances - variances.abs()).abs() > STORED * variances.abs() + rounding
        if wrong.any():
            first = int(wrong.nonzero()[0])
            raise ValueError(
                f"{name} is no covariance: variances are real and not negative, but that of "
                f"measurement {first} is {variances[first].item()}"
            )
        deviations = variances.real.relu().sqrt()
        if C.ndim == 1 or C.count_nonzero() == variances.count_nonzero():
            if not deviations.any():
                raise ValueError(f"{name} is all zero; if there is no noise, leave it out")
            return cls(deviations)
        scales = deviations.where(deviations > 0, deviations.max() if deviations.any() else 1)
        return cls(deviations, _checked(C / scales / scales[:, None], y.is_complex()), eps)

    def whitener(self, present: Tensor) -> Whitener:
        """For the measurements in the mask `present`: the root of their pseudo-inverse."""
        rows = (present & (self.deviations > 0)).nonzero()[:, 0]
        gains = 1 / self.deviations[rows]
        if self.correlation is None or len(rows) == 0:
            return Whitener(rows, gains)
        values, vectors = torch.linalg.eigh(self.correlation[rows][:, rows])
        zeros = _nullity(values, self.eps)
        mixing = (vectors[:, zeros:] * values[zeros:].rsqrt()).mH.resolve_conj()
        if zeros == 0:
            return Whitener(rows, gains, mixing)
        # W must be blind to C's null space, since y may have been projected and A not.
        null = torch.linalg.qr(gains[:, None] * vectors[:, :zeros]).Q
        return Whitener(rows, gains, mixing - (mixing * gains) @ null @ null.mH / gains, null)


def without_mask(y: ArrayLike) -> tuple[ArrayLike, Tensor | None]:
    """`y` with zeros for its masked entries, and which entries are present, unless all are."""
    if not has_masked_entries(y):
        return y, None
    try:
        y = _stacked(y)
    except ValueError as error:
        raise ValueError(f"y is not a rectangular array: {error}") from None
    return y.filled(0), torch.from_numpy(np.ascontiguousarray(~np.ma.getmaskarray(y)))


def solve_whitened(
    batch: Batch,
    present: Tensor | None,
    noise_covariance: ArrayLike,
    structure: Structure,
    real: bool,
    solver: Callable[[Batch, bool], Fields],
    progress: bool,
) -> Result:
    """`solver(batch, progress)`, with one whitened matrix for samples that miss the same rows."""
    if present is None and noise_covariance is None:
        return batch.knowing(structure, real).answer(lambda whole: solver(whole, progress))
    B, L, M = batch.y.shape
    covariance = Covariance.of(noise_covariance, batch.y)
    if structure.layout is None:
        structure = structure._replace(layout=batch.operator.layout)
    if present is None:
        patterns = [(torch.ones(M, dtype=torch.bool, device="cpu"), torch.arange(B, device="cpu"))]
    else:
        patterns = _patterns(present.reshape(B, L, M), batch.sample_shape)
    alike = len(patterns) == 1  # then the tiles show the progress

    def answers(bar: Bar) -> Iterator[tuple[Tensor, Fields]]:
        lost = False
        for pattern, samples in patterns:
            samples = samples.to(batch.y.device)
            part, W = batch.select(samples), covariance.whitener(pattern)
            if len(W.rows) == 0:
                raise ValueError(
                    f"noise_covariance is zero for all that is left of "
                    f"{_named(int(samples[0]) * L, batch.sample_shape)}; give it some variance"
                )
            lost = lost or W.loses(part.y, pattern)
            part = part._replace(operator=W.times(part.operator, part.y.real.dtype), y=W(part.y))
            part = part.knowing(structure, real)
            fields = solver(part, progress and alike)
            yield samples, fields | {"noise_variance": part.parts * fields["noise_variance"]}
            bar.update(len(samples) * L)
        if lost:
            warn(
                "noise_covariance is singular, and y is not zero in its null space. That part of y "
                "was left out; to use it, add a small variance to the diagonal"
            )

    with Bar(total=B * L, unit="sample", disable=alike or not progress) as bar:
        return batch.answer(lambda _: assemble(B, answers(bar)))


def _stacked(y: ArrayLike) -> np.ma.MaskedArray:
    if isinstance(y, np.ndarray) or not has_masked_entries(y):
        return np.ma.asarray(y)
    return np.ma.stack([_stacked(each) for each in y])


def _patterns(present: Tensor, shape: tuple[int, ...]) -> list[tuple[Tensor, Tensor]]:
    """Each distinct mask in `present (B, L, M)`, with the samples that have it."""
    if (empty := ~present.any(-1).flatten()).any():
        raise ValueError(
            f"every measurement of {_named(int(empty.nonzero()[0]), shape)} is missing, so it says "
            "nothing about x; leave that sample out"
        )
    if (differs := (present != present[:, :1]).any(-1).flatten()).any():
        raise ValueError(
            "joint samples must miss the same measurements, but "
            f"{_named(int(differs.nonzero()[0]), shape)} differs from the first of its set; "
            "mask in all of them what any of them misses, or solve them apart"
        )
    samples: dict[bytes, list[int]] = {}
    for sample, mask in enumerate(present[:, 0].numpy()):
        samples.setdefault(mask.tobytes(), []).append(sample)
    return [(present[each[0], 0], torch.tensor(each, device="cpu")) for each in samples.values()]


def _named(sample: int, shape: tuple[int, ...]) -> str:
    return f"y{[int(i) for i in np.unravel_index(sample, shape)]}" if shape else "y"


def _checked(correlation: Tensor, is_complex: bool) -> Tensor:
    """Hermitian and positive semidefinite, to the six digits of a text file."""
    asymmetry = (correlation - correlation.mH).abs()
    if asymmetry.max() > 10 * STORED:
        i, j = divmod(int(asymmetry.argmax()), len(asymmetry))
        raise ValueError(
            f"noise_covariance is no covariance: [{i}, {j}] must be the conjugate of [{j}, {i}]; "
            "if it is a root or a whitener, multiply it out"
        )
    correlation = (correlation + correlation.mH) / 2
    if correlation.is_complex() and not is_complex:
        if correlation.imag.abs().max() > STORED:
            raise ValueError(
                "noise_covariance is complex, but A and y are real; give its real part"
            )
        correlation = correlation.real
    values = torch.linalg.eigvalsh(correlation)
    if values[0] < -STORED * values[-1]:
        raise ValueError(
            "noise_covariance is no covariance: it must be positive semidefinite, but with a unit "
            f"diagonal it has the eigenvalue {values[0]:.3g}"
        )
    return correlation


def _nullity(values: Tensor, eps: float) -> int:
    """How many of a correlation matrix's rising eigenvalues stand for zero."""
    level = max(ROUNDING * eps, len(values) * torch.finfo(values.dtype).eps) * values[-1]
    zero = values <= level.maximum(-2 * values[0])  # rounding errs as far up as down
    # A cliff in the upper half is strong interference above a floor of real noise.
    cliffs = ((values[:-1] <= CLIFF * values[1:]) & (values[:-1] <= STORED))[: len(values) // 2]
    return max(int(zero.sum()), int(cliffs.nonzero()[-1]) + 1 if cliffs.any() else 0)
