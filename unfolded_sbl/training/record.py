"""Everything that a run leaves behind: its config, checkpoints, charts and progress lines."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from tqdm import tqdm

from unfolded_sbl.evaluation.board import BY_STEP, Board
from unfolded_sbl.evaluation.scenario import Trial
from unfolded_sbl.evaluation.scores import (
    LEARNED,
    PRETRAINED,
    START,
    score_network,
    score_references,
)
from unfolded_sbl.io import atomic_path
from unfolded_sbl.network import UnfoldedSBL
from unfolded_sbl.training.data import Problems
from unfolded_sbl.training.folders import BEST, BEST_WEIGHTS, CONFIG, LAST, new_folder


class AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes through the system's temporary folder, which may be on another disk."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        with atomic_path(path) as temporary:
            torch.save(checkpoint, temporary)


class Record(Callback):
    """Validates before the first step, every `val_check_interval` steps and after the last.

    Args:
        name: What a new run's folder is called, before its number.
        config: The text of the run's config.
        resumed: The folder of the run that is being continued, if any.
        progress: Whether to show a bar, and a line for each validation.
    """

    def __init__(
        self, data: Problems, name: str, config: str, resumed: Path | None, progress: bool
    ) -> None:
        self.data, self.name, self.config, self.resumed = data, name, config, resumed
        self.progress = progress
        self.best_loss, self.validated_step = math.inf, -1
        self.losses: list[float] = []

    def state_dict(self) -> dict[str, Any]:
        return {"best_loss": self.best_loss, "validated_step": self.validated_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.best_loss, self.validated_step = state_dict["best_loss"], state_dict["validated_step"]

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        folder = self.resumed
        if folder is None and trainer.is_global_zero:
            folder = new_folder(Path(trainer.default_root_dir), self.name)
            (folder / CONFIG).write_text(self.config, encoding="utf-8")
        self.folder = Path(trainer.strategy.broadcast(str(folder)))
        self.board = Board(self.folder)

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        self.progress &= trainer.is_global_zero
        self.trials: list[Trial] = [
            trainer.strategy.batch_to_device(trial) for trial in self.data.validation
        ]
        if trainer.is_global_zero:
            print(f"Training on {self.data.describe_matrix()}, into {self.folder}", flush=True)
            self.references = score_references(pl_module.net, self.trials)
            if pl_module.start_from is not None:
                name = PRETRAINED if pl_module.start_from == PRETRAINED else START
                start = pl_module.given[0].to(pl_module.device)
                self.references = {name: score_network(start, self.trials), **self.references}
        self.bar = tqdm(
            initial=trainer.global_step,
            total=trainer.max_steps,
            unit="step",
            leave=False,
            disable=None if self.progress else True,  # None: only on a terminal
        )
        self._validate(trainer, pl_module)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.losses.append(float(outputs["loss"]) * trainer.accumulate_grad_batches)
        self.bar.update(trainer.global_step - self.bar.n)
        if trainer.global_step % trainer.val_check_interval == 0:
            self._validate(trainer, pl_module)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        self._validate(trainer, pl_module)
        self.bar.close()
        if trainer.is_global_zero:
            best = UnfoldedSBL.load(self.folder / BEST_WEIGHTS, self.trials[0].operator)
            self.scores = {LEARNED: score_network(best, self.trials), **self.references}
            if trainer.global_step >= trainer.max_steps:  # else the resumed run draws them
                self.board.add_comparison(self.scores, self.trials[0].x[0, 0])
        self.board.close()

    def _validate(self, trainer: Trainer, learner: Any) -> None:
        step = trainer.global_step
        if step == self.validated_step:
            return
        # Rank 0 decides, since all ranks must agree on what to save.
        result = learner.validate(self.trials) if trainer.is_global_zero else (0.0, 0.0)
        loss, nmse_db = trainer.strategy.broadcast(result)
        improved = loss < self.best_loss
        self.best_loss, self.validated_step = min(loss, self.best_loss), step
        if trainer.is_global_zero:
            self._chart(step, loss, nmse_db, learner.skipped_steps)
        if improved:
            trainer.save_checkpoint(self.folder / BEST, weights_only=False)
            if trainer.is_global_zero:
                learner.net.save(self.folder / BEST_WEIGHTS)
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)
        self.losses.clear()
        if self.progress:
            line = f"step {step:>6}   validation loss {loss:7.3f}   NMSE {nmse_db:6.1f} dB"
            with self.bar.external_write_mode():
                print(line + ("   best" if improved else ""), flush=True)

    def _chart(self, step: int, loss: float, nmse_db: float, skipped_steps: int) -> None:
        self.board.add(LEARNED, BY_STEP, nmse_db, step)
        for method, score in self.references.items():
            self.board.add(method, BY_STEP, score.nmse_db, step)
        self.board.add(LEARNED, "training/validation_loss", loss, step)
        self.board.add(LEARNED, "training/skipped_steps", skipped_steps, step)
        if finite := [value for value in self.losses if math.isfinite(value)]:
            self.board.add(LEARNED, "training/loss", float(np.mean(finite)), step)
        self.board.flush()
