"""Signals with structure: runs, an ECG, photographs, MIMO channels and mineral spectra."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat
from scipy.linalg import dft
from scipy.optimize import nnls

import unfolded_sbl as usbl
from field.common import Problem, Row, Solver, compare, complex_normal, nmse_db, timed, tuned
from unfolded_sbl import cli
from unfolded_sbl.baselines import support_oracle
from unfolded_sbl.operators import DCT, Operator, Wavelet
from unfolded_sbl.operators.basis import Basis

OWN_SIGNALS = Path(__file__).parents[2] / "configs" / "own_signals.yaml"
BLOCK = (33, 33)
EXAMPLES = 25  # the first channels of a file
PIXELS = 500  # that are solved one by one


def fista(
    A: np.ndarray,
    y: np.ndarray,
    penalty: float,
    weights: np.ndarray | float = 1.0,
    iterations: int = 400,
) -> np.ndarray:
    """The weighted Lasso, with `penalty` in units of y's RMS. It falls to that from far above."""
    A = np.asarray(A, np.complex64 if np.iscomplexobj(y) else np.float32)
    y, step = y.astype(A.dtype), np.float32(1 / np.linalg.norm(A, 2) ** 2)
    threshold = (step * penalty * weights * np.std(y, -1, keepdims=True)).astype(np.float32)
    x = ahead = np.zeros((len(y), A.shape[1]), A.dtype)
    for k in range(iterations):
        z = ahead + step * (y - ahead @ A.T) @ A.conj()
        now = threshold * max(penalty ** (2 * k / iterations - 1), 1)
        x, previous = z * np.maximum(1 - now / np.maximum(abs(z), 1e-20), 0), x
        ahead = x + k / (k + 3) * (x - previous)
    return x


def lmmse(A: np.ndarray, y: np.ndarray, covariance: np.ndarray, noise: float) -> np.ndarray:
    """`covariance` is a matrix or its diagonal, and `noise` a share of the power of y."""
    cross = covariance[:, None] * A.conj().T if covariance.ndim == 1 else covariance @ A.conj().T
    C = A @ cross
    return (cross @ np.linalg.solve(C + noise * np.trace(C) / len(C) * np.eye(len(C)), y.T)).T


def in_basis(
    basis: Basis, signals: np.ndarray, M: int, snr: float, rng: np.random.Generator
) -> tuple[Problem, np.ndarray]:
    """Gaussian measurements, posed on the coefficients, and those. The score is the NMSE in dB."""
    S = rng.standard_normal((M, signals.shape[1])) / np.sqrt(M)
    A, x = (basis.adjoint(torch.from_numpy(rows)).numpy() for rows in (S, signals))
    y = x @ A.T
    y += np.sqrt(np.mean(y**2, 1, keepdims=True) / 10 ** (snr / 10)) * rng.standard_normal(y.shape)
    return Problem(A, y, partial(nmse_db, truth=x)), x


def with_basis(basis: Basis, A: np.ndarray) -> Operator:
    """What a user passes: the matrix that measures the signal itself, times the basis."""
    return basis(torch.from_numpy(A)) @ basis


def network(A: np.ndarray | Operator, y: np.ndarray, **known: Any) -> usbl.Result:
    return usbl.UnfoldedSBL.pretrained(A, **known).infer(y)


CALLS = {"`recover`": usbl.recover, "16 layers": network}


def run_rows(seed: int, count: int = 200) -> Iterator[Row]:
    rng = np.random.default_rng(seed)

    def rows(name: str, A: np.ndarray, support: np.ndarray, snr: int, *knowns: Any) -> list[Row]:
        x = support * rng.standard_normal(support.shape)
        y, noise = x @ A.T, np.mean(abs(x @ A.T) ** 2, 1) / 10 ** (snr / 10)
        unit = complex_normal(rng, *y.shape) if np.iscomplexobj(y) else rng.normal(size=y.shape)
        y += np.sqrt(noise)[:, None] * unit
        solvers: dict[str, Solver] = {}
        for known, (call, solve) in product(knowns, CALLS.items()):
            method = ", ".join([call, *(f"`{key}={value}`" for key, value in known.items())])
            solvers[method] = lambda A, y, solve=solve, known=known: solve(A, y, **known).x
        if np.iscomplexobj(y):
            A_stacked, y_stacked = np.vstack([A.real, A.imag]), np.hstack([y.real, y.imag])
            solvers["`recover`, stacked by hand"] = lambda *_: usbl.recover(A_stacked, y_stacked).x
        else:
            solvers["oracle"] = lambda A, y: support_oracle(A, y, support, noise).x
        problem = Problem(A, y, partial(nmse_db, truth=x))
        usbl.recover(A, y[0])  # compiling is not to be timed
        return [*compare(f"{name}, NMSE", problem, solvers, "{:.2f} dB")]

    grid, groups = {"grid": (500,)}, {"groups": 10}
    A = rng.standard_normal((125, 500))
    runs = np.repeat(rng.random((count, 50)).argsort() < 6, 10, axis=1)
    yield from rows("Six runs of 10", A, runs, 30, {}, grid, groups)
    A, lone = rng.standard_normal((250, 500)), rng.random((count, 500)) < 0.1
    yield from rows("Independent entries", A, lone, 40, {}, grid)
    A = complex_normal(rng, 125, 500)
    yield from rows("A real x, complex A", A, lone, 40, {"real": True})


def ecg_rows(seed: int, matrices: int = 8) -> Iterator[Row]:
    import pywt

    rng, basis = np.random.default_rng(seed), Wavelet(1024, "db4")
    signal = pywt.data.ecg()[None].astype(float)
    sizes = [band[0] for band in basis.layout.bands]
    frequency = np.repeat(sizes, sizes) / 1024
    for M in (200, 400):
        tuning, *problems = (in_basis(basis, signal, M, 40, rng)[0] for _ in range(matrices + 1))
        settings = product((0.01, 0.03, 0.1, 0.3), (0, 0.3, 0.6, 0.9))
        lassos = (partial(fista, penalty=p, weights=frequency**power) for p, power in settings)
        solvers = {
            "**`recover`, with the basis**": lambda A, y: usbl.recover(with_basis(basis, A), y).x,
            "16 layers, with the basis": lambda A, y: network(with_basis(basis, A), y).x,
            "`recover`, on the product as a matrix": lambda A, y: usbl.recover(A, y).x,
            "FISTA, weighted by scale": tuned(lassos, tuning),
        }
        for method, solve in solvers.items():
            answers, seconds = zip(*(timed(solve, A, y) for A, y, _ in problems))
            error = np.mean([10 ** (p.score(x) / 10) for p, x in zip(problems, answers)])
            accuracy = f"{10 * np.log10(error):.1f} dB"
            yield Row(f"ECG, {M} measurements, NMSE", method, accuracy, float(np.mean(seconds)))


def blocks_of(image: np.ndarray) -> np.ndarray:
    rows, columns = (side // length for side, length in zip(image.shape, BLOCK))
    tiles = image[: rows * BLOCK[0], : columns * BLOCK[1]].reshape(rows, BLOCK[0], columns, -1)
    return tiles.swapaxes(1, 2).reshape(rows * columns, -1).astype(float)


def photograph_rows(seed: int) -> Iterator[Row]:
    import pywt

    rng, basis, M = np.random.default_rng(seed), DCT(BLOCK), np.prod(BLOCK) // 4
    photographs = {
        name: blocks_of(getattr(pywt.data, name)()) for name in ("camera", "ascent", "aero")
    }

    def posed(blocks: np.ndarray) -> Problem:
        problem, x = in_basis(basis, blocks, M, np.inf, rng)
        return problem._replace(score=lambda estimate: np.mean((estimate - x) ** 2))

    def psnr(error: float) -> str:
        return f"{10 * np.log10(255**2 / error):.2f} dB"

    tuning = posed(np.concatenate(list(photographs.values()))[::17])
    frequency = np.hypot(*np.indices(BLOCK)).ravel()
    priors = (
        partial(lmmse, covariance=(frequency + knee) ** -3, noise=0) for knee in (0.1, 0.3, 1)
    )
    settings = product((0.003, 0.02), (0, 0.5, 1, 1.5))
    lassos = (partial(fista, penalty=p, weights=(frequency / 16) ** power) for p, power in settings)
    solvers = {
        "linear, with a 1/f³ prior": tuned(priors, tuning),
        "FISTA, weighted by frequency": tuned(lassos, tuning),
    }
    for name, blocks in photographs.items():
        title, (A, y, error_of) = f"Photograph `{name}`, PSNR", posed(blocks)
        for call, solve in CALLS.items():
            result, seconds = timed(solve, with_basis(basis, A), y)
            error = error_of(result.x)
            accuracy = f"{psnr(error)}; variance {result.variance.mean() / error:.2f}× the error"
            yield Row(title, f"{call}, with the basis", accuracy, seconds / len(y))
        for method, solve in solvers.items():
            x, seconds = timed(solve, A, y)
            yield Row(title, method, psnr(error_of(x)), seconds / len(y))


def mimo(path: Path, seed: int = 0) -> tuple[Problem, Problem, np.ndarray]:
    """The channels to be scored, the examples under the same pilots, and the examples' x."""
    rng, H = np.random.default_rng(seed), loadmat(path)["hest"].transpose(2, 0, 1)
    receive, transmit = (dft(n, "sqrtn") for n in H.shape[1:])
    pilots = np.exp(0.5j * np.pi * (rng.integers(4, size=(len(transmit), 25)) + 0.5)) / 5
    A = np.kron(receive, (transmit @ pilots).T)
    x = (receive.conj().T @ H @ transmit.conj()).reshape(len(H), -1)
    y = (H @ pilots).reshape(len(H), -1)
    y += np.sqrt(np.mean(abs(y) ** 2, 1, keepdims=True) / 10**1.5) * complex_normal(rng, *y.shape)
    parts = slice(EXAMPLES, None), slice(EXAMPLES)
    scored, examples = (Problem(A, y[part], partial(nmse_db, truth=x[part])) for part in parts)
    return scored, examples, x[:EXAMPLES]


def shrunk_covariance(x: np.ndarray, share: float) -> np.ndarray:
    """That share of the sample covariance, and the rest from its diagonal."""
    covariance = x.T @ x.conj() / len(x)
    return share * covariance + (1 - share) * np.diag(covariance.diagonal())


def trained_on(A: np.ndarray, x: np.ndarray) -> usbl.UnfoldedSBL:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        np.save(matrix := f"{folder}/A.npy", A)
        np.save(signals := f"{folder}/x.npy", x)
        data = ["--data.matrix", matrix, "--data.signals", signals]
        cli.main(["train", "-c", str(OWN_SIGNALS), *data, "--trainer.default_root_dir", folder])
        return usbl.UnfoldedSBL.load(next(Path(folder).glob("*/best.safetensors")), A)


def mimo_rows(*paths: Path, seed: int) -> Iterator[Row]:
    for path in paths:
        problem, examples, x = mimo(path, seed)
        name, linear = f"MIMO, CDL-{path.stem.split('_')[4]}, NMSE", partial(lmmse, noise=10**-1.5)
        A, y = examples.A, examples.y[20:]
        share = min(
            (0.2, 0.4, 0.6, 0.8, 0.9),
            key=lambda s: nmse_db(linear(A, y, shrunk_covariance(x[:20], s)), x[20:]),  # noqa: B023
        )
        trained, seconds = timed(trained_on, A, x)
        untrained = usbl.UnfoldedSBL.pretrained(A, 32, posterior="utamp", grid=(16, 64))
        solvers = {
            f"**trained on the examples**, for {seconds:.0f} s": lambda _, y, n=trained: (
                n.infer(y).x
            ),
            "pretrained, with `grid`": lambda _, y, n=untrained: n.infer(y).x,
            "LMMSE, the examples' variances": partial(linear, covariance=np.mean(abs(x) ** 2, 0)),
            "LMMSE, their shrunk covariance": partial(
                linear, covariance=shrunk_covariance(x, share)
            ),
            "FISTA": tuned((partial(fista, penalty=p) for p in (0.05, 0.1, 0.2, 0.4)), examples),
        }
        yield from compare(name, problem, solvers)


def mixed(A: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> Problem:
    """The pixels' spectra under white noise at 30 dB. The score is the SRE in dB."""
    y = x @ A.T
    y += rng.normal(0, np.sqrt(np.mean(y**2) / 1e3), y.shape)
    return Problem(A, y, lambda e: 10 * np.log10(np.sum(x**2) / np.sum((e - x) ** 2)))


def non_negative_lasso(A: np.ndarray, y: np.ndarray, penalty: float = 0.0) -> np.ndarray:
    """Exactly, by NNLS: a faint extra row with a far negative target costs `penalty`·Σx."""
    faint = 1e-4
    extended = np.vstack([A, faint * np.ones(A.shape[1])])
    targets = np.pad(y, ((0, 0), (0, 1)), constant_values=-penalty / faint)
    return np.array([nnls(extended, target, maxiter=50 * A.shape[1])[0] for target in targets])


def spectra_rows(library: Path, abundances: Path, seed: int) -> Iterator[Row]:
    rng, A = np.random.default_rng(seed), loadmat(library)["EE"]
    scene = rng.permutation(loadmat(abundances)["XT"].reshape(A.shape[1], -1).T)
    solvers = {
        "**`recover`, positive and joint**": lambda A, y: usbl.recover(A, y, True, positive=True).x,
        "NNLS, told the nine minerals": lambda A, y: non_negative_lasso(A * scene.any(0), y),
    }
    yield from compare("Spectra, the whole scene, SRE", mixed(A, scene, rng), solvers)

    others = np.zeros((PIXELS, A.shape[1]))
    for pixel in others:
        pixel[rng.choice(len(pixel), 4, replace=False)] = rng.dirichlet([0.3] * 4)
    for name, x in {"the scene's pixels": scene[:PIXELS], "four random minerals": others}.items():
        problem = mixed(A, x, rng)
        penalties = (0.003, 0.006, 0.01, 0.015, 0.02, 0.03)
        lassos = (partial(non_negative_lasso, penalty=penalty) for penalty in penalties)
        solvers = {
            "**`recover`, positive**": lambda A, y: usbl.recover(A, y, positive=True).x,
            "non-negative Lasso, at its best here": tuned(
                lassos, problem._replace(score=lambda e, score=problem.score: -score(e))
            ),
            "NNLS": non_negative_lasso,
        }
        yield from compare(f"Spectra, {name} one by one, SRE", problem, solvers)
