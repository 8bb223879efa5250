"""The comparison in TensorBoard: a run for each method, which overlay as they share their tags."""

from collections.abc import Mapping
from pathlib import Path

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from unfolded_sbl.evaluation.plots import signal_figure
from unfolded_sbl.evaluation.scores import Score

BY_STEP, BY_LAYER = "NMSE_dB/by_training_step", "NMSE_dB/by_layer"


class Board:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.writers: dict[str, SummaryWriter] = {}

    def add(self, method: str, tag: str, value: float, step: int) -> None:
        self._writer(method).add_scalar(tag, value, step)

    def add_comparison(self, scores: Mapping[str, Score], signal: Tensor) -> None:
        """The charts against layer, where a method without layers is a level line; the pictures."""
        depth = max(len(score.by_layer_db) for score in scores.values())
        for method, score in scores.items():
            curves = {f"learned_by_layer/{name}": v for name, v in score.learned_values.items()}
            curves[BY_LAYER] = score.by_layer_db or [score.nmse_db] * depth
            for tag, curve in curves.items():
                for layer, value in enumerate(curve, 1):
                    self.add(method, tag, value, layer)
            figure = signal_figure(signal, score.example, method)
            self._writer(method).add_figure("recovered_signal", figure, 0, close=False)

    def flush(self) -> None:
        for writer in self.writers.values():
            writer.flush()

    def close(self) -> None:
        while self.writers:
            self.writers.popitem()[1].close()

    def _writer(self, method: str) -> SummaryWriter:
        if method not in self.writers:
            self.writers[method] = SummaryWriter(str(self.folder / method))
        return self.writers[method]
