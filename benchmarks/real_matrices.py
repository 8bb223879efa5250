"""`recover` beside the oracle and four peers, on matrices that people really have.

    python benchmarks/real_matrices.py --lead-field lead_field_CC120264.npz \\
        --gaussian D.mat xtest_n500_p10.npy --radar realData_demo.mat

A problem whose file is not given is left out. docs/recover.md says where to get the files.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pywt
from field.common import layers_alone, timed
from scipy.linalg import circulant
from skglm import Lasso, MCPRegression
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ARDRegression, LassoCV, orthogonal_mp

import unfolded_sbl as usbl
from unfolded_sbl.io import read_array
from unfolded_sbl.synthetic import make_matrix

SAMPLES = 100
TUNING_SAMPLES = 5  # drawn apart from the rest; skglm's penalty is tuned on their true x


class Case(NamedTuple):
    A: np.ndarray
    x: np.ndarray
    y: np.ndarray
    noise_variance: np.ndarray

    def select(self, rows: slice | int) -> "Case":
        return Case(self.A, self.x[rows], self.y[rows], self.noise_variance[rows])


Solver = Callable[[Case], np.ndarray]


def normal(rng: np.random.Generator, shape: tuple[int, ...], is_complex: bool) -> np.ndarray:
    draws = rng.standard_normal(shape)
    return (draws + 1j * rng.standard_normal(shape)) / np.sqrt(2) if is_complex else draws


def measure(rng: np.random.Generator, A: np.ndarray, x: np.ndarray, snr: float) -> Case:
    clean = x @ A.T
    power = np.mean(abs(clean) ** 2, axis=tuple(range(1, x.ndim)), keepdims=True)
    noise_variance = power * 10 ** (-snr / 10)
    noise = np.sqrt(noise_variance) * normal(rng, clean.shape, np.iscomplexobj(A))
    return Case(A, x, clean + noise, noise_variance[..., 0])


def spikes(rng: np.random.Generator, A: np.ndarray, count: int, gap: int = 1) -> np.ndarray:
    """Gaussian non-zeros at least `gap` steps apart, around the circle too."""
    x = np.zeros((SAMPLES + TUNING_SAMPLES, A.shape[1]), A.dtype)
    for row in x:
        places = np.sort(rng.choice(len(row) - count * (gap - 1), count, replace=False))
        row[places + (gap - 1) * np.arange(count)] = normal(rng, (count,), np.iscomplexobj(A))
    return x


def steering(elements: int, angles: int) -> np.ndarray:
    """Phases count from the middle of the array, which suits the real-valued peers best."""
    positions = np.arange(elements) - (elements - 1) / 2
    return np.exp(1j * np.pi * np.outer(positions, np.linspace(-1, 1, angles, False)))


def spectra(rng: np.random.Generator, bands: int, count: int) -> np.ndarray:
    """All-positive, nearly parallel columns: five Gaussian bands on a common baseline."""
    offsets = np.linspace(0, 1, bands)[:, None, None] - rng.random((count, 5))
    shapes = np.exp(-0.5 * (offsets / rng.uniform(0.02, 0.15, (count, 5))) ** 2)
    return 0.5 + (rng.random((count, 5)) * shapes).sum(-1)


def cases(args: argparse.Namespace) -> Iterator[tuple[str, Case]]:
    def sparse(A: np.ndarray, count: int, snr: float, gap: int = 1) -> Case:
        rng = np.random.default_rng(args.seed)
        return measure(rng, A, spikes(rng, A, count, gap), snr)

    if args.lead_field:
        lead_field = read_array(f"{args.lead_field}:lead_field").astype(float)
        yield "MEG lead field, 5, 30 dB", sparse(lead_field, 5, 30)
    yield "64×256 array, 5, 30 dB", sparse(steering(64, 256), 5, 30, gap=4)
    lag = np.minimum(np.arange(256), 256 - np.arange(256))
    yield "Gaussian blur, 10, 40 dB", sparse(circulant(np.exp(-(lag**2) / 8)), 10, 40, gap=3)
    ricker = (1 - lag**2 / 9) * np.exp(-(lag**2) / 18)
    yield "Ricker wavelet, 10, 40 dB", sparse(circulant(ricker), 10, 40, gap=3)
    library = spectra(np.random.default_rng(args.seed), 200, 400)
    yield "200×400 spectra, 4, 40 dB", sparse(library, 4, 40)
    if args.gaussian:
        yield "250×500 benchmark, 40 dB", gaussian(args).select(slice(SAMPLES + TUNING_SAMPLES))


def gaussian(args: argparse.Namespace) -> Case:
    A, x = read_array(f"{args.gaussian[0]}:D"), read_array(args.gaussian[1]).T
    return measure(np.random.default_rng(args.seed), A.astype(float), x.astype(float), 40)


def nmse(estimate: np.ndarray, x: np.ndarray) -> np.ndarray:
    axes = tuple(range(1, x.ndim))
    return np.sum(abs(estimate - x) ** 2, axes) / np.sum(abs(x) ** 2, axes)


def db(ratio: float) -> float:
    return 10 * np.log10(ratio)


def exact_supports(estimate: np.ndarray, x: np.ndarray) -> float:
    """The share of samples whose true non-zeros are all larger than every other entry."""
    weakest = np.where(x != 0, abs(estimate), np.inf).min(-1)
    return np.mean(weakest > np.where(x != 0, 0, abs(estimate)).max(-1))


def oracle(case: Case) -> np.ndarray:
    return usbl.baselines.support_oracle(case.A, case.y, case.x != 0, case.noise_variance).x


def peer(fit: Callable[[np.ndarray, np.ndarray, float], np.ndarray]) -> Solver:
    """A real-valued solver of one sample, given unit-norm columns and a `y` of norm 3.

    ARDRegression prunes at a fixed size, and does best at about this scale.
    """

    def solve(case: Case) -> np.ndarray:
        A, y, noise_variance = case.A, case.y, case.noise_variance.ravel()
        if is_complex := np.iscomplexobj(A):
            A, y = np.block([[A.real, -A.imag], [A.imag, A.real]]), np.hstack([y.real, y.imag])
            noise_variance = noise_variance / 2
        norms, scales = np.linalg.norm(A, axis=0), np.linalg.norm(y, axis=-1) / 3
        A = np.asfortranarray(A / norms)
        x = np.array([s * fit(A, b / s, v / s**2) for b, v, s in zip(y, noise_variance, scales)])
        real, *imaginary = np.split(x / norms, 1 + is_complex, -1)
        return real + 1j * imaginary[0] if is_complex else real

    return solve


def tuned_skglm(tuning: Case) -> Solver:
    """Lasso or MCP, at the multiple of the noise level that does best on the tuning samples."""

    def solver(model: type, level: float) -> Solver:
        def fit(A: np.ndarray, y: np.ndarray, noise_variance: float) -> np.ndarray:
            alpha = level * np.sqrt(noise_variance / len(A))
            gain = np.sqrt(len(A))  # skglm's penalties expect columns of unit power
            return gain * model(alpha, fit_intercept=False).fit(gain * A, y).coef_

        return peer(fit)

    solvers = [solver(model, level) for model in (Lasso, MCPRegression) for level in (1, 3, 9)]
    return min(solvers, key=lambda solve: np.median(nmse(solve(tuning), tuning.x)))


def compare(name: str, case: Case, seconds: float) -> None:
    tuning, case = case.select(slice(SAMPLES, None)), case.select(slice(SAMPLES))
    peers = {
        "OMP, noise known": peer(lambda A, y, noise: orthogonal_mp(A, y, tol=noise * len(A))),
        "LassoCV": peer(lambda A, y, _: LassoCV(fit_intercept=False, cv=3).fit(A, y).coef_),
        "ARDRegression": peer(lambda A, y, _: ARDRegression(fit_intercept=False).fit(A, y).coef_),
        "skglm, tuned": tuned_skglm(tuning),
    }

    def report(solver: str, estimate: np.ndarray, elapsed: float) -> None:
        count, title = len(estimate), name if solver == "oracle" else ""
        errors, exact = nmse(estimate, case.x[:count]), exact_supports(estimate, case.x[:count])
        print(
            f"| {title} | {solver} | {count} | {db(np.median(errors)):.1f} "
            f"| {db(errors.mean()):.1f} | {exact:.0%} | {1e3 * elapsed / count:,.1f} |",
            flush=True,
        )

    report("oracle", *timed(oracle, case))
    usbl.recover(case.A, tuning.y[:1])  # loads and compiles
    report("**recover**", *timed(lambda: usbl.recover(case.A, case.y).x))
    report("**`pretrained(A, 16)`**", *timed(layers_alone, case.A, case.y))
    for solver, solve in peers.items():
        parts, elapsed = [], 0.0
        while len(parts) < SAMPLES and elapsed < seconds:
            part, spent = timed(solve, case.select(slice(len(parts), len(parts) + 1)))
            parts, elapsed = [*parts, part], elapsed + spent
        report(solver, np.vstack(parts), elapsed)


def overhead(case: Case) -> None:
    A, y = usbl.operators.Dense(case.A.astype("float32")), case.y.astype("float32")
    network = usbl.UnfoldedSBL.pretrained(A, 32)
    result = usbl.recover(A, y)
    calls = (lambda: usbl.recover(A, y).x, lambda: network.infer(y).x)
    ours, alone = np.min([[timed(call)[1] for call in calls] for _ in range(5)], axis=0)
    print(
        f"Benchmark, all {len(y)} signals, float32: {db(nmse(result.x, case.x).mean()):.2f} dB, "
        f"{np.count_nonzero(result.stage)} fell back, "
        f"{ours / alone:.2f}× the 32-layer network's time"
    )


def radar(path: str) -> None:
    sizes = abs(usbl.recover(steering(86, 344), read_array(f"{path}:bv_final").ravel()).x)
    peaks = (sizes >= np.roll(sizes, 1)) & (sizes >= np.roll(sizes, -1))
    first, second, third = np.argsort(-sizes * peaks)[:3]
    angles = np.degrees(np.arcsin(np.linspace(-1, 1, 344, False)))
    print(
        f"Radar: the highest peaks are at {angles[first]:.1f}° and {angles[second]:.1f}°; "
        f"the next is {db((sizes[second] / sizes[third]) ** 2):.1f} dB below the second, "
        f"and the third-largest entry {db((sizes[second] / np.sort(sizes)[-3]) ** 2):.1f} dB"
    )


def ecg(rng: np.random.Generator, matrices: int = 10) -> None:
    signal = pywt.data.ecg().astype(float)[None]
    analysis = np.vstack(pywt.wavedec(np.eye(1024), "db4", "periodization", axis=0))
    errors = []
    for _ in range(matrices):
        case = measure(rng, rng.standard_normal((400, 1024)), signal, 40)
        errors.append(nmse(usbl.recover(case.A @ analysis.T, case.y).x @ analysis, signal))
    print(f"ECG, 400 measurements, {matrices} matrices: {db(np.mean(errors)):.1f} dB")


def joint(rng: np.random.Generator) -> None:
    A = make_matrix(rng, "ill_conditioned", (100, 500), 10).numpy()
    support = spikes(rng, A, 45)[:SAMPLES, None] != 0
    case = measure(rng, A, support * rng.standard_normal((SAMPLES, 8, 500)), 40)
    ours, best = usbl.recover(A, case.y, joint=True).x, oracle(case)
    print(
        f"Joint, 100×500, κ = 10, 45 non-zeros, L = 8: {db(nmse(ours, case.x).mean()):.1f} dB, "
        f"oracle {db(nmse(best, case.x).mean()):.1f} dB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--lead-field", metavar="NPZ")
    parser.add_argument("--gaussian", nargs=2, metavar=("MAT", "NPY"))
    parser.add_argument("--radar", metavar="MAT")
    parser.add_argument(
        "--seconds", type=float, default=4, help="a peer starts no new sample after this long"
    )
    parser.add_argument("--seed", type=int, default=2024)
    args = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)

    print("| problem | solver | samples | median dB | mean dB | exact supports | ms per sample |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, case in cases(args):
        compare(name, case, args.seconds)
    print()
    if args.gaussian:
        overhead(gaussian(args))
    if args.radar:
        radar(args.radar)
    ecg(np.random.default_rng(args.seed))
    joint(np.random.default_rng(args.seed))


if __name__ == "__main__":
    main()
