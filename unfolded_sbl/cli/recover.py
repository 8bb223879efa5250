"""`unfolded-sbl recover`: from a matrix file and a measurement file to x."""

import argparse
import sys
import time
import warnings
from enum import IntEnum
from pathlib import Path

import numpy as np

from unfolded_sbl import Result, Stage, Status, recover
from unfolded_sbl.io import (
    WRITERS,
    atomic_path,
    check_output,
    read_matrix,
    read_samples,
    split_spec,
    write_arrays,
)

PICTURES = (".png", ".pdf", ".svg")


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    inputs = [split_spec(spec)[0] for spec in (args.matrix, args.measurements)]
    check_output(args.out, WRITERS, inputs)
    if args.plot:
        check_output(args.plot, PICTURES, inputs)
    A = read_matrix(args.matrix)
    y = read_samples(args.measurements, len(A), args.layout)
    if y.size == 0:
        raise ValueError(f"{args.measurements} has no samples: its shape is {y.shape}")

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        result = recover(A, y, args.joint, args.noise_variance, progress=True)
    seconds = time.perf_counter() - start
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)

    write_arrays(args.out, result._asdict())
    print(_summary(A, y, result, seconds))
    print(f"Wrote {args.out}: x has shape {result.x.shape}, one sample per row")
    if args.plot:
        # Imported only now, since matplotlib takes a second to load.
        from unfolded_sbl.evaluation.recovery_plot import recovery_figure

        with atomic_path(args.plot) as path:
            recovery_figure(result).savefig(path)
        print(f"Wrote {args.plot}")


def _summary(A: np.ndarray, y: np.ndarray, result: Result, seconds: float) -> str:
    samples = result.status.size
    clear = np.sum(np.abs(result.x) > 3 * np.sqrt(result.variance), axis=-1)
    noise = np.sqrt(np.median(result.noise_variance))
    rms = np.sqrt(np.median(np.mean(np.square(np.abs(y), dtype=float), axis=-1)))
    return (
        f"Recovered {samples} sample{'s' * (samples != 1)} with a {A.shape[0]}×{A.shape[1]} "
        f"matrix in {seconds:.1f} s\n"
        f"  status       {_tally(result.status, Status)}\n"
        f"  answered by  {_tally(result.stage, Stage)}\n"
        f"  non-zeros    {np.median(clear):g} beyond 3 standard deviations (median)\n"
        f"  noise        RMS {noise:.3g}, where y has {rms:.3g} (medians)"
    )


def _tally(codes: np.ndarray, names: type[IntEnum]) -> str:
    counts = zip(*np.unique(codes, return_counts=True))
    return ", ".join(f"{count} {names(code).name}" for code, count in counts)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="unfolded-sbl recover",
        description="Recover a sparse x from y = Ax + w, in any units, with nothing to tune.",
        epilog="Inputs are .npy, .npz, .mat, .pt, .xlsx, .mtx or text, also compressed. "
        "FILE:KEY picks one array, as in lab.mat:s.A.",
    )
    add = parser.add_argument
    add("matrix", metavar="A_FILE", help="the matrix, M by N")
    add("measurements", metavar="Y_FILE", help="samples of M entries, one per row or per column")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="FILE",
        help=".npy, .csv, .tsv or .txt for x alone, one sample per row; "
        ".npz, .mat or .pt for x with its variances, noise level and status",
    )
    add("--joint", action="store_true", help="the samples share one support")
    add("--plot", type=Path, metavar="FILE", help=f"draw x, as {', '.join(PICTURES)}")
    add("--layout", choices=["rows", "columns"], help="of the samples, if Y_FILE is square")
    add("--noise-variance", type=float, metavar="VALUE", help="if known (default: estimated)")
    return parser
