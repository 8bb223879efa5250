"""Pictures of a comparison."""

from collections.abc import Mapping

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from unfolded_sbl.evaluation.scores import (
    CONVERGED,
    LEARNED,
    ORACLE,
    PRETRAINED,
    START,
    UNTRAINED,
    Score,
)

COLOURS = {LEARNED: "#0072b2", UNTRAINED: "#e69f00", CONVERGED: "#009e73", ORACLE: "#222222"}
COLOURS |= dict.fromkeys((PRETRAINED, START), "#cc79a7")


def signal_figure(signal: Tensor, estimate: Tensor, method: str) -> Figure:
    figure = Figure(figsize=(7, 3), layout="constrained")
    _draw_signal(figure.subplots(), signal, estimate, method)
    return figure


def comparison_figure(scores: Mapping[str, Score], signal: Tensor, title: str) -> Figure:
    """NMSE against layer, and the first signal as the leading method recovers it."""
    figure = Figure(figsize=(11, 4.2), dpi=130, layout="constrained")
    figure.suptitle(title, fontsize=10, parse_math=False, wrap=True)
    by_layer, example = figure.subplots(1, 2)
    for method, score in scores.items():
        label, colour = f"{method}: {score.nmse_db:.1f} dB", COLOURS[method]
        if curve := score.by_layer_db:
            by_layer.plot(range(1, len(curve) + 1), curve, ".-", color=colour, label=label)
        else:
            by_layer.axhline(score.nmse_db, linestyle="--", color=colour, label=label)
    by_layer.set(xlabel="layer", ylabel="NMSE (dB)")
    by_layer.xaxis.set_major_locator(MaxNLocator(integer=True))
    by_layer.grid(alpha=0.3)
    by_layer.legend()
    method = LEARNED if LEARNED in scores else CONVERGED
    _draw_signal(example, signal, scores[method].example, method)
    return figure


def _draw_signal(axes: Axes, signal: Tensor, estimate: Tensor, method: str) -> None:
    magnitudes = signal.is_complex() or estimate.is_complex()
    true, found = (x.abs().cpu() if magnitudes else x.cpu() for x in (signal, estimate))
    support = true.nonzero().flatten()
    axes.vlines(support, 0, true[support], color="0.75", linewidth=1)
    axes.plot(support, true[support], "o", color="0.55", fillstyle="none", label="true")
    axes.plot(found, ".", color=COLOURS[method], markersize=4, label=method)
    axes.set(xlabel="entry", ylabel="|x|" if magnitudes else "x")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
