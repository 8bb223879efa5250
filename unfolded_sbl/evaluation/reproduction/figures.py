"""The paper's figures, as PNG files and in TensorBoard."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from unfolded_sbl.evaluation.reproduction.plan import FIGURES, METHODS, SNR, Plan
from unfolded_sbl.evaluation.reproduction.tables import Curves, Point
from unfolded_sbl.io import atomic_path
from unfolded_sbl.synthetic import FAMILIES

# Colour-blind safe, and told apart in print by their markers. The other ε rules are not drawn.
STYLES = {
    "oracle": ("black", "--"),
    "ggamp": ("#E69F00", "v-"),
    "ggamp-3x": ("#D55E00", "^-"),
    "ggamp-3x-patient": ("#CC79A7", "^:"),
    "utamp-sbl": ("#0072B2", "o-"),
    "network": ("#009E73", "s-"),
}
AXES = {
    "ill_conditioned": ("Condition number", "log"),
    "correlated": ("Correlation", "linear"),
    "nonzero_mean": ("Mean", "log"),
    "low_rank": ("Rank ratio", "linear"),
}
EVENT_SUFFIX = ".reproduce"


def plot(name: str, curves: Curves, plan: Plan) -> Figure:
    """One of the paper's figures. Error bars run from the best matrix to the worst."""
    family, _, density, timed = FIGURES[name]
    figure = Figure(figsize=(5, 4), layout="constrained")
    axes = figure.subplots()
    drawn = {method: curve for method, curve in curves.items() if method in STYLES}
    for method, curve in drawn.items():
        mean, least, most = np.transpose([_heights(point, timed) for point in curve.values()])
        bars = np.abs([mean - least, most - mean])
        colour, line = STYLES[method]
        label = METHODS[method].label
        on_top = method == "oracle"  # or the network's curve would hide it
        style: dict[str, Any] = {"color": colour, "ms": 4, "capsize": 2, "zorder": 2 + on_top}
        axes.errorbar(list(curve), mean, bars, fmt=line, label=label, **style)
    diverged = [
        (value, _heights(point, timed)[0])
        for curve in drawn.values()
        for value, point in curve.items()
        if point.diverged
    ]
    if diverged:
        axes.plot(*zip(*diverged), "x", color="black", ms=9, zorder=3, label="Signals diverged")
    meaning, scale = AXES[family]
    axes.set(
        title=f"{plan.shape[0]}×{plan.shape[1]}, ρ = {density}, SNR {SNR} dB",
        xlabel=f"{meaning} {FAMILIES[family].symbol}",
        xscale=scale,
        ylabel="Seconds for one signal, SVD included" if timed else "NMSE (dB)",
        yscale="log" if timed else "linear",
    )
    axes.grid(alpha=0.3)
    if drawn:
        figure.legend(loc="outside lower center", ncols=2, fontsize="small", frameon=False)
    return figure


def write_figures(folder: Path, figures: dict[str, Curves], plan: Plan, report: str) -> None:
    """Write `NAME.png` for each figure, and the figures, curves and tables to `tensorboard/`."""
    events = folder / "tensorboard"
    for earlier in events.glob(f"events.out.tfevents.*{EVENT_SUFFIX}"):
        earlier.unlink()  # TensorBoard would draw each curve twice.
    with SummaryWriter(str(events), filename_suffix=EVENT_SUFFIX) as board:
        board.add_text("report", report)
        for name, curves in figures.items():
            figure = plot(name, curves, plan)
            with atomic_path(folder / f"{name}.png") as path:
                figure.savefig(path, dpi=90)
            board.add_figure(name, figure, close=False)
            for method, curve in curves.items():
                for step, point in enumerate(curve.values()):
                    height, _, _ = _heights(point, FIGURES[name].timed)
                    board.add_scalar(f"{name}/{method}", height, step)


def _heights(point: Point, timed: bool) -> tuple[float, float, float]:
    if timed:
        return point.seconds, point.seconds_min, point.seconds_max
    return point.nmse_db, point.nmse_db_min, point.nmse_db_max
