from itertools import islice

import pytest
import torch
from lightning import Trainer

from unfolded_sbl.training.data import STEPS_PER_MATRIX, Problems, TrainingBatches


def test_no_signal_repeats_and_no_validation_matrix_is_trained_on():
    data = Problems(shape=(6, 12), batch_size=3, validation_batches=4)
    ranks = [TrainingBatches(data, 3, data.seed, rank) for rank in range(2)]
    training = [batches[step] for batches in ranks for step in range(3 * STEPS_PER_MATRIX)]
    trials = training + data.validation
    assert len(torch.cat([trial.x for trial in trials]).unique(dim=0)) == 3 * len(trials)
    matrices = torch.stack([trial.operator.matrix() for trial in trials])
    assert len(matrices[:-4].unique(dim=0)) == 2 * 3
    assert len(matrices.unique(dim=0)) == 2 * 3 + 4


@pytest.mark.parametrize("family", ["iid", "mix"])
def test_a_batch_does_not_depend_on_those_before_it(family):
    walked, fresh = (TrainingBatches(Problems(family, shape=(6, 12)), 2, 5, 0) for _ in range(2))
    walked[0], walked[STEPS_PER_MATRIX]
    assert walked[STEPS_PER_MATRIX + 1].y.equal(fresh[STEPS_PER_MATRIX + 1].y)


def test_a_worker_sends_a_copy_of_the_matrix_that_it_goes_on_using():
    # Sending the matrix itself spoils a batch only now and then, so this looks for the cause.
    data = Problems(shape=(6, 12), workers=1)
    data.trainer = Trainer(accelerator="cpu", logger=False)
    first, second = (trial.operator.values for trial in islice(data.train_dataloader(), 2))
    assert first.equal(second)
    first.zero_()
    assert second.any()
