"""Callbacks that tests name on the command line."""

from pathlib import Path

import torch
from lightning import Callback


class Interrupt(Callback):
    def __init__(self, step: int):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise MemoryError


class Witness(Callback):
    """Saves what each rank saw and learned, and spoils the last rank's second batch."""

    def __init__(self, folder: str):
        self.folder, self.signals, self.weights = Path(folder), [], []

    def on_train_batch_start(self, trainer, learner, trial, number):
        self.signals.append(trial.x)
        if number == 1 and trainer.global_rank == trainer.world_size - 1:
            trial.y[0] = torch.nan

    def on_train_batch_end(self, trainer, learner, *_):
        self.weights.append(torch.nn.utils.parameters_to_vector(learner.parameters()).detach())

    def on_train_end(self, trainer, learner):
        seen = {"signals": torch.cat(self.signals), "weights": torch.stack(self.weights)}
        torch.save(seen, self.folder / f"rank{trainer.global_rank}.pt")
