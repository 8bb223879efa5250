"""A picture of what was recovered, when the truth is not known."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_sbl.result import Result

MAX_CELLS = (150, 400)  # of the map, so that each is at least a pixel
RANGE_DB = 40
VISIBLE = 0.01  # a probability


def recovery_figure(result: Result, signal: np.ndarray | None = None) -> Figure:
    """The first sample with its error bars and probabilities, and a map of all if there are more.

    Where x holds coefficients, `signal` is what the first sample's stand for, in its own shape.
    """
    x, variance = (np.reshape(field, (-1, field.shape[-1])) for field in result[:2])
    heights = {
        "signal": 3 * (signal is not None),
        "x": 3,
        "probability": 1.2 * (result.probability is not None),
        "map": 3 * (len(x) > 1),
    }
    heights = {name: height for name, height in heights.items() if height}
    figure = Figure(figsize=(8, sum(heights.values())), dpi=110, layout="constrained")
    column = figure.subplots(len(heights), squeeze=False, height_ratios=[*heights.values()])[:, 0]
    axes = dict(zip(heights, column))
    _draw_sample(axes["x"], x[0], np.sqrt(variance[0]))
    if signal is not None:
        _draw_signal(axes.pop("signal"), signal)
    if result.probability is not None:
        _draw_probability(axes["probability"], np.reshape(result.probability, x.shape)[0])
    if len(x) > 1:
        column[0].set_title(f"The first of {len(x)} samples", loc="left", fontsize="medium")
        _draw_map(axes["map"], np.abs(x))
    for each in axes.values():
        each.set_xlim(-0.5 - x.shape[1] / 100, x.shape[1] * 1.01 - 0.5)
        each.xaxis.set_major_locator(MaxNLocator(integer=True))
        each.tick_params(labelbottom=each is column[-1])
    column[-1].set_xlabel("entry" if signal is None else "coefficient")
    return figure


def _draw_signal(axes: Axes, signal: np.ndarray) -> None:
    name = "|signal|" if np.iscomplexobj(signal) else "signal"
    signal = np.atleast_1d(np.squeeze(np.abs(signal) if np.iscomplexobj(signal) else signal))
    if signal.ndim == 1:
        axes.plot(signal, linewidth=1)
        axes.set_ylabel(name)
        return
    middle = tuple(side // 2 for side in signal.shape[:-2])
    image = axes.imshow(signal[middle], "gray")
    label = name + ", middle slice" * bool(middle)
    axes.figure.colorbar(image, axes.inset_axes((1.04, 0, 0.04, 1)), label=label)


def _draw_probability(axes: Axes, probability: np.ndarray) -> None:
    [shown] = np.nonzero(probability > VISIBLE)
    axes.vlines(shown, 0, probability[shown], color="C1")
    axes.set(ylabel="probability", ylim=(0, 1.05), yticks=[0, 0.5, 1])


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
