"""Running the command line in tests."""

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from unfolded_sbl.cli import main
from unfolded_sbl.weights import Weights

TINY = (
    *("--model.num_layers=3", "--data.shape=[20,40]", "--data.batch_size=4"),
    *("--data.validation_batches=1", "--trainer.max_steps=6", "--trainer.val_check_interval=2"),
)


def run(*arguments):
    main([str(argument) for argument in arguments])


def train(root, *flags):
    """A tiny run, and the folder that it made."""
    before = set(root.glob("*"))
    run("train", *TINY, "--trainer.default_root_dir", root, *flags)
    (folder,) = set(root.glob("*")) - before
    return folder


def refusal(capsys, *arguments):
    """The message of a command that must fail."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stop:
        run(*arguments)
    assert stop.value.code not in (0, None)
    return capsys.readouterr().err


def same_weights(first, second):
    a, b = Weights.read(first).tensors, Weights.read(second).tensors
    return a.keys() == b.keys() and all(a[name].equal(b[name]) for name in a)


def events(folder):
    return EventAccumulator(str(folder)).Reload()


def curve(folder, tag):
    return {event.step: event.value for event in events(folder).Scalars(tag)}
