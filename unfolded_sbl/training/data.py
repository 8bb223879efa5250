"""Training data, made on the fly. A batch depends on the seed, the step and the rank alone."""

import itertools
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from lightning import LightningDataModule, Trainer
from torch.utils.data import DataLoader, Dataset, get_worker_info

from unfolded_sbl.evaluation.scenario import MIXES, Scenario, Trial
from unfolded_sbl.gate.structure import Structure
from unfolded_sbl.operators import Operator
from unfolded_sbl.synthetic import random_stream
from unfolded_sbl.training.signals import OwnSignals

STEPS_PER_MATRIX = 8  # since factorising one can cost more than a step


class TrainingBatches(Dataset[Trial]):
    """Batch number `step` of one rank, whichever worker is asked for it."""

    def __init__(
        self,
        scenario: Scenario,
        batch_size: int,
        seed: int,
        rank: int,
        own: OwnSignals | None = None,
    ) -> None:
        self.own = own
        self.scenario, self.batch_size, self.seed, self.rank = scenario, batch_size, seed, rank
        self._latest: dict[int, Operator] = {}

    def __getitem__(self, step: int) -> Trial:
        rng = random_stream(self.seed, "train", step, self.rank)
        mixed = self.scenario.family in MIXES
        operator = None if mixed else self._operator(step // STEPS_PER_MATRIX)
        if self.own is None or operator is None:
            return self.scenario.draw(rng, self.batch_size, operator)
        x, examples = self.own.draw(rng, self.batch_size)
        return self.scenario.measure(rng, operator, x, Structure(examples=examples))

    def _operator(self, number: int) -> Operator:
        if number not in self._latest:
            rng = random_stream(self.seed, "train", number, self.rank, 0)
            self._latest = {number: self.scenario.draw_operator(rng)}
        return self._latest[number]


class StepsAhead:
    """The numbers of the batches still to come, so that a resumed run goes on where it stopped."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        return itertools.count(self.trainer.global_step * self.trainer.accumulate_grad_batches)


@dataclass(eq=False)
class Problems(Scenario, LightningDataModule):
    """The problems to train on.

    Args:
        signals: A file of your own x, in place of signal and density.
        batch_size: Signals in a step, for each process.
        validation_batches: Each has a matrix of its own.
        workers: Processes that prepare batches. They change no result.
        seed: Of the matrices, signals and noise.
    """

    batch_size: int = 32
    validation_batches: int = 8
    workers: int = 0
    seed: int = 0
    signals: str | None = None

    def __post_init__(self) -> None:
        LightningDataModule.__init__(self)
        Scenario.__post_init__(self)
        minima = {"batch_size": 1, "validation_batches": 1, "workers": 0, "seed": 0}
        for name, least in minima.items():
            if getattr(self, name) < least:
                raise ValueError(f"{name} must be at least {least}, not {getattr(self, name)}")
        if self.signals is not None and self.family in MIXES:
            raise ValueError("the mix draws its own signals; give signals or the mix")
        self.own_signals = None if self.signals is None else OwnSignals(self.signals, self.shape[1])

    @cached_property
    def validation(self) -> list[Trial]:
        streams = (
            random_stream(self.seed, "validation", i) for i in range(self.validation_batches)
        )
        if (own := self.own_signals) is None:
            return [self.draw(rng, self.batch_size) for rng in streams]
        parts = own.validation(self.validation_batches * self.batch_size).split(self.batch_size)
        return [
            self.measure(rng, self.draw_operator(rng), x, Structure(examples=own.examples))
            for rng, x in zip(streams, parts)
        ]

    def train_dataloader(self) -> DataLoader[Trial]:
        assert self.trainer is not None
        scenario = Scenario(**{f.name: getattr(self, f.name) for f in fields(Scenario)})
        rank = self.trainer.global_rank
        batches = TrainingBatches(scenario, self.batch_size, self.seed, rank, self.own_signals)
        steps = StepsAhead(self.trainer)
        return DataLoader(
            batches, None, sampler=steps, num_workers=self.workers, collate_fn=_handed_over
        )


def _handed_over(trial: Any) -> Trial:
    """Whole, since torch's default would turn the tuples of a layout into lists.

    A worker sends a copy. Sending moves a tensor into shared memory from another thread, which
    would free the matrix while the next batch is being measured with it.
    """
    return trial if get_worker_info() is None else deepcopy(trial)
