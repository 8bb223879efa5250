"""The measurements as numbers: a CSV row for each point, and tables to judge the claims by."""

import csv
from collections.abc import Collection, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from unfolded_sbl.evaluation.reproduction.plan import FIGURES, METHODS
from unfolded_sbl.evaluation.reproduction.sweep import Measurement, Measurements
from unfolded_sbl.evaluation.scores import decibels
from unfolded_sbl.io import atomic_path
from unfolded_sbl.synthetic import FAMILIES

CLOSE = 3  # dB


class Point(NamedTuple):
    """One method at one point of a figure. Minima and maxima are over the matrices."""

    nmse_db: float
    nmse_db_min: float
    nmse_db_max: float
    seconds: float  # for all of a matrix's signals, set-up included
    seconds_min: float
    seconds_max: float
    solve_seconds: float
    iterations: float
    signals: int
    diverged: int

    @classmethod
    def of(cls, matrices: list[Measurement]) -> "Point":
        errors = [error for each in matrices for error in each.errors]
        nmses = [decibels(fmean(each.errors)) for each in matrices]
        seconds = [each.setup_seconds + each.solve_seconds for each in matrices]
        return cls(
            nmse_db=decibels(fmean(errors)),
            nmse_db_min=min(nmses),
            nmse_db_max=max(nmses),
            seconds=fmean(seconds),
            seconds_min=min(seconds),
            seconds_max=max(seconds),
            solve_seconds=fmean(each.solve_seconds for each in matrices),
            iterations=fmean(each.iterations for each in matrices),
            signals=len(errors),
            diverged=sum(each.diverged for each in matrices),
        )


# By method, then parameter value.
Curves = dict[str, dict[float, Point]]


def summarise(measurements: Measurements) -> dict[str, Curves]:
    return {
        figure: {
            method: {value: Point.of(matrices) for value, matrices in curve.items()}
            for method, curve in curves.items()
        }
        for figure, curves in measurements.items()
    }


def write_csv(path: Path, figures: dict[str, Curves]) -> None:
    with atomic_path(path) as temporary, temporary.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["figure", "family", "density", "parameter", "method", *Point._fields])
        for name, curves in figures.items():
            for method, curve in curves.items():
                setting = (name, FIGURES[name].family, FIGURES[name].density)
                writer.writerows((*setting, value, method, *curve[value]) for value in curve)


def report(figures: dict[str, Curves]) -> str:
    """Markdown tables of NMSE, of the distance to the oracle, and of run time."""
    rows = {
        _point_name(name, value): {method: curve[value] for method, curve in curves.items()}
        for name, curves in figures.items()
        if not FIGURES[name].timed
        for value in next(iter(curves.values()))
    }
    tables = [_nmse_table(rows), _gap_table(list(rows.values()))] if rows else []
    tables += [_time_table(curves) for name, curves in figures.items() if FIGURES[name].timed]
    return "\n".join(filter(None, tables))


def _point_name(figure: str, value: float) -> str:
    family, _, density, _ = FIGURES[figure]
    return f"{FAMILIES[family].symbol} = {value:g}, ρ = {density}"


def _nmse_table(rows: dict[str, dict[str, Point]]) -> str:
    def cell(point: Point | None) -> str:
        return "" if point is None else f"{point.nmse_db:z.1f}" + "*" * bool(point.diverged)

    methods = _methods_in(rows.values())
    return _table(
        "NMSE in dB. * marks a point where signals diverged; each counts as 0 dB.",
        ["Point", *(METHODS[method].label for method in methods)],
        [[name, *(cell(row.get(method)) for method in methods)] for name, row in rows.items()],
    )


def _methods_in(rows: Collection[dict[str, Point]]) -> list[str]:
    return [method for method in METHODS if any(method in row for row in rows)]


def _gap_table(rows: list[dict[str, Point]]) -> str:
    if "oracle" not in rows[0]:
        return ""
    body = []
    for method in (method for method in _methods_in(rows) if method != "oracle"):
        pairs = [(row[method], row["oracle"]) for row in rows if method in row]
        gaps = [point.nmse_db - oracle.nmse_db for point, oracle in pairs]
        close = f"{sum(gap <= CLOSE for gap in gaps)} of {len(gaps)}"
        diverged = sum(point.diverged for point, _ in pairs)
        signals = sum(point.signals for point, _ in pairs)
        spread = [f"{statistic(gaps):z.1f}" for statistic in (min, median, max)]
        body.append([METHODS[method].label, *spread, close, f"{diverged} of {signals}"])
    return _table(
        "Distance above the oracle in dB, over all points.",
        ["Method", "Least", "Median", "Most", f"Points within {CLOSE} dB", "Signals diverged"],
        body,
    )


def _time_table(curves: Curves) -> str:
    body = [
        [METHODS[method].label, *(_seconds(point) for point in curve.values())]
        for method, curve in curves.items()
    ]
    for ours in (method for method in ("utamp-sbl", "network") if method in curves):
        for theirs in (method for method in ("ggamp", "ggamp-3x") if method in curves):
            ratios = [
                f"{slow.seconds / fast.seconds:.1f}× ({slow.seconds / fast.solve_seconds:.0f}×)"
                for slow, fast in zip(curves[theirs].values(), curves[ours].values())
            ]
            body.append([f"{METHODS[theirs].label} ÷ {METHODS[ours].label}", *ratios])
    return _table(
        "Seconds for one signal on a new matrix. In brackets: once the SVD is known.",
        ["Method", *(f"κ = {value:g}" for value in next(iter(curves.values())))],
        body,
    )


def _seconds(point: Point) -> str:
    whole, solve = f"{point.seconds:.3f}", f"{point.solve_seconds:.3f}"
    return whole if point.seconds - point.solve_seconds < 1e-3 else f"{whole} ({solve})"


def _table(caption: str, header: list[str], body: Sequence[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(header, *body)]
    lines = [
        "| " + " | ".join(cell.ljust(width) for cell, width in zip(row, widths)) + " |"
        for row in (header, ["-" * width for width in widths], *body)
    ]
    return "\n".join([caption, "", *lines, ""])
