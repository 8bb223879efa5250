"""`recover` on a sparse matrix of up to a million columns: accuracy, time and memory.

    python benchmarks/large_sparse.py

A is N/5 by N with 8 Gaussian entries a column, 2 % of x is non-zero, and the SNR is 40 dB.
"""

import argparse
import resource
import sys
import time

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import unfolded_sbl as usbl

PER_COLUMN, DENSITY, SNR = 8, 0.02, 40
DRAWS = 8  # of the noise, for the oracle's expected error


def measure(N: int, rng: np.random.Generator) -> tuple[float, float, int, float]:
    """The NMSE of `recover` and of least squares on the support, the layers, and the seconds."""
    M, count = N // 5, PER_COLUMN * N
    entries = rng.normal(size=count), rng.integers(M, size=count), PER_COLUMN * np.arange(N + 1)
    A = scipy.sparse.csc_array(entries, (M, N))
    x = rng.normal(size=N) * (rng.random(N) < DENSITY)
    deviation = (A @ x).std() * 10 ** (-SNR / 20)
    y = A @ x + deviation * rng.normal(size=M)

    start = time.process_time()
    result = usbl.recover(A, y)
    seconds = time.process_time() - start

    columns, noises = A[:, x != 0], deviation * rng.normal(size=(DRAWS, M))
    oracle = np.mean([np.sum(scipy.sparse.linalg.lsqr(columns, w)[0] ** 2) for w in noises])
    ours, best = 10 * np.log10(np.array([np.sum((result.x - x) ** 2), oracle]) / np.sum(x**2))
    return ours, best, int(result.iterations), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--columns", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()

    rng = np.random.default_rng(args.seed)
    measure(20_000, rng)  # loads the weights, outside the timings
    print("| A | NMSE, dB | oracle | layers | CPU s | peak GB |\n|---|--:|--:|--:|--:|--:|")
    for N in sorted(args.columns):
        ours, best, layers, seconds = measure(N, rng)
        unit = 1 if sys.platform == "darwin" else 1024
        peak = unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
        cost = f"{layers} | {seconds:.1f} | {peak:.2f}"
        print(f"| {N // 5:,}×{N:,} | {ours:.1f} | {best:.1f} | {cost} |")


if __name__ == "__main__":
    main()
