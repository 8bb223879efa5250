"""`recover` beside that of another checkout, in one run, on the coherent problems.

    git worktree add ../release 5c58100
    python benchmarks/against_release.py ../release --data FOLDER

FOLDER is laid out as docs/field-data.md says. Times are wall times, with the factorisation:
the median of five calls, for which the checkouts take turns. OMP_NUM_THREADS sets their threads.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from field import channels
from real_matrices import SAMPLES, cases, db, nmse

# Runs in a process of its own, since two versions of one package cannot share one.
SOLVE = """
import sys, time, numpy as np, unfolded_sbl as usbl
A, y = np.load(sys.argv[1]).values()
usbl.recover(A, y[:2])  # loads and compiles
start = time.perf_counter()
x = usbl.recover(A, y).x
np.savez(sys.argv[1], x, time.perf_counter() - start)
"""

Errors = Callable[[np.ndarray], np.ndarray]  # from an estimate to each sample's NMSE


def solve(checkout: Path, A: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "arrays.npz", A, y)
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        subprocess.run([sys.executable, "-c", SOLVE, file], check=True, env=environment, cwd=folder)
        x, seconds = np.load(file).values()
    return x, float(seconds)


def channel_errors(link: channels.Link, x: np.ndarray) -> np.ndarray:
    truth = link.channels[..., link.scored]
    return nmse(x @ link.whole[link.scored].T, truth.reshape(len(x), -1))


def problems(data: Path, seed: int) -> Iterator[tuple[str, np.ndarray, np.ndarray, Errors]]:
    lead_field = data / "meg-lead-field" / "lead_field_CC120264.npz"
    gaussian = [data / "gaussian-benchmark" / name for name in ("D.mat", "xtest_n500_p10.npy")]
    for name, case in cases(
        argparse.Namespace(lead_field=lead_field, gaussian=gaussian, seed=seed)
    ):
        yield name, case.A, case.y[:SAMPLES], partial(nmse, x=case.x[:SAMPLES])
    wifi = channels.wifi_link(data / "wifi-channels" / "ath_csi_1.dat", 0, slice(0, None, 10))
    for name, link in (("Wi-Fi", wifi), ("EVA", channels.eva_link(0, SAMPLES, 1))):
        y = link.y.reshape(-1, len(link.pilots))
        yield name, link.whole[link.pilots], y, partial(channel_errors, link)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=2024)
    args = parser.parse_args()
    checkouts = Path(__file__).parents[1], args.checkout
    print("| problem | median dB | theirs | mean dB | theirs | ms per sample | times as fast |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for name, A, y, errors in problems(args.data, args.seed):
        runs = [[solve(c, A, y) for c in checkouts] for _ in range(5)]
        ours, theirs = np.median([[seconds for _, seconds in run] for run in runs], 0)
        xs = [x for x, _ in runs[0]]
        scores = [f"{db(average(errors(x))):.1f}" for average in (np.median, np.mean) for x in xs]
        cells = [name, *scores, f"{1e3 * ours / len(y):.1f}", f"{theirs / ours:.1f}"]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
