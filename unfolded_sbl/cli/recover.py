"""`unfolded-sbl recover`: from a matrix file and a measurement file to x."""

import argparse
import math
import re
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from unfolded_sbl import recover
from unfolded_sbl.cli.summary import summary
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.io import (
    WRITERS,
    atomic_path,
    check_output,
    read_array,
    read_matrix,
    read_samples,
    split_spec,
    write_arrays,
)
from unfolded_sbl.operators import DCT, Product, Wavelet
from unfolded_sbl.operators.basis import Basis

PICTURES = (".png", ".pdf", ".svg")


def main(argv: list[str]) -> None:
    args = _parser().parse_args(argv)
    specs = (args.matrix, args.measurements, args.noise_covariance, args.groups)
    inputs = [split_spec(spec)[0] for spec in specs if isinstance(spec, str)]
    check_output(args.out, WRITERS, inputs)
    if args.plot:
        check_output(args.plot, PICTURES, inputs)
    A = read_matrix(args.matrix, sparse=True)
    y, N = _measurements(args, A.shape[0]), A.shape[1]
    grid, labels = _grid(args.grid, N), _labels(args.groups, N)
    basis = args.basis and _basis(args, grid or (N,))
    covariance = args.noise_covariance and _flattened(args.noise_covariance, sparse=True)

    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        result = recover(
            Product(A, basis) if basis else A,
            y,
            args.joint,
            args.noise_variance,
            progress=True,
            grid=None if basis else grid,
            groups=labels,
            positive=args.positive,
            real=args.real,
            max_sources=args.max_sources,
            noise_covariance=covariance,
        )
    seconds = time.perf_counter() - start
    for warning in caught:
        print(f"warning: {warning.message}", file=sys.stderr)

    signal = basis(result.x).numpy() if basis else None
    write_arrays(args.out, ({"signal": signal} if basis else {}) | result.everything())
    print(summary(result, y, seconds, labels, whitened=covariance is not None))
    first = "the signal" if basis else "x"
    print(f"Wrote {args.out}: {first} has shape {result.x.shape}, one sample per row")
    if args.plot:
        # Imported only now, since matplotlib takes a second to load.
        from unfolded_sbl.evaluation.recovery_plot import recovery_figure

        shown = signal.reshape(-1, *basis.grid)[0] if signal is not None else None
        with atomic_path(args.plot) as path:
            recovery_figure(result, shown).savefig(path)
        print(f"Wrote {args.plot}")


def _measurements(args: argparse.Namespace, M: int) -> np.ndarray:
    spec, advice = args.measurements, "if measurements are missing, pass --missing"
    try:
        y = read_samples(spec, M, args.layout, missing=args.missing)
    except ValueError as error:
        if not args.missing and _has_gaps(spec, M, args.layout):
            raise ValueError(f"{error}; {advice}") from None
        raise
    if y.size == 0:
        raise ValueError(f"{spec} has no samples: its shape is {y.shape}")
    if not args.missing and np.isnan(y).any():
        row = np.isnan(y).any(-1).argmax()
        raise ValueError(f"row {row} of y must be finite, but {spec} has NaN there; {advice}")
    return y


def _has_gaps(spec: str, M: int, layout: Any) -> bool:
    if split_spec(spec)[0].is_file():  # a pipe cannot be read again
        with suppress(ValueError):
            return np.ma.is_masked(read_samples(spec, M, layout, missing=True))
    return False


def _grid(words: list[str] | None, N: int) -> tuple[int, ...] | None:
    if words is None:
        return None
    text = " ".join(words)
    if not re.fullmatch(r"\d+([ ,x×]+\d+)*", text):
        raise ValueError(f"--grid is {text!r}; give its sides, as in --grid 16 64")
    grid = tuple(map(int, re.findall(r"\d+", text)))
    if math.prod(grid) != N:
        raise ValueError(f"--grid {text} has {math.prod(grid)} entries, but A has {N} columns")
    return grid


def _labels(groups: int | str | None, N: int) -> np.ndarray | None:
    if isinstance(groups, str):
        return _flattened(groups)
    numbers = Structure.of(N, groups=groups).groups
    return None if numbers is None else numbers.numpy()


def _flattened(spec: str, sparse: bool = False) -> Any:
    """A single row or column is a vector, which text and MATLAB cannot say otherwise."""
    array = read_array(spec, sparse=sparse)
    if array.ndim != 2 or min(array.shape) != 1:
        return array
    return (array if isinstance(array, np.ndarray) else array.toarray()).ravel()


def _basis(args: argparse.Namespace, shape: tuple[int, ...]) -> Basis:
    if args.positive:
        raise ValueError(
            "--positive with --basis would hold the coefficients above zero, and not the signal; "
            "leave one of them out"
        )
    name = args.basis.lower()
    if name == "dct":
        return DCT(shape)
    try:
        return Wavelet(shape) if name == "wavelet" else Wavelet(shape, name)
    except (ValueError, ImportError) as error:
        raise ValueError(f"--basis takes dct or a wavelet, and {error}") from None


def _length_or_file(text: str) -> int | str:
    return int(text) if re.fullmatch(r"[-+]?\d+", text) else text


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
        ".npz, .mat or .pt for x with its variances, probabilities, noise level and status",
    )
    add("--plot", type=Path, metavar="FILE", help=f"draw x, as {', '.join(PICTURES)}")
    add("--layout", choices=["rows", "columns"], help="of the samples, if Y_FILE is square")

    add = parser.add_argument_group("what you know about x").add_argument
    add("--joint", action="store_true", help="the samples share one support")
    add("--grid", nargs="+", metavar="SIDE", help="its shape, if neighbours may be alike")
    add(
        "--groups",
        type=_length_or_file,
        metavar="LENGTH|FILE",
        help="runs of this length, or entries with the same number in FILE, are zero together",
    )
    add("--positive", action="store_true", help="no entry is negative")
    add("--real", action="store_true", help="it is real although A or y is complex")
    add("--max-sources", type=int, metavar="COUNT", help="of non-zero entries, or groups")
    add(
        "--basis",
        metavar="NAME",
        help="A measures a signal, in the shape of --grid, that is sparse in this basis: dct, or "
        "a wavelet such as haar or db4. --out then holds the signal, and x is its coefficients",
    )

    add = parser.add_argument_group("what you know about the noise").add_argument
    # --noise was short for this flag while there was only one.
    add("--noise-variance", "--noise", type=float, metavar="VALUE", help="default: estimated")
    add("--noise-covariance", metavar="FILE", help="M variances, or M by M; up to a factor")
    add("--missing", action="store_true", help="empty cells and NaN in Y_FILE were not measured")
    return parser
