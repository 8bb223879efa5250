"""A table of features as a problem for `recover`: repeats, weights and the intercept."""

from collections.abc import Iterable, Iterator
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

Features = Any  # a float64 array, or a CSR array in canonical form

# A feature that varies in the last eighth of its digits alone is constant: a long sum spoils those.
SOUND_DIGITS = 7 / 8
# Replicates of a y that is rounded to this many digits, or fewer, can agree by chance.
FEW_DIGITS = 6
# The columns of a one-hot block coincide up to this much more often than independent ones would.
DEPENDENCE = 4
# A long table is condensed to this many more rows than columns, which then show its noise level.
SPARE_ROWS = 500
# So that the exact posterior can afford the outcome, and the QR takes a minute or two at most.
MOST_COLUMNS, MOST_WORK = 2000, 1e12
BLOCK_ENTRIES = 2**21


class Table(NamedTuple):
    """Row i has the noise variance σ² / weights[i]."""

    X: Features
    y: np.ndarray  # (n, targets)
    weights: np.ndarray
    noiseless: bool = False  # whether rows that were left out have proved σ to be zero

    def select(self, rows: np.ndarray) -> "Table":
        return self._replace(X=self.X[rows], y=self.y[rows], weights=self.weights[rows])

    def without_copies(self) -> "Table":
        """A copy shares its original's noise, and would pass for proof that there is none."""
        designs = _labels(self.X)
        if designs.max() + 1 == len(designs):
            return self
        records = _labels(np.column_stack([designs, self.y]))
        first, counts = np.unique(records, return_index=True, return_counts=True)[1:]
        values = _labels(self.y[first]).max() + 1
        has_replicates = len(first) > designs.max() + 1  # the same features with another y
        if has_replicates and (values < len(first) or _is_rounded(self.y)):
            return self  # such replicates also agree by chance
        # With a discrete y a repeat may be an observation after all, so its weight stays.
        is_discrete = 2 * values <= len(first)
        weights = np.bincount(records, self.weights) / (1 if is_discrete else counts)
        # With no rows to spare, nothing but the repeats would show that there is no noise.
        noiseless = not has_replicates and len(first) <= self.X.shape[1] + 1
        noiseless = noiseless and _repeats_by_design(self.X, counts)
        return self.select(first)._replace(weights=weights, noiseless=noiseless)

    def constant_features(self, eps: np.ndarray | float) -> np.ndarray:
        """A mask of those that vary only by the rounding `eps` of their own dtype."""
        low, high = (_flat(bound) for bound in (self.X.min(0), self.X.max(0)))
        return high - low <= eps**SOUND_DIGITS * np.maximum(high, -low)

    def mean(self, rows: Features) -> np.ndarray:
        return rows.T @ (self.weights / self.weights.sum())

    def whitened(self, rows: np.ndarray, centre: bool) -> np.ndarray:
        """`rows (n, k)` with equal noise. Centred, they are the n − 1 coordinates orthogonal to
        the intercept's column: plain centring would leave n rows of dependent noise."""
        root = np.sqrt(self.weights)[:, None]
        if not centre:
            return root * rows
        rows = rows - rows[0]  # first, so that a huge offset costs no digits
        rows = root * (rows - self.mean(rows))
        return rows[1:] - root[1:] * (rows[0] / (root[0] + np.linalg.norm(root)))

    @property
    def can_be_condensed(self) -> bool:
        columns = self.X.shape[1] + self.y.shape[1]
        return columns <= MOST_COLUMNS and len(self.y) * columns**2 <= MOST_WORK

    def condensed(self, centre: bool, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X and y as `whitened` gives them, in far fewer rows with the same XᵀX, Xᵀy and noise."""
        n, p = self.X.shape
        origin = centre * np.append(_flat(self.X[[0]]), self.y[0])  # against a huge offset
        R: Any = np.empty((0, centre + len(origin)))
        for rows, X in dense_blocks(self.X):
            block = (np.hstack([X, self.y[rows]]) - origin) * np.append(used, [1] * len(self.y.T))
            block = np.hstack([np.ones((len(X), int(centre))), block])
            R = np.linalg.qr(np.vstack([R, np.sqrt(self.weights[rows, None]) * block]), "r")
        R, height = R[centre:, centre:], len(origin) + SPARE_ROWS
        R[p:] *= np.sqrt((height - p) / (n - centre - p))  # the residual, for fewer rows
        # Spread over all the rows, since one that is zero in X would pass for a dead sensor.
        mixed = scipy.fft.dct(R, n=height, axis=0, norm="ortho")
        return mixed[:, :p], mixed[:, p:]

    def operator(self, centre: bool, used: np.ndarray) -> tuple[LinearOperator, np.ndarray]:
        """`whitened(X / norms)` for a sparse X, which is never formed, and those column norms."""
        X, root = self.X.copy(), np.sqrt(self.weights)
        (n, p), total = X.shape, self.weights.sum()
        if centre:  # only a column without zeros can have a huge offset
            X.data -= (self.mean(X) * (np.bincount(X.indices, minlength=p) == n))[X.indices]
        norms = np.sqrt(total * np.maximum(self.mean(X * X) - centre * self.mean(X) ** 2, 0))
        norms[norms == 0] = 1
        X.data *= (used / norms)[X.indices]

        def forward(x: np.ndarray) -> np.ndarray:
            return self.whitened((X @ x).reshape(n, 1), centre)[:, 0]

        def adjoint(s: np.ndarray) -> np.ndarray:
            if centre:
                s = np.append(-(root[1:] @ s) / (root[0] + np.sqrt(total)), s)
                s -= root * (root @ s / total)
            return X.T @ (root * s)

        return LinearOperator((n - centre, p), forward, adjoint, dtype=float), norms


def dense_blocks(X: Features) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows at a time, and several times as many as there are columns."""
    step = max(4 * X.shape[1], BLOCK_ENTRIES // max(X.shape[1], 1))
    for start in range(0, X.shape[0], step):
        rows = slice(start, start + step)
        yield rows, X[rows].toarray() if scipy.sparse.issparse(X) else X[rows]


def _labels(rows: Features) -> np.ndarray:
    """The same number for equal rows, counted from 0."""
    contents: Iterable[bytes]
    if scipy.sparse.issparse(rows):
        spans = map(slice, rows.indptr[:-1], rows.indptr[1:])
        contents = (rows.indices[span].tobytes() + rows.data[span].tobytes() for span in spans)
    else:
        contents = ((row + 0.0).tobytes() for row in rows)  # −0 becomes 0
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(blake2b(row).digest(), len(seen)) for row in contents])


def _is_rounded(y: np.ndarray) -> bool:
    spelled = np.char.mod(f"%.{FEW_DIGITS}g", y).astype(float)
    return np.allclose(spelled, y, rtol=np.finfo(np.float32).eps, atol=0)


def _repeats_by_design(X: Features, counts: np.ndarray) -> bool:
    """Whether the features take so few values that rows would coincide this often anyway."""
    n, columns = X.shape[0], scipy.sparse.csc_array(X)
    chance = 1.0
    for stored in np.split(columns.data, columns.indptr[1:-1]):
        shares = np.append(np.unique(stored, return_counts=True)[1], n - len(stored)) / n
        chance *= shares @ shares
    return bool(DEPENDENCE * chance >= counts @ (counts - 1) / (n * (n - 1)))


def _flat(values: Features) -> np.ndarray:
    return values.toarray().ravel() if scipy.sparse.issparse(values) else values
