"""A picture of what was recovered, when the truth is not known."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_sbl.result import Result

MAX_CELLS = (150, 400)  # of the map, so that each is at least a pixel
RANGE_DB = 40


def recovery_figure(result: Result) -> Figure:
    """The first sample with its error bars and, if there are more, a map of them all."""
    x, variance = (np.reshape(field, (-1, field.shape[-1])) for field in result[:2])
    panels = 1 if len(x) == 1 else 2
    figure = Figure(figsize=(8, 3 * panels), dpi=110, layout="constrained")
    axes = figure.subplots(panels, sharex=True, squeeze=False)[:, 0]
    _draw_sample(axes[0], x[0], np.sqrt(variance[0]))
    if len(x) > 1:
        axes[0].set_title(f"The first of {len(x)} samples", loc="left", fontsize="medium")
        _draw_map(axes[1], np.abs(x))
    axes[-1].set(xlabel="entry", xlim=(-0.5 - x.shape[1] / 100, x.shape[1] * 1.01 - 0.5))
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _draw_sample(axes: Axes, x: np.ndarray, deviation: np.ndarray) -> None:
    heights = np.abs(x) if np.iscomplexobj(x) else x
    [clear] = np.nonzero(np.abs(x) > 3 * deviation)
    axes.plot(heights, color="0.6", linewidth=0.8, drawstyle="steps-mid")
    label = "clear of zero, ± 2 standard deviations"
    axes.errorbar(clear, heights[clear], 2 * deviation[clear], fmt="o", ms=3.5, label=label)
    axes.set_ylabel("|x|" if np.iscomplexobj(x) else "x")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)


def _draw_map(axes: Axes, sizes: np.ndarray) -> None:
    extent = (-0.5, sizes.shape[1] - 0.5, len(sizes) - 0.5, -0.5)
    # Keep each block's largest entry: plain resampling would lose an isolated one.
    for axis, cells in enumerate(MAX_CELLS):
        starts = np.unique(np.arange(cells) * sizes.shape[axis] // cells)
        sizes = np.maximum.reduceat(sizes, starts, axis)
    decibels = 20 * np.log10(np.maximum(sizes / (sizes.max() or 1), 10 ** (-RANGE_DB / 20)))
    image = axes.imshow(
        decibels,
        "Blues",
        aspect="auto",
        interpolation="nearest",
        vmin=-RANGE_DB,
        vmax=0,
        extent=extent,
    )
    axes.set_ylabel("sample")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.figure.colorbar(image, label="|x| against the largest (dB)")
