"""Run the paper's experiments. Each measurement has its own file, so a rerun fills the gaps."""

import json
import time
import warnings
import zlib
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tqdm import tqdm

from unfolded_sbl.evaluation.reproduction.plan import FIGURES, METHODS, SNR, Plan, Trial
from unfolded_sbl.evaluation.scenario import nmse
from unfolded_sbl.io import atomic_path
from unfolded_sbl.result import Status
from unfolded_sbl.synthetic import Samples, make_matrix, make_signals, measure, random_stream


class Measurement(NamedTuple):
    """One method on one matrix."""

    errors: list[float]  # ‖x̂ − x‖² / ‖x‖² of each signal
    diverged: int
    iterations: float  # the mean over signals
    setup_seconds: float  # what depends on A alone, such as the SVD
    solve_seconds: float


# By figure, then method, then parameter value: one measurement for each matrix.
Curve = dict[float, list[Measurement]]
Measurements = dict[str, dict[str, Curve]]


def sweep(plan: Plan, folder: Path, redo: Collection[str] = ()) -> Measurements:
    """Measure what `folder` lacks, and afresh the figures and methods named in `redo`."""
    paths = {
        (trial, method): _path(folder, plan, trial, method)
        for trial in plan.trials()
        for method in plan.methods_in(trial.figure)
    }
    for (trial, method), path in paths.items():
        if trial.figure in redo or method in redo:
            path.unlink(missing_ok=True)
    found = {job: stored for job, path in paths.items() if (stored := _load(path))}

    missing = [job for job in paths if job not in found]
    warmed_up: set[str] = set()
    drawn = None
    for trial, method in (bar := tqdm(missing, total=len(paths), initial=len(found), unit="run")):
        bar.set_description(f"{trial.figure} at {trial.value:g}")
        if trial != drawn:
            drawn, data = trial, draw(plan, trial)
        if FIGURES[trial.figure].timed and method not in warmed_up:
            # A first call may compile or load code, which is not the algorithm's time.
            _measure(method, draw(replace(plan, shape=(16, 20)), trial._replace(value=1)))
            warmed_up.add(method)
        found[trial, method] = _measure(method, data)
        with atomic_path(paths[trial, method]) as path:
            path.write_text(json.dumps(found[trial, method]._asdict()))

    measurements: Measurements = {}
    for trial, method in paths:
        curve = measurements.setdefault(trial.figure, {}).setdefault(method, {})
        curve.setdefault(trial.value, []).append(found[trial, method])
    return measurements


def draw(plan: Plan, trial: Trial) -> Samples:
    """The trial's problem, in single precision. It does not depend on what else is run."""
    figure = FIGURES[trial.figure]
    point = zlib.crc32(f"{trial.figure} {trial.value:g}".encode())
    rng = random_stream(plan.seed, "test", point, trial.matrix)
    A = make_matrix(rng, figure.family, plan.shape, trial.value)
    x = make_signals(rng, (plan.signals_in(trial.figure), plan.shape[1]), figure.density)
    return measure(rng, A, x, SNR).single()


def _measure(method: str, data: Samples) -> Measurement:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* samples diverged")  # counted below instead
        start = time.perf_counter()
        solve = METHODS[method].prepare(data)
        prepared = time.perf_counter()
        result = solve()
        solved = time.perf_counter()
    return Measurement(
        errors=nmse(result.x[:, None], data.x[:, None]).tolist(),
        diverged=int((result.status == Status.DIVERGED).sum()),
        iterations=float(result.iterations.double().mean()),
        setup_seconds=prepared - start,
        solve_seconds=solved - prepared,
    )


def _path(folder: Path, plan: Plan, trial: Trial, method: str) -> Path:
    """The name holds every setting that shapes the problem, so other flags never reuse it."""
    setting = f"{plan.shape[0]}x{plan.shape[1]}-{plan.signals_in(trial.figure)}-seed{plan.seed}"
    return folder / setting / trial.figure / f"{trial.value:g}-matrix{trial.matrix}-{method}.json"


def _load(path: Path) -> Measurement | None:
    try:
        return Measurement(**json.loads(path.read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        return None
