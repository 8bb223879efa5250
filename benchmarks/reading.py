"""How long a large CSV file takes to read, against `numpy.loadtxt` in the same run."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from unfolded_sbl.io import read_array

BYTES_A_NUMBER = 25.5  # as `savetxt` writes them


def timed(read: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    start = time.process_time()
    return read(), time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=float, default=100)
    entries = int(parser.parse_args().megabytes * 1e6 / BYTES_A_NUMBER)
    print("| shape | `loadtxt`, s | `read_array`, s | ratio |\n|---|--:|--:|--:|")
    for columns in (1, 20, 2000, entries // 40):
        table = np.random.default_rng(0).normal(size=(entries // columns, columns))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "A.csv")
            np.savetxt(path, table, delimiter=",")
            _, theirs = timed(partial(np.loadtxt, path, delimiter=","))
            found, ours = timed(partial(read_array, path))
        np.testing.assert_array_equal(found, table)
        print(f"| {len(table)}×{columns} | {theirs:.2f} | {ours:.2f} | {ours / theirs:.2f} |")


if __name__ == "__main__":
    main()
