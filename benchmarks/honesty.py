"""Whether `recover` knows its own error, and whether `SBLRegressor` keeps up with least squares.

python benchmarks/honesty.py variance tables probability
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

import unfolded_sbl as usbl
from unfolded_sbl.sklearn import SBLRegressor
from unfolded_sbl.synthetic import draw_mix, make_matrix, make_signals, measure, random_stream


def variance(args: argparse.Namespace) -> None:
    """The training mix, with each signal's SNR drawn again from −10 dB up."""
    ratios: dict[str, list[torch.Tensor]] = {"recover": [], "infer": []}
    levels = []
    while sum(map(len, levels)) < args.samples:
        rng = random_stream(args.seed, "test", len(levels))
        A, x, *_ = draw_mix(rng)
        levels.append(snr := rng.uniform(-10, 65, len(x)))
        A, x, y, _ = measure(rng, A, x, snr).single()
        operator = usbl.operators.Dense(A)
        results = {"infer": usbl.UnfoldedSBL.pretrained(operator, 32).infer(y, joint=True)}
        results["recover"] = usbl.recover(operator, y, joint=True)
        for name, result in results.items():
            error = (result.x - x).abs().square().sum((1, 2))
            ratios[name].append(error / result.variance.sum((1, 2)))
    snr = np.concatenate(levels)
    print("| solver | SNR | signals | median ratio | within 2× | over 10× | over 100× |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, parts in ratios.items():
        for low, high in ((-10, 5), (5, 20), (20, 65), (-10, 65)):
            ratio = torch.cat(parts).numpy()[(low <= snr) & (snr < high)]
            print(
                f"| `{name}` | {low} to {high} dB | {len(ratio):,} | {np.median(ratio):.2f} "
                f"| {np.mean(abs(np.log2(ratio)) < 1):.0%} | {np.mean(ratio > 10):.2%} "
                f"| {np.mean(~(ratio <= 100)):.2%} |"
            )


def table(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Features, the true mean and a noisy target. The second half of the rows is for scoring."""
    rows = 2 * int(rng.integers(120, 600))
    plain = rng.normal(size=(rows, int(rng.integers(2, 12))))
    weights = rng.normal(size=plain.shape[1]) * (rng.random(plain.shape[1]) < rng.uniform(0.3, 1))
    truth = plain @ weights + 10 ** rng.uniform(0, 8)
    blocks = [plain * 10 ** rng.uniform(-3, 3, plain.shape[1])]
    blocks[0] += blocks[0].std(0) * 10 ** rng.uniform(0, 7) * rng.integers(2)
    if rng.random() < 0.5:  # raw powers of something like a year
        centre, degree, t = 10 ** rng.uniform(0, 2.3), rng.integers(2, 5), rng.uniform(-1, 1, rows)
        blocks.append(np.vander(centre + t, degree + 1)[:, :-1])
        truth += np.polynomial.chebyshev.chebval(t, rng.normal(size=degree + 1))
    if rng.random() < 0.5:
        levels = int(rng.integers(3, 12))
        blocks.append(np.eye(levels)[rng.permutation(rows) % levels])
        truth += blocks[-1] @ (rng.normal(size=levels) * (rng.random(levels) < 0.7))
    if rng.random() < 0.5:  # a near copy, whose difference may matter
        difference = rng.normal(size=rows)
        blocks.append(plain[:, :1] + 10 ** rng.uniform(-8, -2) * difference[:, None])
        truth += difference * rng.normal() * rng.integers(2)
    return np.hstack(blocks), truth, truth + 10 ** rng.uniform(-3, 0) * rng.normal(size=rows)


def tables(args: argparse.Namespace) -> None:
    losses = []
    for number in range(200):
        X, truth, y = table(random_stream(args.seed, "test", number))
        fitted, scored = slice(len(X) // 2), slice(len(X) // 2, None)
        ours = SBLRegressor().fit(X[fitted], y[fitted]).predict(X[scored])
        # At its best: centred, and on columns of one size.
        Z = (X - X[fitted].mean(0)) / X[fitted].std(0)
        peer = Z[scored] @ np.linalg.lstsq(Z[fitted], y[fitted] - y[fitted].mean(), 1e-13)[0]
        peer += y[fitted].mean()
        errors = [[np.mean((p - t[scored]) ** 2) for p in (ours, peer)] for t in (y, truth)]
        losses.append([10 * np.log10(a / b) for a, b in errors])
    for name, loss in zip(("new noisy targets", "the true mean"), np.transpose(losses)):
        print(
            f"Against least squares, on {name}: median {np.median(loss):+.2f} dB, worst "
            f"{loss.max():+.2f}, {np.sum(loss > 3)} of {len(loss)} more than 3 dB behind"
        )


def probability(args: argparse.Namespace) -> None:
    """In each of five bins, the share of true non-zeros less the mean probability."""
    rng = random_stream(args.seed, "test")
    matrices = {
        "i.i.d., 100×200": (make_matrix(rng, "iid", (100, 200)), 10),
        "array, 32×128": (make_matrix(rng, "array", (32, 128), is_complex=True), 4),
        "blur, 128×128": (make_matrix(rng, "blur", (128, 128)), 6),
    }
    if args.data:
        from field.genotypes import given_trait

        A = given_trait(args.data / "genotypes" / "N3finemapping.RData", 0).A
        matrices["genotypes"] = (torch.as_tensor(A).double(), 3)
    print("| matrix | solver | 0–0.2 | 0.2–0.4 | 0.4–0.6 | 0.6–0.8 | 0.8–1 |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, (A, count) in matrices.items():
        size, N = args.samples // 25, A.shape[1]
        x = make_signals(rng, (size, N), count / N, is_complex=A.is_complex())
        y = measure(rng, A, x, rng.uniform(0, 30, size)).y
        results = {"recover": usbl.recover(A, y), "infer": usbl.UnfoldedSBL.pretrained(A).infer(y)}
        for solver, result in results.items():
            bins = (5 * result.probability).long().clamp(max=4)
            gaps = [((x != 0).double() - result.probability)[bins == i].mean() for i in range(5)]
            print(f"| {name} | `{solver}` |", *(f"{gap:+.2f} |" for gap in gaps), flush=True)


CHECKS: dict[str, Callable[[argparse.Namespace], None]] = {
    "variance": variance,
    "tables": tables,
    "probability": probability,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--data", type=Path, help="as for field_data.py, for the genotypes")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", r"\d+ of \d+ samples diverged")  # their variance counts too
    for check in args.checks:
        CHECKS[check](args)


if __name__ == "__main__":
    main()
