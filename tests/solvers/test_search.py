"""The support search's parts, against the Gaussian formulas written out in full."""

from itertools import combinations
from math import comb

import numpy as np
import pytest
import torch

from unfolded_sbl.gate.batch import Batch
from unfolded_sbl.iteration.problem import Problem
from unfolded_sbl.posteriors.system import System
from unfolded_sbl.solvers.ridge import least_squares
from unfolded_sbl.supports.evidence import EMPTY, Model, best_pair, change_by_moves, fit, moves
from unfolded_sbl.supports.search import search
from unfolded_sbl.supports.walks import Walker

pytestmark = [
    pytest.mark.parametrize("is_complex, L", [(False, 1), (True, 3)]),
    pytest.mark.parametrize("known", [False, True]),
]
TRUTH = [1, 4, 7]
M, N = 14, 9
SUPPORTS = [list(s) for size in range(1, N + 1) for s in combinations(range(N), size)]


def small(is_complex, L, known, deviation=0.05):
    rng = np.random.default_rng(0)

    def normal(*size):
        return rng.normal(size=size) + (1j * rng.normal(size=size) if is_complex else 0)

    A = normal(M, N) + 1
    A /= np.linalg.norm(A, axis=0)
    y = A[:, TRUTH] @ (2 + normal(3, L) / 4) + deviation * normal(M, L)
    noise = deviation**2 * (1 + is_complex) if known else None
    problem = Problem.of(Batch.of(A, y.T, True, noise), normalize=False)
    return A, y, noise, problem, Model.of(problem, System.of(problem), 1e-16, None)


def log_evidence(A, y, support, ridge, noise):
    L, part = y.shape[1], A[:, list(support)]
    covariance = np.eye(M) + part @ part.conj().T / ridge
    quadratic = np.trace(y.conj().T @ np.linalg.solve(covariance, y)).real
    cost = L * np.linalg.slogdet(covariance)[1]
    cost += M * L * np.log(quadratic / L) if noise is None else quadratic / noise
    prior = 1 / comb(N, len(support)) / (len(support) + 1)
    return np.log(prior) - cost / (1 if np.iscomplexobj(y) else 2)


def every_fit(model):
    padded = torch.tensor([support + [EMPTY] * (N - len(support)) for support in SUPPORTS])
    return fit(model.select(torch.zeros(len(SUPPORTS), dtype=torch.int64)), padded)


def test_a_fit_is_the_gaussian_posterior_at_the_likeliest_ridge(is_complex, L, known):
    A, y, noise, _, model = small(is_complex, L, known)
    fitted, part = fit(model, torch.tensor([[*TRUTH, EMPTY]])), A[:, TRUTH]
    ridge = fitted.ridge.item()
    inverse = np.linalg.inv(part.conj().T @ part + ridge * np.eye(3))
    np.testing.assert_allclose(fitted.x[0, :, :3].T, inverse @ part.conj().T @ y)
    np.testing.assert_allclose(fitted.spread[0, 0], [*inverse.diagonal().real, 0])
    below, at, above = (log_evidence(A, y, TRUTH, ridge * f, noise) for f in (0.5, 1, 2))
    assert fitted.log_evidence.item() == pytest.approx(at)
    assert at > max(below, above)


def test_the_odds_of_every_move(is_complex, L, known):
    A, y, noise, _, model = small(is_complex, L, known)
    support = [1, 4, 6]
    fitted = fit(model, torch.tensor([support]))
    odds = moves(model, fitted).log_odds[0].numpy()
    for place, leaving in enumerate([*support, None]):
        for column, entering in enumerate([*range(N), None]):
            if entering in support or (leaving is None and entering is None):
                assert odds[place, column] == -np.inf
                continue
            other = {*support, entering} - {leaving, None}
            expected = log_evidence(A, y, other, fitted.ridge.item(), noise)
            assert odds[place, column] == pytest.approx(
                expected - fitted.log_evidence.item(), rel=1e-4, abs=1e-4
            )


def test_the_change_by_moves_is_that_of_fitting_each_again(is_complex, L, known):
    A, y, _, _, model = small(is_complex, L, known)
    support, chances = [1, 4, 6], np.random.default_rng(0).random((4, N + 1))
    chances[:, support] = 0
    fitted = fit(model, torch.tensor([support]))

    def x(entries):
        part = A * np.isin(range(N), entries)
        ridge = fitted.ridge.item() * np.eye(N)
        return np.linalg.solve(part.conj().T @ part + ridge, part.conj().T @ y).T

    expected = sum(
        chance * (x([*support[:place], column, *support[place + 1 :]]) - x(support))
        for (place, column), chance in np.ndenumerate(chances)
    )
    change = change_by_moves(fitted, moves(model, fitted), torch.tensor(chances)[None])
    np.testing.assert_allclose(change[0], expected)


@pytest.mark.parametrize("support", [[], [1], [2, 6]])
def test_the_best_pair_is_that_of_all_pairs(is_complex, L, known, support):
    A, y, _, _, model = small(is_complex, L, known)
    fitted = fit(model, torch.tensor([[*support, EMPTY]]))

    def misfit(pair):
        part = A[:, [*support, *pair]]
        covariance = np.eye(M) + part @ part.conj().T / fitted.ridge.item()
        return np.trace(y.conj().T @ np.linalg.solve(covariance, y)).real

    expected = min(combinations(sorted({*range(N)} - {*support}), 2), key=misfit)
    assert sorted(best_pair(model, fitted, leaders=N)[0].tolist()) == list(expected)


def test_the_walk_finds_the_best_of_all_supports(is_complex, L, known):
    model = small(is_complex, L, known)[-1]
    best, _ = Walker(model).walk(torch.tensor([[0, 2]]), patience=torch.tensor([10]))
    assert sorted(best[best != EMPTY].tolist()) == SUPPORTS[every_fit(model).log_evidence.argmax()]


def test_the_probabilities_are_those_of_all_supports_weighed(is_complex, L, known):
    model = small(is_complex, L, known, deviation=0.35 * L**0.75)[-1]
    weights = every_fit(model).log_evidence.softmax(0).numpy()
    expected = weights @ [np.isin(range(N), support) for support in SUPPORTS]
    belief = search(model, [torch.zeros(1, N, dtype=torch.bool)])
    assert ((expected > 0.1) & (expected < 0.9)).any()
    np.testing.assert_allclose(belief.mean.probability[0, 0], expected, atol=0.2)


def test_least_squares_is_numpys(is_complex, L, known):
    A, y, _, problem, model = small(is_complex, L, known)
    estimate, misfit, rank = least_squares(problem, model)
    x, residuals, *_ = np.linalg.lstsq(A, y, rcond=None)
    np.testing.assert_allclose(estimate.x[0].T.resolve_conj(), x)
    assert (misfit.item(), rank.item()) == (pytest.approx(residuals.mean()), N)
    variance = estimate.noise_variance.item() * np.linalg.inv(A.conj().T @ A).diagonal().real
    np.testing.assert_allclose(estimate.variance[0, 0], variance)
