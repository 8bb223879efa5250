"""The library beside each field's usual tools, on that field's own data.

    python benchmarks/field_data.py --data FOLDER [--only wifi eva] [--seed 0]

A problem whose files are not in FOLDER is left out. docs/field-data.md says where to get them.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from field import channels, directions, genotypes, imaging, meg, signals
from field.common import Row

import unfolded_sbl as usbl

# A name, its function `rows(*paths, seed)`, and the files that it reads, within the data folder.
PROBLEMS: dict[str, tuple[Callable[..., Iterator[Row]], list[str]]] = {
    "wifi": (channels.wifi_rows, ["wifi-channels/ath_csi_1.dat"]),
    "eva": (channels.eva_rows, []),
    "directions": (directions.rows, []),
    "radar": (directions.radar_rows, ["radar-snapshot/realData_demo.mat"]),
    "genotypes": (genotypes.rows, ["genotypes/N3finemapping.RData"]),
    "slice": (imaging.slice_rows, []),
    "coils": (imaging.coil_rows, ["mri-coils/cartesian_ksp.npy"]),
    "seismic": (imaging.seismic_rows, ["seismic-gather/mobil.npy"]),
    "runs": (signals.run_rows, []),
    "ecg": (signals.ecg_rows, []),
    "photographs": (signals.photograph_rows, []),
    "mimo": (
        signals.mimo_rows,
        [f"mimo-channels/H_16x64_MIMO_CDL_{model}_ULA_test.mat" for model in "ABD"],
    ),
    "spectra": (signals.spectra_rows, ["mineral-spectra/EE.mat", "mineral-spectra/XT.mat"]),
    "meg": (meg.rows, ["meg-auditory/test-ave.fif.gz", "meg-auditory/test-cov.fif.gz"]),
}


def rows(names: list[str], folder: Path, seed: int) -> Iterator[Row]:
    for name in names:
        function, files = PROBLEMS[name]
        paths = [folder / file for file in files]
        if missing := [str(path) for path in paths if not path.is_file()]:
            print(f"{name} is left out: there is no {', '.join(missing)}", file=sys.stderr)
        else:
            yield from function(*paths, seed=seed)


def milliseconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return np.format_float_positional(1e3 * seconds, 2, fractional=False, trim="-")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, default=Path("data"), metavar="FOLDER")
    parser.add_argument(
        "--only", nargs="+", choices=PROBLEMS, metavar="NAME", help=", ".join(PROBLEMS)
    )
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(arguments)

    usbl.recover(np.eye(8), np.eye(8))  # loads and compiles, outside the timings
    print("| problem | method | accuracy | CPU ms per sample |\n|---|---|--:|--:|")
    previous = None
    for row in rows(args.only or list(PROBLEMS), args.data, args.seed):
        title, previous = "" if row.problem == previous else row.problem, row.problem
        print(
            f"| {title} | {row.method} | {row.accuracy} | {milliseconds(row.seconds)} |", flush=True
        )


if __name__ == "__main__":
    main()
