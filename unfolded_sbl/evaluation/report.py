"""A comparison as a table, and as files."""

import json
import math
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from torch import Tensor

from unfolded_sbl.evaluation.board import Board
from unfolded_sbl.evaluation.plots import comparison_figure
from unfolded_sbl.evaluation.scores import Score
from unfolded_sbl.io import atomic_path


def table(scores: Mapping[str, Score]) -> str:
    row = "{:<10}{:>11}{:>11}{:>13}{:>10}{:>15}".format
    lines = [row("method", "iterations", "NMSE (dB)", "median (dB)", "diverged", "ms per signal")]
    for method, score in scores.items():
        lines.append(
            row(
                method,
                f"{score.iterations:.0f}" if score.iterations else "-",
                f"{score.nmse_db:.1f}",
                f"{score.median_db:.1f}",
                score.diverged,
                f"{1000 * score.seconds_per_signal:.3f}",
            )
        )
    return "\n".join(lines)


def write_report(folder: Path, scores: Mapping[str, Score], signal: Tensor, title: str) -> None:
    """`comparison.json`, `comparison.png`, and a TensorBoard run for each method."""
    methods = {
        method: {name: value for name, value in vars(score).items() if name != "example"}
        for method, score in scores.items()
    }
    text = json.dumps({"problem": title, "methods": _finite(methods)}, indent=2, allow_nan=False)
    with atomic_path(folder / "comparison.json") as path:
        path.write_text(text + "\n", encoding="utf-8")
    with atomic_path(folder / "comparison.png") as path:
        comparison_figure(scores, signal, title).savefig(path)
    with closing(Board(folder)) as board:
        board.add_comparison(scores, signal)


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {name: _finite(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_finite(each) for each in value]
    return value if math.isfinite(value) else None
