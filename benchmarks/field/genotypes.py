"""Fine-mapping: three causes among 1,001 correlated variants of 574 people."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax

import unfolded_sbl as usbl
from field.common import Problem, Row, compare, nmse_db

EXPLAINED = 0.2  # the causes' share of a new trait's variance, as in the file's own two traits


def read(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centred genotypes, and a row for each trait and for its true effects."""
    import rdata

    data = rdata.read_rda(path)["N3finemapping"]
    return data["X"] - data["X"].mean(0), (data["Y"] - data["Y"].mean(0)).T, data["true_coef"].T


def posed(X: np.ndarray, y: np.ndarray, effects: np.ndarray) -> Problem:
    return Problem(X, y, lambda b: nmse_db(b @ X.T, effects @ X.T))


def given_trait(path: Path, index: int) -> Problem:
    """Trait 0 or 1. `y` is (1, 574)."""
    X, y, effects = read(path)
    return posed(X, y[[index]], effects[[index]])


def new_traits(path: Path, seed: int = 0, count: int = 50) -> Problem:
    """Three variants at random, with Gaussian effects. `y` is (count, 574)."""
    X, rng = read(path)[0], np.random.default_rng(seed)
    effects, y = np.zeros((count, X.shape[1])), np.empty((count, len(X)))
    for b, trait in zip(effects, y):
        b[rng.choice(len(b), 3, replace=False)] = rng.standard_normal(3)
        trait[:] = rng.normal(X @ b, np.std(X @ b) * np.sqrt(1 / EXPLAINED - 1))
    return posed(X, y - y.mean(1, keepdims=True), effects)


def single_effect(z: np.ndarray, prior: float) -> tuple[float, np.ndarray]:
    """One effect's log Bayes factor and inclusion probabilities; `prior` is in squared errors."""
    logs = (z**2 * prior / (1 + prior) - np.log1p(prior)) / 2
    return logs.max() + np.log(np.mean(np.exp(logs - logs.max()))), softmax(logs)


def susie(X: np.ndarray, y: np.ndarray, effects: int = 10) -> np.ndarray:
    """Wang et al.'s sum of single effects, with susieR's defaults: standardised columns, prior
    and residual variances estimated, and up to 100 sweeps until the ELBO gains under 1e-3."""
    norms = np.linalg.norm(X, axis=0)
    X, noise, elbo = X / norms, y.var(ddof=1), -np.inf
    b, fitted = np.zeros((effects, X.shape[1])), np.zeros((effects, len(y)))
    for _ in range(100):
        spread = divergence = 0.0
        for k in range(effects):
            z = (y - fitted.sum(0) + fitted[k]) @ X / np.sqrt(noise)
            best = minimize_scalar(lambda t, z=z: -single_effect(z, np.exp(t))[0], bounds=(-10, 15))
            prior = np.exp(best.x) if best.fun < 0 else 0.0
            log_factor, alpha = single_effect(z, prior)
            shrink = prior / (1 + prior)
            mean, square = alpha * shrink * z, alpha @ (shrink + (shrink * z) ** 2)
            b[k] = mean * np.sqrt(noise)
            fitted[k] = X @ b[k]
            spread += noise * square - fitted[k] @ fitted[k]
            divergence += mean @ z - square / 2 - log_factor
        error = np.sum((y - fitted.sum(0)) ** 2) + spread
        before, elbo = elbo, -(len(y) * np.log(noise) + error / noise) / 2 - divergence
        if elbo - before < 1e-3:
            break
        noise = error / len(y)
    return b.sum(0) / norms


def rows(path: Path, seed: int) -> Iterator[Row]:
    solvers = {
        "**`recover`**": lambda X, y: usbl.recover(X, y).x,
        "SuSiE": lambda X, y: np.array([susie(X, trait) for trait in y]),
    }
    for index in range(2):
        yield from compare(f"Genotypes, trait {index + 1}, NMSE", given_trait(path, index), solvers)
    yield from compare("Genotypes, 50 new traits, NMSE", new_traits(path, seed), solvers)
