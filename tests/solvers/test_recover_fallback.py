"""The fallback's parts, against the Gaussian formulas written out in full."""

from itertools import combinations
from math import comb

import numpy as np
import pytest

from unfolded_sbl.solvers.evidence import Dictionary, Moves, Sample
from unfolded_sbl.solvers.exact_sbl import ITERATIONS, exact_sbl
from unfolded_sbl.solvers.support_search import Search, grow, shrink

pytestmark = [
    pytest.mark.parametrize("is_complex, L", [(False, 1), (True, 3)]),
    pytest.mark.parametrize("noise", [None, 2e-4]),
]
TRUTH = [1, 4, 7]


def small(is_complex, L, noise, shape=(14, 9)):
    rng = np.random.default_rng(0)

    def normal(*size):
        return rng.normal(size=size) + (1j * rng.normal(size=size) if is_complex else 0)

    A = normal(*shape) + 1
    A /= np.linalg.norm(A, axis=0)
    y = A[:, TRUTH] @ (2 + normal(3, L) / 4) + 0.05 * normal(shape[0], L)
    y /= np.linalg.norm(y)
    U = np.linalg.svd(A, full_matrices=False).U
    r = U.conj().T @ y
    outside = np.linalg.norm(y - U @ r) ** 2
    return A, y, Sample(Dictionary(U.conj().T @ A, len(A)), r, outside, noise)


def log_evidence(A, y, support, ridge, noise):
    (M, N), L, part = A.shape, y.shape[1], A[:, list(support)]
    covariance = np.eye(M) + part @ part.conj().T / ridge
    quadratic = np.trace(y.conj().T @ np.linalg.solve(covariance, y)).real
    cost = L * np.linalg.slogdet(covariance)[1]
    cost += M * L * np.log(quadratic) if noise is None else quadratic / noise
    prior = 1 / comb(N, len(support)) / (len(support) + 1)
    return np.log(prior) - cost / (1 if np.iscomplexobj(y) else 2)


def test_a_fit_is_the_gaussian_posterior_at_the_likeliest_ridge(is_complex, L, noise):
    A, y, sample = small(is_complex, L, noise)
    fit, part = sample.fit(np.array(TRUTH)), A[:, TRUTH]
    inverse = np.linalg.inv(part.conj().T @ part + fit.ridge * np.eye(3))
    np.testing.assert_allclose(fit.x, inverse @ part.conj().T @ y)
    np.testing.assert_allclose(fit.root @ fit.root.conj().T, inverse)
    below, at, above = (log_evidence(A, y, TRUTH, fit.ridge * f, noise) for f in (0.5, 1, 2))
    assert fit.log_evidence == pytest.approx(at)
    assert at > max(below, above)


def test_ridge_regression_is_the_fit_on_every_entry(is_complex, L, noise):
    _, _, sample = small(is_complex, L, noise)
    fit, (estimate, evidence) = sample.fit(np.arange(9)), sample.fit_all()
    assert evidence == pytest.approx(fit.log_evidence)
    np.testing.assert_allclose(estimate.x, fit.x)
    variance = estimate.noise_variance * np.sum(abs(fit.root) ** 2, 1)
    np.testing.assert_allclose(estimate.variance, variance, rtol=1e-6)


def test_the_odds_of_every_move(is_complex, L, noise):
    A, y, sample = small(is_complex, L, noise)
    fit = sample.fit(np.array([1, 4, 6]))
    moves, support = Moves(sample, fit), {1, 4, 6}

    def odds(other):
        return pytest.approx(log_evidence(A, y, other, fit.ridge, noise) - fit.log_evidence)

    for place, i in enumerate(fit.support):
        assert moves.drop[place] == odds(support - {i})
        for j in set(range(9)) - support:
            assert moves.add[j] == odds(support | {j})
            assert moves.swap[place, j] == odds(support - {i} | {j})


def test_the_walk_finds_the_best_of_all_supports(is_complex, L, noise):
    _, _, sample = small(is_complex, L, noise)
    supports = [np.array(s, int) for size in range(10) for s in combinations(range(9), size)]
    best = max(supports, key=lambda support: sample.fit(support).log_evidence)
    search = Search(sample)
    search.walk(sample.fit(np.array([0, 2])), patience=10)
    assert search.best.support.tolist() == best.tolist()


def test_grow_takes_the_column_that_helps_most_and_shrink_undoes_the_excess(is_complex, L, noise):
    A, y, sample = small(is_complex, L, noise)
    expected = []
    for _ in range(6):
        rest = [j for j in range(9) if j not in expected]
        expected.append(min(rest, key=lambda j: np.linalg.lstsq(A[:, [*expected, j]], y)[1].sum()))
    assert grow(sample, 6, 1e-12).tolist() == expected
    assert shrink(sample, np.arange(9)).support.tolist() == TRUTH


@pytest.mark.parametrize("shape", [(14, 9), (12, 20)])
def test_exact_sbl_follows_mackays_updates(is_complex, L, noise, shape, monkeypatch):
    monkeypatch.setattr("unfolded_sbl.solvers.exact_sbl.PRUNE_BELOW", 0)
    A, y, sample = small(is_complex, L, noise, shape)
    M, N = shape
    prior, sigma2 = np.full(N, 1 / (N * L)), noise or 1e-2 / (M * L)
    for _ in range(ITERATIONS):
        solved = np.linalg.solve(sigma2 * np.eye(M) + A * prior @ A.conj().T, A).conj().T
        x, determined = prior[:, None] * solved @ y, prior * (solved @ A).diagonal().real
        sigma2 = noise or np.linalg.norm(y - A @ x) ** 2 / L / (M - determined.sum())
        prior = np.mean(abs(x) ** 2, 1) / (determined + 1e-300)
    np.testing.assert_allclose(exact_sbl(sample, noise).x, x, atol=1e-5)
